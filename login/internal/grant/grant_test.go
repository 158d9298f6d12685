package grant

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/localissuer/logins"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/event"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/store"
)

func TestACodeLastsFiveMinutes(t *testing.T) {
	withRig(t, func(r *rig) {
		for wait, want := range map[time.Duration]string{299 * time.Second: "", 5 * time.Minute: "bad_code"} {
			code, _ := r.signIn(0, "ada")
			time.Sleep(wait)
			r.wantReason(want, refusalOf(r.redeem(1, code, rigVerifier)))
		}
	})
}

func TestALoginEndsAtTheFirstOfItsLimits(t *testing.T) {
	for _, test := range []struct {
		name           string
		noRefreshToken bool
		refreshEvery   time.Duration
		wantLifetime   time.Duration
	}{
		{"max_age", false, day, 30 * day},
		{"max_idle", false, 14 * day, 14 * day},
		{"no refresh token to recheck with", true, time.Hour, day},
	} {
		t.Run(test.name, func(t *testing.T) {
			withRig(t, func(r *rig) {
				r.provider.noRefreshToken = test.noRefreshToken
				tokens := r.login("ada")
				began := time.Now()

				time.Sleep(test.refreshEvery)
				for time.Since(began) < test.wantLifetime {
					tokens = r.mustGrant(r.refresh(0, tokens.RefreshToken))
					time.Sleep(test.refreshEvery)
				}
				r.wantReason("login_over", refusalOf(r.refresh(0, tokens.RefreshToken)))
				wantEqual(t, "records", len(r.recordPaths()), 0)
			})
		})
	}
}

func TestAnAccessTokenExpiresWithItsLoginAndNoEarlierThanExpiresIn(t *testing.T) {
	withRig(t, func(r *rig) {
		r.config.MaxAge = 90 * time.Minute
		r.reload()
		tokens := r.login("ada")
		time.Sleep(time.Hour)
		tokens = r.mustGrant(r.refresh(0, tokens.RefreshToken))
		parsed, _ := token.Parse(tokens.AccessToken)
		expiry, _ := parsed.Claims.Time("exp")

		promised := time.Duration(tokens.ExpiresIn) * time.Second
		actual := time.Until(expiry)
		outlastsLogin := actual > 30*time.Minute+time.Second
		if promised > actual || outlastsLogin || promised < 29*time.Minute {
			t.Errorf("expires_in is %s, and exp in %s", promised, actual)
		}
	})
}

func TestAUsersLoginsAreLimitedAndTheLeastRecentlyUsedIsEvicted(t *testing.T) {
	withRig(t, func(r *rig) {
		first, second := r.login("ada"), r.login("ada")
		for range maxLogins - 2 {
			r.login("ada")
		}
		first = r.mustGrant(r.refresh(0, first.RefreshToken))

		var codes []string
		for range maxPendingLogins + 1 {
			code, _ := r.signIn(0, "ada")
			codes = append(codes, code)
		}
		r.wantReason("login_over", refusalOf(r.redeem(0, codes[0], rigVerifier)))

		// A pending login evicts no redeemed one until its own code is redeemed.
		r.wantReason("", refusalOf(r.call(0, second.AccessToken)))
		r.wantReason("", refusalOf(r.redeem(0, codes[1], rigVerifier)))
		r.wantReason("login_over", refusalOf(r.refresh(0, second.RefreshToken)))
		r.wantReason("", refusalOf(r.refresh(0, first.RefreshToken)))
	})
}

func TestRotationsAreLimitedWithinTheGracePeriodAndReplacedTokensStillWork(t *testing.T) {
	withRig(t, func(r *rig) {
		first := r.login("ada")
		tokens := first
		distinct := map[string]bool{}
		for range 3 * maxRotations {
			tokens = r.mustGrant(r.refresh(0, tokens.RefreshToken))
			distinct[tokens.RefreshToken] = true
		}
		wantEqual(t, "rotations", len(distinct), maxRotations)
		wantEqual(t, "what the first token leads to", r.mustGrant(r.refresh(1, first.RefreshToken)).RefreshToken, tokens.RefreshToken)

		time.Sleep(r.config.refreshGrace)
		wantEqual(t, "it rotates again", r.mustGrant(r.refresh(0, tokens.RefreshToken)).RefreshToken != tokens.RefreshToken, true)
		r.wantReason("refresh_token_reused", refusalOf(r.refresh(1, first.RefreshToken)))
	})
}

