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
	tries      tries
}

// New returns a Browser.
func New(s Settings) *Endpoints {
	b := &Endpoints{s, http.NewCrossOriginProtection(), newTries()}
	// A proxy before Caddy may change Host.
	_ = b.sameOrigin.AddTrustedOrigin(weburl.Origin(s.URL)) // it is an origin
	return b
}

// visit is one request, and how far an error of it may go.
type visit struct {
	w     http.ResponseWriter
	r     *http.Request
	about event.Details

	flow    *flow             // once its client and redirect URI are known to be good
	acted   bool              // the user has pressed a button
	account *provider.Account // that the user has signed in with
}

// Authorize shows the consent page for a GET, and takes the decision from a POST.
func (b *Endpoints) Authorize(w http.ResponseWriter, r *http.Request) {
	b.serve(w, r, map[string]step{http.MethodGet: b.ask, http.MethodPost: b.decide}, "GET, POST")
}

type step func(*visit, *seal.Sealer) *refusal.Refusal

func (b *Endpoints) serve(w http.ResponseWriter, r *http.Request, steps map[string]step, allow string) {
	protect(w.Header())
	v := &visit{w: w, r: r}
	sealer, refused := b.Sealer(r.Context())
	if run := steps[r.Method]; run == nil {
		w.Header().Set("Allow", allow)
		refused = event.BadRequest.With("one of the methods "+allow, r.Method)
		refused.Status = http.StatusMethodNotAllowed
	} else if refused == nil {
		refused = run(v, sealer)
	}
	if refused != nil {
		b.Log.RecordRefusal(r.Context(), refused, &v.about)
		b.refuse(v, refused)
	}
}

// ask comes before the provider, every time. With a remembered approval, a hostile server could send the browser through unseen.
func (b *Endpoints) ask(v *visit, sealer *seal.Sealer) *refusal.Refusal {
	query, err := oauth.ParseParams(v.r.URL.RawQuery)
	if err != nil {
		return event.BadRequest.With(err.Error(), "")
	}
	v.about.ClientID = query.Get("client_id")
	redirect, state := query.Get("redirect_uri"), query.Get("state")
	if refused := event.CheckRepeatedParams(query); refused != nil {
		return refused
	} else if len(state) > maxState {
		return event.BadRequest.With(fmt.Sprintf("a state of at most %d bytes", maxState), fmt.Sprint(len(state), " bytes"))
	}
	req := new(grant.AuthRequest)
	var refused *refusal.Refusal
	req.Client, req.RedirectURI, refused = b.Clients.Find(v.r.Context(), sealer, v.about.ClientID, redirect)
	if v.about.ClientName = req.Client.Name; refused != nil {
		return refused
	}

	f := &flow{ID: rand.Text(), Expiry: time.Now().Add(flowLifetime).Unix(), Request: req, state: state}
	v.flow = f
	if refused := b.readRequest(query, req); refused != nil {
		return refused
	}
	providerScopes := b.Provider.Scopes()
	req.ProviderScopesDigest = grant.ScopesDigest(providerScopes)
	if size := len(f.approved().seal(sealer, seal.Cookie)); size > maxCookieValue {
		return event.BadRequest.With("a shorter state, redirect URI or list of scopes, as they must fit in one cookie", fmt.Sprint(size, " bytes"))
	}
	b.setCookie(v.w, v.r, sealer, &flow{ID: f.ID, Expiry: f.Expiry})
	b.showConsent(v.w, req, providerScopes, f.seal(sealer, seal.Form))
	return nil
}

func (b *Endpoints) readRequest(query *oauth.Params, req *grant.AuthRequest) *refusal.Refusal {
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
	resource, refused := b.Rules.FindResource(target)
	if refused == nil {
		req.Resource, req.Scopes = resource.Name, b.Rules.OfferedScopes(resource, strings.Fields(scope))
		if resource.ForwardsProviderToken {
			req.ForwardingConsent = b.ForwardingConsent
		}
	}
	return refused
}

// approved returns the flow with a state for the provider, which nobody can know before this.
func (f flow) approved() *flow {
	f.Approval, f.Expiry = rand.Text(), time.Now().Add(flowLifetime).Unix()
	return &f
}

func (b *Endpoints) decide(v *visit, sealer *seal.Sealer) *refusal.Refusal {
	if err := b.sameOrigin.Check(v.r); err != nil {
		return event.ForeignForm.With("", "Origin "+v.r.Header.Get("Origin"))
	}
	form, err := oauth.ReadForm(v.w, v.r)
	if err != nil {
		return event.BadRequest.With(err.Error(), "")
	}
	f, decision := openFlow(sealer, seal.Form, form.Get("request")), form.Get("decision")
	switch {
	case f == nil:
		return event.NoFlow.With("", "a form that has expired, or is not this issuer's")
	case b.findFlow(v.r, sealer, func(own *flow) bool { return own.ID == f.ID }) == nil:
		return event.NoFlow.With("", "a form without its cookie")
	case decision != "allow" && decision != "deny":
		return event.BadRequest.With("the decision allow or deny", decision)
	}
	if refused := b.resume(v, f); refused != nil {
		return refused
	}
	if decision == "deny" {
		http.SetCookie(v.w, b.cookie(f.ID))
		return event.UserDeclined.With("", "")
	}
	f = f.approved()
	address, err := b.Provider.LoginURL(f.attempt(sealer))
	if err != nil {
		return event.ProviderUnavailable.WithError(err)
	}
	b.setCookie(v.w, v.r, sealer, f)
	redirect(v.w, address)
	return nil
}

// resume takes up a flow, if today's config still allows it.
func (b *Endpoints) resume(v *visit, f *flow) *refusal.Refusal {
	v.about.ClientName, v.about.Resource = f.Request.Client.Name, f.Request.Resource
	if refused := b.Redirects.Check(f.Request.RedirectURI); refused != nil {
		return refused
	}
	v.flow, v.acted = f, true
	// A flow from before an upgrade has no digest.
	if shown := f.Request.ProviderScopesDigest; shown != "" && shown != grant.ScopesDigest(b.Provider.Scopes()) {
		return event.NoFlow.With("", "a flow whose consent page showed other scopes at the provider than the config has now").WithRemedy("start again from the client")
	}
	_, refused := b.Rules.FindResource(f.Request.Resource)
	return refused
}

// redirect uses 303, after which no browser posts the form again (RFC 9700 section 4.12).
func redirect(w http.ResponseWriter, address string) {
	w.Header().Set("Location", address)
	w.WriteHeader(http.StatusSeeOther)
}
