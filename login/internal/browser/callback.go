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
func (b *Endpoints) Callback(w http.ResponseWriter, r *http.Request) {
	// The access log would have the provider's code in the request, and ours in Location. Each callback has a line of our own.
	caddyhttp.SetVar(r.Context(), caddyhttp.LogSkipVar, true)
	b.serve(w, r, map[string]step{http.MethodGet: b.finish}, "GET")
}

func (b *Endpoints) finish(v *visit, sealer *seal.Sealer) *refusal.Refusal {
	query, err := oauth.ParseParams(v.r.URL.RawQuery)
	if err != nil {
		return event.BadRequest.With(err.Error(), "")
	}
	state := query.Get("state")
	f := b.findFlow(v.r, sealer, func(f *flow) bool {
		return state != "" && subtle.ConstantTimeCompare([]byte(f.Approval), []byte(state)) == 1
	})
	if f == nil {
		return event.NoFlow.With("", "a callback without the cookie of an approved flow")
	}
	http.SetCookie(v.w, b.cookie(f.ID))
	if !b.tries.spend(f.Approval) {
		return event.NoFlow.With("", "a callback whose state was used before")
	}
	if refused := b.resume(v, f); refused != nil {
		return refused
	}

	ctx := v.r.Context()
	// The address pays first, or else calls that overlap would all pass. A real user's call is refunded.
	if !b.tries.failures.Allow(ctx) {
		return event.TooManyFailures.With("", "")
	}
	code, account, refused := b.SignIn(ctx, sealer, f.attempt(sealer), query, f.Request, &v.about)
	v.account = account
	if account != nil || refused.Reason == event.ProviderDeclined {
		b.tries.failures.Refund(ctx)
	}
	if refused != nil {
		return refused
	}
	b.Log.RecordSuccess(ctx, event.SignedIn, &v.about)
	redirect(v.w, b.answer(f, url.Values{"code": {code}}))
	return nil
}

func (b *Endpoints) answer(f *flow, answer url.Values) string {
	return oauth.AuthorizationResponseURL(f.Request.RedirectURI, b.Issuer, f.state, answer)
}