func TestAClientThatDisconnectsKeepsItsRefreshTokenAndTheProvidersNewOneIsStored(t *testing.T) {
	withRig(t, func(r *rig) {
		tokens := r.login("ada")
		time.Sleep(time.Hour)

		ctx, cancel := context.WithTimeout(r.t.Context(), providerLatency/2)
		defer cancel()
		sealer, _ := r.instances[0].Sealer(ctx)
		req := &TokenRequest{ClientID: rigClient, RefreshToken: tokens.RefreshToken}
		r.wantReason("client_left", refusalOf(r.instances[0].Refresh(ctx, sealer, req, new(event.Details))))

		time.Sleep(time.Hour)
		r.wantReason("", refusalOf(r.refresh(1, tokens.RefreshToken)))
		wantEqual(t, "rechecks", r.provider.rechecks, 2)
	})
}

func TestAProvidersRefreshTokenIsNotReusedWhileItsReplacementIsUnsaved(t *testing.T) {
	withRig(t, func(r *rig) {
		tokens := r.login("ada")
		time.Sleep(time.Hour)

		// The state Refreshing is written, but the provider's new refresh token is not.
		r.storage.FailAfterWrites(1)
		r.wantReason("storage_failed", refusalOf(r.refresh(0, tokens.RefreshToken)))
		time.Sleep(time.Hour)

		// The other instance waits until the first has stored that token.
		r.storage.FailAfterWrites(-1)
		r.wantReason("storage_failed", refusalOf(r.refresh(1, tokens.RefreshToken)))
		r.instances[0].Store.FlushUnsaved(r.t.Context())
		r.wantReason("", refusalOf(r.refresh(1, tokens.RefreshToken)))
	})
}

func TestOneWriteThatGetsThroughAFullDiskDoesNotEndTheWaitForAnotherInstance(t *testing.T) {
	withRig(t, func(r *rig) {
		ada, bob := r.login("ada"), r.login("bob")
		time.Sleep(time.Hour)

		// Instance 0 is left with an unsaved credential.
		r.storage.FailAfterWrites(1)
		r.wantReason("storage_failed", refusalOf(r.refresh(0, ada.RefreshToken)))

		// Instance 1 manages to store when its wait began, and then sees storage fail again.
		r.storage.FailAfterWrites(1)
		r.wantReason("storage_failed", refusalOf(r.refresh(1, ada.RefreshToken)))
		time.Sleep(peerRefreshTimeout)
		r.wantReason("storage_failed", refusalOf(r.refresh(1, bob.RefreshToken)))
		r.reload()

		r.storage.FailAfterWrites(-1)
		r.wantReason("storage_failed", refusalOf(r.refresh(1, ada.RefreshToken)))
		r.instances[0].Store.FlushUnsaved(r.t.Context())
		ada = r.mustGrant(r.refresh(1, ada.RefreshToken))
		time.Sleep(time.Hour)
		r.wantReason("", refusalOf(r.refresh(1, ada.RefreshToken)))
	})
}

func TestAnInstanceThatCrashedDuringARecheckBlocksItsUserOnlyBriefly(t *testing.T) {
	withRig(t, func(r *rig) {
		tokens := r.login("ada")
		time.Sleep(time.Hour)
		r.provider.down = true
		r.storage.FailAfterWrites(1)
		r.wantReason("storage_failed", refusalOf(r.refresh(0, tokens.RefreshToken)))
		r.provider.down = false
		r.storage.FailAfterWrites(-1)
		r.abandonLock(r.recordPaths()[0])

		began := time.Now()
		for refusalOf(r.refresh(1, tokens.RefreshToken)) != nil {
			time.Sleep(time.Second)
			if time.Since(began) > 2*time.Minute {
				t.Fatal("the user is still blocked")
			}
		}
		wantEqual(t, "it waited longer than a request may work under a lock", time.Since(began) > time.Minute, true)
	})
}

