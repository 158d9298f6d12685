package grant

import (
	"errors"
	"sync"
	"testing"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/access"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/event"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/provider"
)

func TestOnlyTwoRefusalsInARowEndLogins(t *testing.T) {
	invalidGrant := provider.ErrInvalidGrant
	outage := errors.New("an outage")
	for _, test := range []struct {
		name           string
		providerErrors []error
		want           string
		wantLater      string
	}{
		{"one refusal", []error{invalidGrant}, "", ""},
		{"a refusal, then an outage", []error{invalidGrant, outage}, "provider_unavailable", ""},
		{"a refusal of the app", []error{provider.ErrAppRefused}, "provider_unavailable", ""},
		{"an unclear response", []error{provider.ErrUnclearResponse}, "provider_unavailable", ""},
		{"two refusals", []error{invalidGrant, invalidGrant}, "provider_refused", "login_over"},
	} {
		t.Run(test.name, func(t *testing.T) {
			withRig(t, func(r *rig) {
				first, second := r.login("ada"), r.login("ada")
				time.Sleep(time.Hour)

				r.provider.nextErrors = test.providerErrors
				began := time.Now()
				r.wantReason(test.want, refusalOf(r.refresh(0, first.RefreshToken)))
				wantEqual(t, "it waited only for the provider", time.Since(began) < 3*providerLatency, true)

				time.Sleep(recheckRetryInterval)
				r.wantReason(test.wantLater, refusalOf(r.refresh(1, second.RefreshToken)))
				r.wantReason(test.wantLater, refusalOf(r.refresh(1, first.RefreshToken)))
			})
		})
	}
}

func TestARefusedUserIsNotListedAndIsSweptAway(t *testing.T) {
	withRig(t, func(r *rig) {
		first, second := r.login("ada"), r.login("ada")
		time.Sleep(10 * time.Minute)
		delete(r.provider.current, "ada")
		r.wantReason("provider_refused", refusalOf(r.refresh(0, first.RefreshToken)))
		r.wantReason("login_ended", refusalOf(r.call(1, second.AccessToken)))
		users, _, _ := r.instances[0].ListUsers(r.t.Context(), "", 10)
		wantEqual(t, "listed users", len(users), 0)
		time.Sleep(time.Minute)
		deleted, _ := r.instances[0].Store.Sweep(r.t.Context())
		wantEqual(t, "swept users", deleted, 1)
	})
}

// The sign-in invalidates the provider's refresh token while the recheck is on its way.
func TestASignInDuringARecheckEndsAtMostTheLoginBeingRefreshed(t *testing.T) {
	for _, test := range []struct {
		name           string
		signInInstance int
		want           string
	}{
		{"on the same instance ends no login", 0, ""},
		{"on another instance ends only the login that is being refreshed", 1, "provider_refused"},
	} {
		t.Run(test.name, func(t *testing.T) {
			withRig(t, func(r *rig) {
				refreshing, idle := r.login("ada"), r.login("ada")
				time.Sleep(time.Hour)
				var signIn sync.WaitGroup
				signIn.Go(func() { wantEqual(t, "the sign-in", reasonCode(refusalOf(r.signIn(test.signInInstance, "ada"))), "") })
				r.wantReason(test.want, refusalOf(r.refresh(0, refreshing.RefreshToken)))
				signIn.Wait()
				r.wantReason("", refusalOf(r.refresh(0, idle.RefreshToken)))
			})
		})
	}
}

func TestAnUnsavedSignInEndsNoLoginOfAClientThatKeepsRetrying(t *testing.T) {
	withRig(t, func(r *rig) {
		tokens := r.login("ada")
		time.Sleep(time.Hour)
		r.storage.FailAfterWrites(0)
		r.wantReason("storage_failed", refusalOf(r.signIn(1, "ada")))
		r.wantReason("storage_failed", refusalOf(r.refresh(0, tokens.RefreshToken)))
		r.storage.FailAfterWrites(-1)
		r.wantReason("storage_failed", refusalOf(r.refresh(0, tokens.RefreshToken)))
		r.instances[1].Store.FlushUnsaved(r.t.Context())
		r.wantReason("", refusalOf(r.refresh(0, tokens.RefreshToken)))
	})
}

