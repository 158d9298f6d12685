package login

import (
	"net/http"
	"net/url"
	"sync/atomic"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/mockidp"
)

// behaviorChange changes how the mock provider behaves. LoginBed.SetProviderBehavior applies one
// until the test ends, and Provider.Set applies one permanently.
type behaviorChange = func(*mockidp.Behavior)

// respondAt makes handler serve every request to one endpoint of the provider.
func respondAt(target mockidp.Endpoint, handler http.HandlerFunc) behaviorChange {
	return func(behavior *mockidp.Behavior) {
		behavior.Intercept = func(endpoint mockidp.Endpoint, w http.ResponseWriter, r *http.Request) bool {
			if endpoint != target {
				return false
			}
			handler(w, r)
			return true
		}
	}
}

// respondOnceAt makes handler serve only the next request to one endpoint of the provider.
func respondOnceAt(target mockidp.Endpoint, handler http.HandlerFunc) behaviorChange {
	var used atomic.Bool
	return func(behavior *mockidp.Behavior) {
		behavior.Intercept = func(endpoint mockidp.Endpoint, w http.ResponseWriter, r *http.Request) bool {
			if endpoint != target || used.Swap(true) {
				return false
			}
			handler(w, r)
			return true
		}
	}
}

// jsonError returns a handler that responds with this status and JSON body.
func jsonError(status int, body string) http.HandlerFunc {
	return testbed.Respond(status, "application/json", body)
}

// reportExpiresIn makes the provider report this lifetime for its access tokens. The tokens stay
// valid at the provider for their usual lifetime, so no step of a test has to finish in time.
func reportExpiresIn(seconds int) behaviorChange {
	return setTokenResponseField("expires_in", seconds)
}

// setTokenResponseField sets one field in the responses of the provider's token endpoint.
func setTokenResponseField(name string, value any) behaviorChange {
	return func(behavior *mockidp.Behavior) {
		behavior.EditTokenResponse = func(response mockidp.Claims) { response[name] = value }
	}
}

// setIDTokenClaim sets one claim in the provider's ID tokens.
func setIDTokenClaim(name string, value any) behaviorChange {
	return func(behavior *mockidp.Behavior) {
		behavior.EditIDToken = func(claims mockidp.Claims) { claims[name] = value }
	}
}

// setUserInfoClaim sets one claim in the provider's userinfo responses.
func setUserInfoClaim(name string, value any) behaviorChange {
	return func(behavior *mockidp.Behavior) {
		behavior.EditUserInfo = func(claims mockidp.Claims) { claims[name] = value }
	}
}

// setCallbackParam sets one parameter in the provider's redirect to the callback. With no values,
// it removes the parameter.
func setCallbackParam(name string, values ...string) behaviorChange {
	return func(behavior *mockidp.Behavior) {
		behavior.EditCallback = func(query url.Values) { query[name] = values }
	}
}

// sendClaimOnlyAtSignIn leaves a claim out of userinfo, and makes refreshes return no ID token, so
// that a recheck has no way to read the claim.
func sendClaimOnlyAtSignIn(name string) behaviorChange {
	return func(behavior *mockidp.Behavior) {
		behavior.NoIDTokenOnRefresh = true
		behavior.EditUserInfo = func(claims mockidp.Claims) { delete(claims, name) }
	}
}

// withholdRefreshTokens is a behaviorChange after which the provider issues no refresh tokens.
func withholdRefreshTokens(behavior *mockidp.Behavior) { behavior.NoRefreshToken = true }

// setGroups sets a user's groups claim at the provider.
func setGroups(b *testbed.LoginBed, user string, groups ...string) {
	b.Provider.SetClaims(user, mockidp.Claims{"groups": groups})
}

// removeGroups removes a user's groups claim at the provider.
func removeGroups(b *testbed.LoginBed, user string) {
	b.Provider.SetClaims(user, mockidp.Claims{"groups": nil})
}

// wantNoRefreshTokenReuse checks that Caddy has never sent the provider a refresh token that the
// provider had already replaced. A provider that rotates its tokens may end the grant for that.
func wantNoRefreshTokenReuse(t *testing.T, b *testbed.LoginBed) {
	t.Helper()
	assert.Equal(t, "refresh tokens that the provider saw twice", b.Provider.RefreshTokenReuses(), 0)
}