func TestAMissingVolumeEndsNoLogin(t *testing.T) {
	withRig(t, func(r *rig) {
		tokens := r.login("ada")
		files := r.storage.Files()
		r.storage.Replace(nil)
		r.wantReason("storage_failed", refusalOf(r.refresh(0, tokens.RefreshToken)))
		r.wantReason("login_unchecked", refusalOf(r.call(1, tokens.AccessToken)))
		wantEqual(t, "files that were made meanwhile", len(r.storage.Files()), 0)
		r.storage.Replace(files)
		r.wantReason("", refusalOf(r.refresh(0, tokens.RefreshToken)))
	})
}

func TestARestoredBackupEndsNoLoginThatItHas(t *testing.T) {
	withRig(t, func(r *rig) {
		tokens := r.login("ada")
		backup := r.storage.Files()
		for range 3 {
			tokens = r.mustGrant(r.refresh(0, tokens.RefreshToken))
		}
		r.storage.Replace(backup)
		tokens = r.mustGrant(r.refresh(0, tokens.RefreshToken))
		r.wantReason("", refusalOf(r.refresh(0, tokens.RefreshToken)))
	})
}

func TestAWrongSecretLosesNothing(t *testing.T) {
	withRig(t, func(r *rig) {
		tokens := r.login("ada")
		r.config.secret = "a secret by mistake"
		r.reload()
		r.wantReason("bad_refresh_token", refusalOf(r.refresh(0, tokens.RefreshToken)))
		r.login("ada")
		deleted, err := r.instances[0].Store.Sweep(r.t.Context())
		wantEqual(t, "the sweep", fmt.Sprint(deleted, err), "0 <nil>")

		r.config.secret = ""
		r.reload()
		r.wantReason("", refusalOf(r.refresh(0, tokens.RefreshToken)))

		time.Sleep(31 * day)
		deleted, err = r.instances[0].Store.Sweep(r.t.Context())
		wantEqual(t, "the sweep of both, a month later", fmt.Sprint(deleted, err), "2 <nil>")
	})
}

func TestARecordInAnotherUsersPlaceOrDamagedGivesNoToken(t *testing.T) {
	withRig(t, func(r *rig) {
		ada := r.login("ada")
		adasPath := r.recordPaths()[0]
		r.login("bob")
		files := r.storage.Files()

		for _, path := range r.recordPaths() {
			if path == adasPath {
				continue
			}
			bobsRecord := files[path]
			truncated := files[adasPath][:80]
			for _, content := range []string{bobsRecord, "", truncated} {
				changed := r.storage.Files()
				changed[adasPath] = content
				r.storage.Replace(changed)
				r.wantReason("storage_failed", refusalOf(r.refresh(0, ada.RefreshToken)))
			}
		}

		// Revoking the user deletes the damaged record, so that the user can sign in again.
		wantEqual(t, "revoking the user", r.instances[0].RevokeBySubject(r.t.Context(), "ada", new(logins.RevokeResult)), nil)
		r.login("ada")
	})
}

func TestTheSweepRemovesOnlyUsersWhoseLoginsHaveEnded(t *testing.T) {
	withRig(t, func(r *rig) {
		r.runsMaintenance = true
		r.config.MaxIdle = 2 * time.Hour
		r.reload()
		active := r.login("ada")
		r.login("bob")
		_, refused := r.signIn(0, "cy")
		r.wantReason("", refused)
		for range 5 {
			time.Sleep(time.Hour)
			active = r.mustGrant(r.refresh(0, active.RefreshToken))
		}
		wantEqual(t, "records", len(r.recordPaths()), 1)
	})
}