func TestResponsesThatStayUnclearEventuallyEndTheLogin(t *testing.T) {
	for _, test := range []struct {
		name       string
		failure    error
		othersWork bool

		// wantEndAfter is how long it takes until the login ends. Zero means that it never does.
		wantEndAfter time.Duration
	}{
		{"while others are served", provider.ErrUnclearResponse, true, 90 * time.Minute},
		{"with no other user", provider.ErrUnclearResponse, false, day + 30*time.Minute},
		{"a broken response while others are served", provider.ErrBadResponse, true, 90 * time.Minute},
		{"a broken response that everyone may get ends nothing", provider.ErrBadResponse, false, 0},
		{"a refused app ends nothing", provider.ErrAppRefused, true, 0},
		{"an outage ends nothing", errors.New("an outage"), true, 0},
	} {
		t.Run(test.name, func(t *testing.T) {
			withRig(t, func(r *rig) {
				ada, bob := r.login("ada"), r.login("bob")
				time.Sleep(time.Hour)
				r.provider.failures["ada"] = test.failure

				var endedAfter time.Duration
				for began := time.Now(); endedAfter == 0 && time.Since(began) < 3*day; time.Sleep(30 * time.Minute) {
					if test.othersWork {
						bob = r.mustGrant(r.refresh(0, bob.RefreshToken))
					}
					if refused := refusalOf(r.refresh(0, ada.RefreshToken)); reasonCode(refused) != "provider_unavailable" {
						r.wantReason("provider_refused", refused)
						endedAfter = time.Since(began).Truncate(time.Minute)
					}
				}
				wantEqual(t, "the time until a new login", endedAfter, test.wantEndAfter)
			})
		})
	}
}

func TestAnOutageIsNotBlamedOnAUserWhoHadAnUnclearResponseHoursAgo(t *testing.T) {
	withRig(t, func(r *rig) {
		tokens := r.login("ada")
		time.Sleep(time.Hour)
		r.provider.failures["ada"] = provider.ErrUnclearResponse
		r.wantReason("provider_unavailable", refusalOf(r.refresh(0, tokens.RefreshToken)))
		time.Sleep(2 * time.Hour)
		r.login("bob")
		for range 5 {
			r.wantReason("provider_unavailable", refusalOf(r.refresh(0, tokens.RefreshToken)))
			time.Sleep(time.Minute)
		}
		delete(r.provider.failures, "ada")
		r.wantReason("", refusalOf(r.refresh(0, tokens.RefreshToken)))
	})
}

func TestATimeoutDoesNotRestartTheClockOfUnclearResponses(t *testing.T) {
	withRig(t, func(r *rig) {
		tokens := r.login("ada")
		for _, failure := range []error{provider.ErrUnclearResponse, errors.New("a timeout"), provider.ErrUnclearResponse} {
			time.Sleep(13 * time.Hour)
			r.provider.failures["ada"] = failure
			r.wantReason("provider_unavailable", refusalOf(r.refresh(0, tokens.RefreshToken)))
		}
		time.Sleep(recheckRetryInterval)
		r.wantReason("provider_refused", refusalOf(r.refresh(0, tokens.RefreshToken)))
	})
}

func TestARefusedSignInEndsNoOtherLogin(t *testing.T) {
	withRig(t, func(r *rig) {
		r.config.allowedSubjects = []string{"nobody"}
		r.reload()
		r.provider.groups["ada"] = "staff"
		tokens := r.login("ada")

		r.provider.groups["ada"] = "a spurious value"
		r.wantReason("user_not_allowed", refusalOf(r.signIn(0, "ada")))
		r.wantReason("user_not_allowed", refusalOf(r.signIn(0, "eve")))
		wantEqual(t, "stored users", len(r.recordPaths()), 1)

		r.provider.groups["ada"] = "staff"
		r.wantReason("", refusalOf(r.call(0, tokens.AccessToken)))
		time.Sleep(time.Hour)
		r.wantReason("", refusalOf(r.refresh(0, tokens.RefreshToken)))
	})
}

func TestADeniedQueryStopsAUserOnlyIfALoginNeedsItsClaim(t *testing.T) {
	staffOnly := []access.Scope{{Name: "write", Condition: access.Condition{Claim: "groups", Patterns: []string{"staff"}}}}
	for _, test := range []struct {
		name       string
		scopeLines []access.Scope
		want       string
	}{
		{"no line needs it", nil, ""},
		{"a scope line needs it", staffOnly, "provider_unavailable"},
	} {
		t.Run(test.name, func(t *testing.T) {
			withRig(t, func(r *rig) {
				r.config.scopeLines = test.scopeLines
				r.reload()
				r.provider.groups["ada"] = "staff"
				tokens := r.login("ada")

				r.provider.deniesGroups = true
				time.Sleep(time.Hour)
				r.wantReason(test.want, refusalOf(r.refresh(0, tokens.RefreshToken)))
				r.wantReason(test.want, refusalOf(r.signIn(0, "ada")))

				r.provider.deniesGroups = false
				wantEqual(t, "the scopes", r.mustGrant(r.refresh(0, tokens.RefreshToken)).Scope, tokens.Scope)
			})
		})
	}
}

