package grant

import (
	"errors"
	"sync"
	"testing"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/access"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/event"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/provider"
)

func TestOnlyTwoRefusalsInARowEndLogins(t *testing.T) {
	dead, outage := provider.ErrInvalidGrant, errors.New("an outage")
	for _, c := range []struct {
		name        string
		answers     []error
		want, later string
	}{
		{"one refusal", []error{dead}, "", ""},
		{"a refusal, then an outage", []error{dead, outage}, "provider_unavailable", ""},
		{"a refusal of the app", []error{provider.ErrAppRefused}, "provider_unavailable", ""},
		{"an unclear answer", []error{provider.ErrUnclearResponse}, "provider_unavailable", ""},
		{"two refusals", []error{dead, dead}, "provider_refused", "login_over"},
	} {
		t.Run(c.name, func(t *testing.T) {
			withRig(t, func(r *rig) {
				first, second := r.login("ada"), r.login("ada")
				time.Sleep(time.Hour)
				r.provider.nextErrors = c.answers
				began := time.Now()
				r.wantReason(c.want, refusalOf(r.refresh(0, first.RefreshToken)))
				wantEqual(t, "it waited only for the provider", time.Since(began) < 3*providerLatency, true)
				time.Sleep(recheckRetryInterval)
				r.wantReason(c.later, refusalOf(r.refresh(1, second.RefreshToken)))
				r.wantReason(c.later, refusalOf(r.refresh(1, first.RefreshToken)))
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
		users, _, _ := r.instances[0].List(r.t.Context(), "", 10)
		wantEqual(t, "listed users", len(users), 0)
		time.Sleep(time.Minute)
		deleted, _ := r.instances[0].Store.Sweep(r.t.Context())
		wantEqual(t, "swept users", deleted, 1)
	})
}

func TestASignInDuringARecheckEndsAtMostTheLoginBeingRefreshed(t *testing.T) {
	for _, c := range []struct {
		name     string
		signInOn int
		want     string
	}{
		{"on the same instance costs no login", 0, ""},
		{"on another instance costs only the login that is being refreshed", 1, "provider_refused"},
	} {
		t.Run(c.name, func(t *testing.T) {
			withRig(t, func(r *rig) {
				refreshing, idle := r.login("ada"), r.login("ada")
				time.Sleep(time.Hour)
				var signIn sync.WaitGroup
				signIn.Go(func() { wantEqual(t, "the sign-in", reasonCode(refusalOf(r.signIn(c.signInOn, "ada"))), "") })
				r.wantReason(c.want, refusalOf(r.refresh(0, refreshing.RefreshToken)))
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
		r.storage.FailAfter(0)
		r.wantReason("storage_failed", refusalOf(r.signIn(1, "ada")))
		r.wantReason("storage_failed", refusalOf(r.refresh(0, tokens.RefreshToken)))
		r.storage.FailAfter(-1)
		r.wantReason("storage_failed", refusalOf(r.refresh(0, tokens.RefreshToken)))
		r.instances[1].Store.FlushUnsaved(r.t.Context())
		r.wantReason("", refusalOf(r.refresh(0, tokens.RefreshToken)))
	})
}

func TestResponsesThatStayUnclearEventuallyEndTheLogin(t *testing.T) {
	for _, c := range []struct {
		name       string
		failure    error
		othersWork bool
		want       time.Duration // until the client is sent to a new login; 0 is never
	}{
		{"while others are served", provider.ErrUnclearResponse, true, 90 * time.Minute},
		{"with no other user", provider.ErrUnclearResponse, false, day + 30*time.Minute},
		{"a broken answer while others are served", provider.ErrBadResponse, true, 90 * time.Minute},
		{"a broken answer that everyone may get ends nothing", provider.ErrBadResponse, false, 0},
		{"a refused app ends nothing", provider.ErrAppRefused, true, 0},
		{"an outage ends nothing", errors.New("an outage"), true, 0},
	} {
		t.Run(c.name, func(t *testing.T) {
			withRig(t, func(r *rig) {
				ada, bob := r.login("ada"), r.login("bob")
				time.Sleep(time.Hour)
				r.provider.failures["ada"] = c.failure
				var endedAfter time.Duration
				for began := time.Now(); endedAfter == 0 && time.Since(began) < 3*day; time.Sleep(30 * time.Minute) {
					if c.othersWork {
						bob = r.mustGrant(r.refresh(0, bob.RefreshToken))
					}
					if refused := refusalOf(r.refresh(0, ada.RefreshToken)); reasonCode(refused) != "provider_unavailable" {
						r.wantReason("provider_refused", refused)
						endedAfter = time.Since(began).Truncate(time.Minute)
					}
				}
				wantEqual(t, "the time until a new login", endedAfter, c.want)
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

		r.provider.groups["ada"] = "a stray answer"
		r.wantReason("user_not_allowed", refusalOf(r.signIn(0, "ada")))
		r.wantReason("user_not_allowed", refusalOf(r.signIn(0, "a stranger")))
		wantEqual(t, "stored users", len(r.recordPaths()), 1)

		r.provider.groups["ada"] = "staff"
		r.wantReason("", refusalOf(r.call(0, tokens.AccessToken)))
		time.Sleep(time.Hour)
		r.wantReason("", refusalOf(r.refresh(0, tokens.RefreshToken)))
	})
}

func TestADeniedQueryStopsAUserOnlyIfALoginNeedsItsClaim(t *testing.T) {
	staffOnly := []access.Scope{{Name: "write", Condition: access.Condition{Claim: "groups", Patterns: []string{"staff"}}}}
	for _, c := range []struct {
		name       string
		scopeLines []access.Scope
		want       string
	}{
		{"no line needs it", nil, ""},
		{"a scope line needs it", staffOnly, "provider_unavailable"},
	} {
		t.Run(c.name, func(t *testing.T) {
			withRig(t, func(r *rig) {
				r.config.scopeLines = c.scopeLines
				r.reload()
				r.provider.groups["ada"] = "staff"
				tokens := r.login("ada")

				r.provider.deniesGroups = true
				time.Sleep(time.Hour)
				r.wantReason(c.want, refusalOf(r.refresh(0, tokens.RefreshToken)))
				r.wantReason(c.want, refusalOf(r.signIn(0, "ada")))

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
		r.provider.groups["ada"], r.provider.noIDToken = "staff", true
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
	for _, c := range []struct {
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
		t.Run(c.name, func(t *testing.T) {
			withRig(t, func(r *rig) {
				c.configure(r)
				r.reload()
				r.provider.groups["ada"], r.provider.groups["bob"], r.provider.noIDToken = "staff", "staff", c.noIDToken
				busy, idle := r.login("ada"), r.login("bob")
				for range 23 {
					time.Sleep(time.Hour)
					busy = r.mustGrant(r.refresh(0, busy.RefreshToken))
				}
				time.Sleep(time.Hour)
				for _, tokens := range []*oauth.TokenResponse{busy, idle} {
					r.wantReason(c.want, refusalOf(r.refresh(0, tokens.RefreshToken)))
				}
			})
		})
	}
}

func TestTheUpstreamNeverGetsScopesThatALoginWasNotShown(t *testing.T) {
	withRig(t, func(r *rig) {
		request := func(scope string) {
			r.config.forwardsProviderToken, r.config.forwardingConsent, r.provider.scopes = true, scope, []string{scope}
			r.reload()
		}
		request("read")
		narrow := r.login("ada")
		request("full")
		r.login("ada")
		request("read")
		r.wantReason("provider_token_withdrawn", refusalOf(r.call(0, narrow.AccessToken)))

		// The refresh token for full must not outlive this sign-in, which brings none.
		r.provider.noRefreshToken = true
		tokens := r.login("ada")
		r.wantReason("", refusalOf(r.call(0, tokens.AccessToken)))
		time.Sleep(time.Hour)
		r.wantReason("provider_token_withdrawn", refusalOf(r.call(0, r.mustGrant(r.refresh(0, tokens.RefreshToken)).AccessToken)))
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
		tokens, a, ctx := r.login("ada"), r.instances[0], r.t.Context()
		sealer, _ := a.Sealer(ctx)
		locked, _ := a.Store.Lock(ctx, a.Store.KeyOf(sealer, "ada"))
		locked.Logins[0].ClientID = ""
		wantEqual(t, "saving", locked.Save(), nil)
		locked.Unlock()
		wantEqual(t, "the answer to a revocation", a.Revoke(ctx, sealer, "", tokens.RefreshToken, new(event.Details)).Reason, event.BadRequest)
		r.wantReason("bad_refresh_token", refusalOf(a.Refresh(ctx, sealer, &TokenRequest{RefreshToken: tokens.RefreshToken}, new(event.Details))))
		tokens = r.mustGrant(r.refresh(0, tokens.RefreshToken))
		r.wantReason("", refusalOf(a.Refresh(ctx, sealer, &TokenRequest{RefreshToken: tokens.RefreshToken}, new(event.Details))))
	})
}