func TestKeysRotateWithNoTokenRefusedAndEachIsPublishedAhead(t *testing.T) {
	withRig(t, func(r *rig) {
		r.runsMaintenance = true
		r.config.tokenLifetime = time.Minute
		r.storage.Replace(nil)
		r.processes = [2]*store.Process{{}, {}}
		r.reload()
		tokens := r.login("ada")

		published := map[string]time.Time{}
		signed := map[string]bool{}
		for n := range 200 {
			time.Sleep(59 * time.Second)
			r.wantReason("", refusalOf(r.call(n%2, tokens.AccessToken)))
			tokens = r.mustGrant(r.refresh(n%2, tokens.RefreshToken))

			// Note when the instance that did not sign first published each key.
			keys := r.instances[1-n%2].Keys()
			for _, id := range keys.IDs {
				if published[id].IsZero() {
					published[id] = time.Now()
				}
			}

			parsed, _ := token.Parse(tokens.AccessToken)
			signed[parsed.KeyID] = true
			isFirstKey := len(signed) == 1
			publishedAt := published[parsed.KeyID]
			wasPublishedAhead := !publishedAt.IsZero() && time.Since(publishedAt) >= 20*time.Minute
			if (!isFirstKey && !wasPublishedAhead) || len(keys.IDs) > 3 {
				t.Fatalf("%s signs, and was published at %s, among %v", parsed.KeyID, publishedAt, keys.IDs)
			}
		}
		wantEqual(t, "keys that signed", len(signed), 9)
	})
}

func TestRevokingAllLoginsAlsoReplacesTheKeys(t *testing.T) {
	withRig(t, func(r *rig) {
		old := r.login("ada")
		wantEqual(t, "the error", r.instances[0].RevokeAll(r.t.Context()), nil)
		r.wantReason("unverified", refusalOf(r.call(0, old.AccessToken)))
		r.wantReason("login_ended", refusalOf(r.call(1, old.AccessToken)))
		r.wantReason("login_over", refusalOf(r.refresh(1, old.RefreshToken)))
		r.wantReason("", refusalOf(r.call(0, r.login("ada").AccessToken)))
	})
}

func TestABlockCachesALoginCheckForLessThanHalfAMinute(t *testing.T) {
	withRig(t, func(r *rig) {
		tokens := r.login("ada")
		here, _ := r.call(0, tokens.AccessToken)
		there, _ := r.call(1, tokens.AccessToken)
		wantEqual(t, "before", here.IsValidAt(time.Now()) && there.IsValidAt(time.Now()), true)
		wantEqual(t, "the error", r.instances[0].RevokeByEmail(r.t.Context(), "ADA@example.com", new(logins.RevokeResult)), nil)
		wantEqual(t, "on this instance, at once", here.IsValidAt(time.Now()), false)
		wantEqual(t, "on the other, after 25 s", there.IsValidAt(time.Now().Add(25*time.Second)), false)
	})
}

func TestTheUsersTokenAtTheProviderIsRenewedOnceForAllInstances(t *testing.T) {
	withRig(t, func(r *rig) {
		r.config.forwardsProviderToken = true
		r.config.tokenLifetime = day
		r.reload()
		tokens := r.login("ada")
		time.Sleep(55*time.Minute - 5*time.Second)
		before, _ := r.call(0, tokens.AccessToken)
		time.Sleep(5 * time.Second)
		wantEqual(t, "a block still has the old one", before.IsValidAt(time.Now()), false)

		var calls sync.WaitGroup
		for n := range 200 {
			calls.Go(func() {
				if caller, refused := r.call(n%2, tokens.AccessToken); refused != nil || caller.ProviderToken == before.ProviderToken {
					t.Errorf("got the old token, or %q", reasonCode(refused))
				}
			})
		}
		calls.Wait()
		wantEqual(t, "rechecks", r.provider.rechecks, 1)

		// In an outage, a token that is due for renewal is forwarded until it expires.
		r.provider.down = true
		time.Sleep(57 * time.Minute)
		r.wantReason("", refusalOf(r.call(0, tokens.AccessToken)))
		time.Sleep(5 * time.Minute)
		r.wantReason("provider_token_unavailable", refusalOf(r.call(0, tokens.AccessToken)))

		// The provider is back, but has revoked the grant.
		r.provider.down = false
		r.provider.current = map[string]string{}
		time.Sleep(time.Minute)
		r.wantReason("provider_token_withdrawn", refusalOf(r.call(0, tokens.AccessToken)))
		r.wantReason("login_over", refusalOf(r.refresh(1, tokens.RefreshToken)))
	})
}