func TestANewSignInMovesTheDeadlineOfUnconfirmedClaims(t *testing.T) {
	withRig(t, func(r *rig) {
		r.config.allowedSubjects = []string{"nobody"}
		r.reload()
		r.provider.groups["ada"] = "staff"
		r.provider.noIDToken = true
		tokens := r.login("ada")
		time.Sleep(time.Hour)
		tokens = r.mustGrant(r.refresh(0, tokens.RefreshToken))
		time.Sleep(21 * time.Hour)
		r.login("ada")
		time.Sleep(3 * time.Hour)
		tokens = r.mustGrant(r.refresh(0, tokens.RefreshToken))
		time.Sleep(21 * time.Hour)
		r.wantReason("login_over", refusalOf(r.refresh(0, tokens.RefreshToken)))
	})
}

func TestALoginThatDependsOnAnUnconfirmedClaimLastsADay(t *testing.T) {
	staffOnly := []access.Scope{{Name: "write", Condition: access.Condition{Claim: "groups", Patterns: []string{"staff"}}}}
	for _, test := range []struct {
		name      string
		configure func(*rig)
		noIDToken bool
		want      string
	}{
		{"by allow", func(r *rig) { r.config.allowedSubjects = []string{"nobody"} }, true, "login_over"},
		{"by scope", func(r *rig) { r.config.scopeLines = staffOnly }, true, "login_over"},
		{"not if another line admits the user", func(*rig) {}, true, ""},
		{"not if each refresh brings an ID token", func(r *rig) { r.config.allowedSubjects = []string{"nobody"} }, false, ""},
	} {
		t.Run(test.name, func(t *testing.T) {
			withRig(t, func(r *rig) {
				test.configure(r)
				r.reload()
				r.provider.groups["ada"] = "staff"
				r.provider.groups["bob"] = "staff"
				r.provider.noIDToken = test.noIDToken
				busy, idle := r.login("ada"), r.login("bob")

				for range 23 {
					time.Sleep(time.Hour)
					busy = r.mustGrant(r.refresh(0, busy.RefreshToken))
				}
				time.Sleep(time.Hour)
				for _, tokens := range []*oauth.TokenResponse{busy, idle} {
					r.wantReason(test.want, refusalOf(r.refresh(0, tokens.RefreshToken)))
				}
			})
		})
	}
}

func TestTheUpstreamNeverGetsScopesThatALoginWasNotShown(t *testing.T) {
	withRig(t, func(r *rig) {
		setProviderScope := func(scope string) {
			r.config.forwardsProviderToken = true
			r.config.forwardingConsent = scope
			r.provider.scopes = []string{scope}
			r.reload()
		}
		setProviderScope("read")
		narrow := r.login("ada")
		setProviderScope("full")
		r.login("ada")
		setProviderScope("read")
		r.wantReason("provider_token_withdrawn", refusalOf(r.call(0, narrow.AccessToken)))

		// This sign-in brings no refresh token, and must not inherit the one for the scope "full".
		r.provider.noRefreshToken = true
		tokens := r.login("ada")
		r.wantReason("", refusalOf(r.call(0, tokens.AccessToken)))
		time.Sleep(time.Hour)
		tokens = r.mustGrant(r.refresh(0, tokens.RefreshToken))
		r.wantReason("provider_token_withdrawn", refusalOf(r.call(0, tokens.AccessToken)))
		wantEqual(t, "uses of the old refresh token", r.provider.rechecks, 0)
	})
}

func TestAConfigThatCaddyHasNotAcceptedRevokesNoLogin(t *testing.T) {
	withRig(t, func(r *rig) {
		tokens := r.login("ada")
		r.config.forwardsProviderToken = true
		r.reload()
		r.instances[0].IsRunning = func() bool { return false }
		r.wantReason("provider_token_withdrawn", refusalOf(r.call(0, tokens.AccessToken)))
		r.config.forwardsProviderToken = false
		r.reload()
		r.wantReason("", refusalOf(r.call(0, tokens.AccessToken)))
	})
}

func TestALoginFromVersion1NeedsItsClientIDOnce(t *testing.T) {
	withRig(t, func(r *rig) {
		tokens := r.login("ada")
		authority := r.instances[0]
		ctx := r.t.Context()
		sealer, _ := authority.Sealer(ctx)
		refreshWithoutClientID := func() *refusal.Refusal {
			return refusalOf(authority.Refresh(ctx, sealer, &TokenRequest{RefreshToken: tokens.RefreshToken}, new(event.Details)))
		}

		// Version 1 of the record did not store the client ID.
		locked, _ := authority.Store.Lock(ctx, authority.Store.KeyOf(sealer, "ada"))
		locked.Logins[0].ClientID = ""
		wantEqual(t, "saving", locked.Save(), nil)
		locked.Unlock()

		refused := authority.Revoke(ctx, sealer, "", tokens.RefreshToken, new(event.Details))
		wantEqual(t, "the refusal of a revocation", refused.Reason, event.BadRequest)
		r.wantReason("bad_refresh_token", refreshWithoutClientID())

		tokens = r.mustGrant(r.refresh(0, tokens.RefreshToken))
		r.wantReason("", refreshWithoutClientID())
	})
}
