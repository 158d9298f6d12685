package browser

import (
	"crypto/subtle"
	"net/http"
	"net/url"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/event"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/seal"
)

// Callback is where the provider sends the browser.
func (e *Endpoints) Callback(w http.ResponseWriter, r *http.Request) {
	// The access log would have the provider's code in the request, and ours in Location. Each callback has a line of our own.
	caddyhttp.SetVar(r.Context(), caddyhttp.LogSkipVar, true)
	e.serve(w, r, map[string]methodHandler{http.MethodGet: e.finishSignIn}, "GET")
}

func (e *Endpoints) finishSignIn(state *requestState, sealer *seal.Sealer) *refusal.Refusal {
	query, err := oauth.ParseParams(state.r.URL.RawQuery)
	if err != nil {
		return event.BadRequest.With(err.Error(), "")
	}
	providerState := query.Get("state")
	f := e.findFlow(state.r, sealer, func(f *flow) bool {
		return providerState != "" && subtle.ConstantTimeCompare([]byte(f.ProviderState), []byte(providerState)) == 1
	})
	if f == nil {
		return event.NoFlow.With("", "a callback without the cookie of an approved flow")
	}
	http.SetCookie(state.w, e.expiredCookie(f.ID))
	if !e.callbacks.markStateUsed(f.ProviderState) {
		return event.NoFlow.With("", "a callback whose state was used before")
	}
	if refused := e.resumeFlow(state, f); refused != nil {
		return refused
	}

	ctx := state.r.Context()
	// The address pays first, or else calls that overlap would all pass. A real user's call is refunded.
	if !e.callbacks.failures.Allow(ctx) {
		return event.TooManyFailures.With("", "")
	}
	code, account, refused := e.SignIn(ctx, sealer, f.attempt(sealer), query, f.Request, &state.details)
	state.account = account
	if account != nil || refused.Reason == event.ProviderDeclined {
		e.callbacks.failures.Refund(ctx)
	}
	if refused != nil {
		return refused
	}
	e.Log.RecordSuccess(ctx, event.SignedIn, &state.details)
	redirect(state.w, e.responseURL(f, url.Values{"code": {code}}))
	return nil
}

func (e *Endpoints) responseURL(f *flow, answer url.Values) string {
	return oauth.AuthorizationResponseURL(f.Request.RedirectURI, e.Issuer, f.clientState, answer)
}
