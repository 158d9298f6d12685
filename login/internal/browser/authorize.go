// Package browser has the two endpoints that users see: consent, and the way back from the provider.
package browser

import (
	"crypto/rand"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/weburl"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/client"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/event"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/grant"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/provider"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/seal"
)

// Settings are one issuer's.
type Settings struct {
	*grant.Authority
	URL     *url.URL // the issuer, parsed
	Clients *client.Finder

	Name, ProviderName string // as pages show them
	FormPath           string
}

// Endpoints serves the endpoints.
type Endpoints struct {
	Settings
	sameOrigin *http.CrossOriginProtection
	callbacks  callbackLimiter
}

// New returns a Browser.
func New(s Settings) *Endpoints {
	b := &Endpoints{s, http.NewCrossOriginProtection(), newCallbackLimiter()}
	// A proxy before Caddy may change Host.
	_ = b.sameOrigin.AddTrustedOrigin(weburl.Origin(s.URL)) // it is an origin
	return b
}

// requestState is one request, and how far an error of it may go.
type requestState struct {
	w       http.ResponseWriter
	r       *http.Request
	details event.Details

	flow           *flow             // once its client and redirect URI are known to be good
	userHasDecided bool              // the user has pressed a button
	account        *provider.Account // that the user has signed in with
}

// Authorize shows the consent page for a GET, and takes the decision from a POST.
func (e *Endpoints) Authorize(w http.ResponseWriter, r *http.Request) {
	e.serve(w, r, map[string]methodHandler{http.MethodGet: e.serveConsentPage, http.MethodPost: e.handleDecision}, "GET, POST")
}

type methodHandler func(*requestState, *seal.Sealer) *refusal.Refusal

func (e *Endpoints) serve(w http.ResponseWriter, r *http.Request, steps map[string]methodHandler, allow string) {
	setSecurityHeaders(w.Header())
	state := &requestState{w: w, r: r}
	sealer, refused := e.Sealer(r.Context())
	if run := steps[r.Method]; run == nil {
		w.Header().Set("Allow", allow)
		refused = event.BadRequest.With("one of the methods "+allow, r.Method)
		refused.Status = http.StatusMethodNotAllowed
	} else if refused == nil {
		refused = run(state, sealer)
	}
	if refused != nil {
		e.Log.RecordRefusal(r.Context(), refused, &state.details)
		e.writeRefusal(state, refused)
	}
}

// serveConsentPage comes before the provider, every time. With a remembered approval, a hostile server could send the browser through unseen.
func (e *Endpoints) serveConsentPage(state *requestState, sealer *seal.Sealer) *refusal.Refusal {
	query, err := oauth.ParseParams(state.r.URL.RawQuery)
	if err != nil {
		return event.BadRequest.With(err.Error(), "")
	}
	state.details.ClientID = query.Get("client_id")
	redirect, clientState := query.Get("redirect_uri"), query.Get("state")
	if refused := event.CheckRepeatedParams(query); refused != nil {
		return refused
	} else if len(clientState) > maxStateSize {
		return event.BadRequest.With(fmt.Sprintf("a state of at most %d bytes", maxStateSize), fmt.Sprint(len(clientState), " bytes"))
	}
	req := new(grant.AuthRequest)
	var refused *refusal.Refusal
	req.Client, req.RedirectURI, refused = e.Clients.Find(state.r.Context(), sealer, state.details.ClientID, redirect)
	if state.details.ClientName = req.Client.Name; refused != nil {
		return refused
	}

	f := &flow{ID: rand.Text(), Expiry: time.Now().Add(flowLifetime).Unix(), Request: req, clientState: clientState}
	state.flow = f
	if refused := e.readAuthParams(query, req); refused != nil {
		return refused
	}
	providerScopes := e.Provider.Scopes()
	req.ProviderScopesDigest = grant.ScopesDigest(providerScopes)
	if size := len(f.approved().seal(sealer, seal.Cookie)); size > maxCookieValueSize {
		return event.BadRequest.With("a shorter state, redirect URI or list of scopes, as they must fit in one cookie", fmt.Sprint(size, " bytes"))
	}
	e.setFlowCookie(state.w, state.r, sealer, &flow{ID: f.ID, Expiry: f.Expiry})
	e.showConsent(state.w, req, providerScopes, f.seal(sealer, seal.Form))
	return nil
}

