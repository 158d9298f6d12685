package grant

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/localissuer/logins"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/event"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/seal"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/store"
)

var clientDigest = seal.Digest(rigClient)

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
	for _, c := range []struct {
		name         string
		stingy       bool
		every, lasts time.Duration
	}{
		{"max_age", false, day, 30 * day},
		{"max_idle", false, 14 * day, 14 * day},
		{"nothing to ask the provider with", true, time.Hour, day},
	} {
		t.Run(c.name, func(t *testing.T) {
			withRig(t, func(r *rig) {
				r.provider.noRefreshToken = c.stingy
				tokens, began := r.login("ada"), time.Now()
				for time.Sleep(c.every); time.Since(began) < c.lasts; time.Sleep(c.every) {
					tokens = r.mustGrant(r.refresh(0, tokens.RefreshToken))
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
		if promised := time.Duration(tokens.ExpiresIn) * time.Second; promised > time.Until(expiry) || time.Until(expiry) > 30*time.Minute+time.Second || promised < 29*time.Minute {
			t.Errorf("expires_in is %s, and exp in %s", promised, time.Until(expiry))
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
		r.wantReason("", refusalOf(r.call(0, second.AccessToken))) // a code that nobody redeems ends no login
		r.wantReason("", refusalOf(r.redeem(0, codes[1], rigVerifier)))
		r.wantReason("login_over", refusalOf(r.refresh(0, second.RefreshToken)))
		r.wantReason("", refusalOf(r.refresh(0, first.RefreshToken)))
	})
}

func TestRotationsAreLimitedWithinTheGracePeriodAndReplacedTokensStillWork(t *testing.T) {
	withRig(t, func(r *rig) {
		first := r.login("ada")
		tokens, distinct := first, map[string]bool{}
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
		ctx, leave := context.WithTimeout(r.t.Context(), providerLatency/2)
		defer leave()
		sealer, _ := r.instances[0].Sealer(ctx)
		r.wantReason("client_left", refusalOf(r.instances[0].Refresh(ctx, sealer, &TokenRequest{ClientID: rigClient, RefreshToken: tokens.RefreshToken}, new(event.Details))))
		time.Sleep(time.Hour)
		r.wantReason("", refusalOf(r.refresh(1, tokens.RefreshToken)))
		wantEqual(t, "rechecks", r.provider.rechecks, 2)
	})
}

func TestAProvidersRefreshTokenIsNotReusedWhileItsReplacementIsUnsaved(t *testing.T) {
	withRig(t, func(r *rig) {
		tokens := r.login("ada")
		time.Sleep(time.Hour)
		r.storage.FailAfter(1)
		r.wantReason("storage_failed", refusalOf(r.refresh(0, tokens.RefreshToken)))
		time.Sleep(time.Hour)
		r.storage.FailAfter(-1)
		r.wantReason("storage_failed", refusalOf(r.refresh(1, tokens.RefreshToken)))
		r.instances[0].Store.FlushUnsaved(r.t.Context())
		r.wantReason("", refusalOf(r.refresh(1, tokens.RefreshToken)))
	})
}

func TestOneWriteThatGetsThroughAFullDiskDoesNotEndTheWaitForAnotherInstance(t *testing.T) {
	withRig(t, func(r *rig) {
		ada, bob := r.login("ada"), r.login("bob")
		time.Sleep(time.Hour)
		r.storage.FailAfter(1)
		r.wantReason("storage_failed", refusalOf(r.refresh(0, ada.RefreshToken)))
		r.storage.FailAfter(1)
		r.wantReason("storage_failed", refusalOf(r.refresh(1, ada.RefreshToken)))
		time.Sleep(peerRefreshTimeout)
		r.wantReason("storage_failed", refusalOf(r.refresh(1, bob.RefreshToken)))
		r.reload()

		r.storage.FailAfter(-1)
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
		r.storage.FailAfter(1)
		r.wantReason("storage_failed", refusalOf(r.refresh(0, tokens.RefreshToken)))
		r.provider.down = false
		r.storage.FailAfter(-1)
		lock := strings.ReplaceAll(r.recordPaths()[0], "/", "_")
		wantEqual(t, "the lock's error", r.storage.Lock(r.t.Context(), lock), nil)

		began := time.Now()
		for refusalOf(r.refresh(1, tokens.RefreshToken)) != nil {
			if time.Sleep(time.Second); time.Since(began) > 2*time.Minute {
				t.Fatal("the user is still held up")
			}
		}
		wantEqual(t, "it waited longer than any holder may work", time.Since(began) > time.Minute, true)
	})
}

func TestAMissingVolumeEndsNoLogin(t *testing.T) {
	withRig(t, func(r *rig) {
		tokens, files := r.login("ada"), r.storage.Files()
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
		tokens, backup := r.login("ada"), r.storage.Files()
		for range 3 {
			tokens = r.mustGrant(r.refresh(0, tokens.RefreshToken))
		}
		r.storage.Replace(backup)
		r.wantReason("", refusalOf(r.refresh(0, r.mustGrant(r.refresh(0, tokens.RefreshToken)).RefreshToken)))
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
		own := r.recordPaths()[0]
		r.login("bob")
		files := r.storage.Files()
		for _, other := range r.recordPaths() {
			if other != own {
				for _, content := range []string{files[other], "", files[own][:80]} {
					changed := r.storage.Files()
					changed[own] = content
					r.storage.Replace(changed)
					r.wantReason("storage_failed", refusalOf(r.refresh(0, ada.RefreshToken)))
				}
			}
		}
		// The operator can clear it away.
		wantEqual(t, "ending it", r.instances[0].RevokeBySubject(r.t.Context(), "ada", new(logins.RevokeResult)), nil)
		r.login("ada")
	})
}

func TestTheSweepRemovesOnlyUsersWhoseLoginsHaveEnded(t *testing.T) {
	withRig(t, func(r *rig) {
		r.runsMaintenance, r.config.MaxIdle = true, 2*time.Hour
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
		r.runsMaintenance, r.config.tokenLifetime = true, time.Minute
		r.storage.Replace(nil)
		r.processes = [2]*store.Process{{}, {}}
		r.reload()
		tokens, published, signed := r.login("ada"), map[string]time.Time{}, map[string]bool{}
		for n := range 200 {
			time.Sleep(59 * time.Second)
			r.wantReason("", refusalOf(r.call(n%2, tokens.AccessToken)))
			tokens = r.mustGrant(r.refresh(n%2, tokens.RefreshToken))
			keys := r.instances[1-n%2].Keys()
			for _, id := range keys.IDs {
				if published[id].IsZero() {
					published[id] = time.Now()
				}
			}
			parsed, _ := token.Parse(tokens.AccessToken)
			if signed[parsed.KeyID] = true; len(signed) > 1 && (published[parsed.KeyID].IsZero() || time.Since(published[parsed.KeyID]) < 20*time.Minute) || len(keys.IDs) > 3 {
				t.Fatalf("%s signs, and was published at %s, among %v", parsed.KeyID, published[parsed.KeyID], keys.IDs)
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
		r.config.forwardsProviderToken, r.config.tokenLifetime = true, day
		r.reload()
		tokens := r.login("ada")
		time.Sleep(55*time.Minute - 5*time.Second)
		before, _ := r.call(0, tokens.AccessToken)
		time.Sleep(5 * time.Second)
		wantEqual(t, "a block still has the old one", before.IsValidAt(time.Now()), false)
		var all sync.WaitGroup
		for n := range 200 {
			all.Go(func() {
				if caller, refused := r.call(n%2, tokens.AccessToken); refused != nil || caller.ProviderToken == before.ProviderToken {
					t.Errorf("got the old token, or %q", reasonCode(refused))
				}
			})
		}
		all.Wait()
		wantEqual(t, "rechecks", r.provider.rechecks, 1)

		r.provider.down = true
		time.Sleep(57 * time.Minute)
		r.wantReason("", refusalOf(r.call(0, tokens.AccessToken))) // it is due, but still good
		time.Sleep(5 * time.Minute)
		r.wantReason("provider_token_unavailable", refusalOf(r.call(0, tokens.AccessToken)))
		r.provider.down, r.provider.current = false, map[string]string{}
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
		dead := r.login("ada")
		r.login("ada")
		sealer, _ := r.instances[0].Sealer(r.t.Context())
		r.wantReason("", r.instances[0].Revoke(r.t.Context(), sealer, rigClient, dead.AccessToken, new(event.Details)))
		wantEqual(t, "the lock's error", r.storage.Lock(r.t.Context(), strings.ReplaceAll(r.recordPaths()[0], "/", "_")), nil)
		r.wantReason("login_over", refusalOf(r.refresh(0, dead.RefreshToken)))
		r.wantReason("", r.instances[0].Revoke(r.t.Context(), sealer, rigClient, dead.RefreshToken, new(event.Details)))
	})
}

func TestAFailedUnlockIsRetriedAndBlocksNobody(t *testing.T) {
	withRig(t, func(r *rig) {
		tokens := r.login("ada")
		r.storage.FailUnlocks(3 * time.Second)
		r.wantReason("", refusalOf(r.refresh(1, r.mustGrant(r.refresh(0, tokens.RefreshToken)).RefreshToken)))
	})
}

func TestOneStuckLockDoesNotEndASweep(t *testing.T) {
	withRig(t, func(r *rig) {
		for n := range 5 {
			r.login(fmt.Sprint(n))
		}
		time.Sleep(15 * day)
		wantEqual(t, "the lock's error", r.storage.Lock(r.t.Context(), strings.ReplaceAll(slices.Min(r.recordPaths()), "/", "_")), nil)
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
		wantEqual(t, "lists", r.storage.Lists.Load(), 0)
		_, _, err := r.instances[0].List(r.t.Context(), "", 1)
		wantEqual(t, "the operator's list is counted", err == nil && r.storage.Lists.Load() > 0, true)
	})
}

func TestThePagesOfTheListHaveEachUserOnceAndListFewFolders(t *testing.T) {
	for _, users := range []int{0, 3, 600} {
		withRig(t, func(r *rig) {
			for n := range users {
				r.login(fmt.Sprint(n))
			}
			seen, listed := map[string]bool{}, 0
			for after, more := store.Key(""), true; more; more = after != "" {
				page, next, err := r.instances[0].List(r.t.Context(), after, 250)
				wantEqual(t, "the error", err, nil)
				for _, user := range page {
					seen[user.Subject] = true
				}
				after, listed = next, listed+len(page)
			}
			wantEqual(t, "users, and distinct ones", [2]int{listed, len(seen)}, [2]int{users, users})
			wantEqual(t, "a few users take few lists", users > 3 || r.storage.Lists.Load() < 200, true)
		})
	}
}