func TestTheProvidersTokenIsForwardedOnlyWithTheUsersConsent(t *testing.T) {
	withRig(t, func(r *rig) {
		tokens := r.login("ada")
		r.config.forwardsProviderToken = true
		r.reload()
		r.wantReason("provider_token_withdrawn", refusalOf(r.call(0, tokens.AccessToken)))
		r.wantReason("login_over", refusalOf(r.refresh(0, tokens.RefreshToken)))

		tokens = r.login("ada")
		r.wantReason("", refusalOf(r.call(0, tokens.AccessToken)))
		r.config.forwardingConsent = "repo"
		r.reload()
		r.wantReason("provider_token_withdrawn", refusalOf(r.call(0, tokens.AccessToken)))
	})
}

func TestARevokedTokenTakesNoLock(t *testing.T) {
	withRig(t, func(r *rig) {
		revoked := r.login("ada")
		r.login("ada")
		sealer, _ := r.instances[0].Sealer(r.t.Context())
		r.wantReason("", r.instances[0].Revoke(r.t.Context(), sealer, rigClient, revoked.AccessToken, new(event.Details)))

		r.abandonLock(r.recordPaths()[0])
		r.wantReason("login_over", refusalOf(r.refresh(0, revoked.RefreshToken)))
		r.wantReason("", r.instances[0].Revoke(r.t.Context(), sealer, rigClient, revoked.RefreshToken, new(event.Details)))
	})
}

func TestAFailedUnlockIsRetriedAndBlocksNobody(t *testing.T) {
	withRig(t, func(r *rig) {
		tokens := r.login("ada")
		r.storage.FailUnlocksFor(3 * time.Second)
		tokens = r.mustGrant(r.refresh(0, tokens.RefreshToken))
		r.wantReason("", refusalOf(r.refresh(1, tokens.RefreshToken)))
	})
}

func TestOneStuckLockDoesNotEndASweep(t *testing.T) {
	withRig(t, func(r *rig) {
		for n := range 5 {
			r.login(fmt.Sprint(n))
		}
		time.Sleep(15 * day)
		r.abandonLock(slices.Min(r.recordPaths()))

		deleted, err := r.instances[0].Store.Sweep(r.t.Context())
		wantEqual(t, "deleted, and failed", fmt.Sprint(deleted, err != nil), "4 true")
	})
}

func TestNoRequestOfAClientListsStorage(t *testing.T) {
	withRig(t, func(r *rig) {
		tokens := r.login("ada")
		time.Sleep(time.Hour)
		tokens = r.mustGrant(r.refresh(0, tokens.RefreshToken))
		r.wantReason("", refusalOf(r.call(1, tokens.AccessToken)))
		sealer, _ := r.instances[0].Sealer(r.t.Context())
		r.wantReason("", r.instances[0].Revoke(r.t.Context(), sealer, rigClient, tokens.RefreshToken, new(event.Details)))
		wantEqual(t, "lists", r.storage.ListCalls.Load(), 0)
		_, _, err := r.instances[0].ListUsers(r.t.Context(), "", 1)
		wantEqual(t, "the operator's list is counted", err == nil && r.storage.ListCalls.Load() > 0, true)
	})
}

func TestThePagesOfTheListHaveEachUserOnceAndListFewFolders(t *testing.T) {
	for _, users := range []int{0, 3, 600} {
		withRig(t, func(r *rig) {
			for n := range users {
				r.login(fmt.Sprint(n))
			}

			seen := map[string]bool{}
			listed := 0
			var after store.Key
			for {
				page, next, err := r.instances[0].ListUsers(r.t.Context(), after, 250)
				wantEqual(t, "the error", err, nil)
				for _, user := range page {
					seen[user.Subject] = true
				}
				listed += len(page)
				if next == "" {
					break
				}
				after = next
			}
			wantEqual(t, "users, and distinct ones", [2]int{listed, len(seen)}, [2]int{users, users})
			wantEqual(t, "a few users take few lists", users > 3 || r.storage.ListCalls.Load() < 200, true)
		})
	}
}