func (e *Endpoints) readAuthParams(query *oauth.Params, req *grant.AuthRequest) *refusal.Refusal {
	req.CodeChallenge = query.Get("code_challenge")
	kind, method, target, scope := query.Get("response_type"), query.Get("code_challenge_method"), query.Get("resource"), query.Get("scope")
	switch refused := event.CheckRepeatedParams(query); {
	case refused != nil:
		return refused
	case kind == "":
		return event.BadRequest.With("response_type", "none")
	case kind != "code":
		return event.UnsupportedResponseType.With("", kind)
	case !oauth.IsS256Challenge(req.CodeChallenge, method):
		return event.PKCERequired.With("", "code_challenge_method "+method)
	}
	resource, refused := e.Rules.FindResource(target)
	if refused == nil {
		req.Resource, req.Scopes = resource.Name, e.Rules.OfferedScopes(resource, strings.Fields(scope))
		if resource.ForwardsProviderToken {
			req.ForwardingConsent = e.ForwardingConsent
		}
	}
	return refused
}

// approved returns the flow with a state for the provider, which nobody can know before this.
func (f flow) approved() *flow {
	f.ProviderState, f.Expiry = rand.Text(), time.Now().Add(flowLifetime).Unix()
	return &f
}

func (e *Endpoints) handleDecision(state *requestState, sealer *seal.Sealer) *refusal.Refusal {
	if err := e.sameOrigin.Check(state.r); err != nil {
		return event.ForeignForm.With("", "Origin "+state.r.Header.Get("Origin"))
	}
	form, err := oauth.ReadForm(state.w, state.r)
	if err != nil {
		return event.BadRequest.With(err.Error(), "")
	}
	f, decision := openFlow(sealer, seal.Form, form.Get("request")), form.Get("decision")
	switch {
	case f == nil:
		return event.NoFlow.With("", "a form that has expired, or is not this issuer's")
	case e.findFlow(state.r, sealer, func(own *flow) bool { return own.ID == f.ID }) == nil:
		return event.NoFlow.With("", "a form without its cookie")
	case decision != "allow" && decision != "deny":
		return event.BadRequest.With("the decision allow or deny", decision)
	}
	if refused := e.resumeFlow(state, f); refused != nil {
		return refused
	}
	if decision == "deny" {
		http.SetCookie(state.w, e.expiredCookie(f.ID))
		return event.UserDeclined.With("", "")
	}
	f = f.approved()
	address, err := e.Provider.LoginURL(f.attempt(sealer))
	if err != nil {
		return event.ProviderUnavailable.WithError(err)
	}
	e.setFlowCookie(state.w, state.r, sealer, f)
	redirect(state.w, address)
	return nil
}

// resumeFlow takes up a flow, if today's config still allows it.
func (e *Endpoints) resumeFlow(state *requestState, f *flow) *refusal.Refusal {
	state.details.ClientName, state.details.Resource = f.Request.Client.Name, f.Request.Resource
	if refused := e.Redirects.Check(f.Request.RedirectURI); refused != nil {
		return refused
	}
	state.flow, state.userHasDecided = f, true
	// A flow from before an upgrade has no digest.
	if shown := f.Request.ProviderScopesDigest; shown != "" && shown != grant.ScopesDigest(e.Provider.Scopes()) {
		return event.NoFlow.With("", "a flow whose consent page showed other scopes at the provider than the config has now").WithRemedy("start again from the client")
	}
	_, refused := e.Rules.FindResource(f.Request.Resource)
	return refused
}

// redirect uses 303, after which no browser posts the form again (RFC 9700 section 4.12).
func redirect(w http.ResponseWriter, address string) {
	w.Header().Set("Location", address)
	w.WriteHeader(http.StatusSeeOther)
}
