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

// Browser serves the endpoints.
type Browser struct {
	Settings
	sameOrigin *http.CrossOriginProtection
	tries      tries
}

// New returns a Browser.
func New(s Settings) *Browser {
	b := &Browser{s, http.NewCrossOriginProtection(), newTries()}
	// A proxy before Caddy may change Host.
	_ = b.sameOrigin.AddTrustedOrigin(weburl.Origin(s.URL)) // it is an origin
	return b
}

// visit is one request, and how far an error of it may go.
type visit struct {
	w     http.ResponseWriter
	r     *http.Request
	about event.About

	flow    *flow             // once its client and redirect URI are known to be good
	acted   bool              // the user has pressed a button
	account *provider.Account // that the user has signed in with
}

// Authorize shows the consent page for a GET, and takes the decision from a POST.
func (b *Browser) Authorize(w http.ResponseWriter, r *http.Request) {
	b.serve(w, r, map[string]step{http.MethodGet: b.ask, http.MethodPost: b.decide}, "GET, POST")
}

type step func(*visit, *seal.Box) *refusal.Refusal

func (b *Browser) serve(w http.ResponseWriter, r *http.Request, steps map[string]step, allow string) {
	protect(w.Header())
	v := &visit{w: w, r: r}
	box, no := b.Box(r.Context())
	if run := steps[r.Method]; run == nil {
		w.Header().Set("Allow", allow)
		no = event.BadRequest.With("one of the methods "+allow, r.Method)
		no.Status = http.StatusMethodNotAllowed
	} else if no == nil {
		no = run(v, box)
	}
	if no != nil {
		b.Log.Refused(r.Context(), no, &v.about)
		b.refuse(v, no)
	}
}

// ask comes before the provider, every time. With a remembered approval, a hostile server could send the browser through unseen.
func (b *Browser) ask(v *visit, box *seal.Box) *refusal.Refusal {
	query, err := oauth.ParseParams(v.r.URL.RawQuery)
	if err != nil {
		return event.BadRequest.With(err.Error(), "")
	}
	v.about.ClientID = query.Get("client_id")
	redirect, state := query.Get("redirect_uri"), query.Get("state")
	if no := event.Repeated(query); no != nil {
		return no
	} else if len(state) > maxState {
		return event.BadRequest.With(fmt.Sprintf("a state of at most %d bytes", maxState), fmt.Sprint(len(state), " bytes"))
	}
	req := new(grant.Request)
	var no *refusal.Refusal
	req.Client, req.Redirect, no = b.Clients.Find(v.r.Context(), box, v.about.ClientID, redirect)
	if v.about.ClientName = req.Client.Name; no != nil {
		return no
	}

	f := &flow{ID: rand.Text(), Expiry: time.Now().Add(flowLifetime).Unix(), Request: req, state: state}
	v.flow = f
	if no := b.readRequest(query, req); no != nil {
		return no
	}
	providerScopes := b.Provider.Scopes()
	req.ProviderScopes = grant.ScopesDigest(providerScopes)
	if size := len(f.approved().seal(box, seal.Cookie)); size > maxCookieValue {
		return event.BadRequest.With("a shorter state, redirect URI or list of scopes, as they must fit in one cookie", fmt.Sprint(size, " bytes"))
	}
	b.setCookie(v.w, v.r, box, &flow{ID: f.ID, Expiry: f.Expiry})
	b.showConsent(v.w, req, providerScopes, f.seal(box, seal.Form))
	return nil
}

func (b *Browser) readRequest(query *oauth.Params, req *grant.Request) *refusal.Refusal {
	req.Challenge = query.Get("code_challenge")
	kind, method, target, scope := query.Get("response_type"), query.Get("code_challenge_method"), query.Get("resource"), query.Get("scope")
	switch no := event.Repeated(query); {
	case no != nil:
		return no
	case kind == "":
		return event.BadRequest.With("response_type", "none")
	case kind != "code":
		return event.WrongResponseType.With("", kind)
	case !oauth.IsChallenge(req.Challenge, method):
		return event.NoChallenge.With("", "code_challenge_method "+method)
	}
	resource, no := b.Rules.Resource(target)
	if no == nil {
		req.Resource, req.Scopes = resource.Name, b.Rules.Offered(resource, strings.Fields(scope))
		if resource.ActsForUser {
			req.Acts = b.ActingTerms
		}
	}
	return no
}

// approved returns the flow with a state for the provider, which nobody can know before this.
func (f flow) approved() *flow {
	f.Approval, f.Expiry = rand.Text(), time.Now().Add(flowLifetime).Unix()
	return &f
}

func (b *Browser) decide(v *visit, box *seal.Box) *refusal.Refusal {
	if err := b.sameOrigin.Check(v.r); err != nil {
		return event.ForeignForm.With("", "Origin "+v.r.Header.Get("Origin"))
	}
	form, err := oauth.ReadForm(v.w, v.r)
	if err != nil {
		return event.BadRequest.With(err.Error(), "")
	}
	f, decision := openFlow(box, seal.Form, form.Get("request")), form.Get("decision")
	switch {
	case f == nil:
		return event.NoFlow.With("", "a form that has expired, or is not this issuer's")
	case b.findFlow(v.r, box, func(own *flow) bool { return own.ID == f.ID }) == nil:
		return event.NoFlow.With("", "a form without its cookie")
	case decision != "allow" && decision != "deny":
		return event.BadRequest.With("the decision allow or deny", decision)
	}
	if no := b.resume(v, f); no != nil {
		return no
	}
	if decision == "deny" {
		http.SetCookie(v.w, b.cookie(f.ID))
		return event.UserDeclined.With("", "")
	}
	f = f.approved()
	address, err := b.Provider.LoginURL(f.attempt(box))
	if err != nil {
		return event.ProviderUnavailable.Because(err)
	}
	b.setCookie(v.w, v.r, box, f)
	redirect(v.w, address)
	return nil
}

// resume takes up a flow, if today's config still allows it.
func (b *Browser) resume(v *visit, f *flow) *refusal.Refusal {
	v.about.ClientName, v.about.Resource = f.Request.Client.Name, f.Request.Resource
	if no := b.Redirects.Check(f.Request.Redirect); no != nil {
		return no
	}
	v.flow, v.acted = f, true
	// A flow from before an upgrade has no digest.
	if shown := f.Request.ProviderScopes; shown != "" && shown != grant.ScopesDigest(b.Provider.Scopes()) {
		return event.NoFlow.With("", "a flow whose consent page showed other scopes at the provider than the config has now").WithRemedy("start again from the client")
	}
	_, no := b.Rules.Resource(f.Request.Resource)
	return no
}

// redirect uses 303, after which no browser posts the form again (RFC 9700 section 4.12).
func redirect(w http.ResponseWriter, address string) {
	w.Header().Set("Location", address)
	w.WriteHeader(http.StatusSeeOther)
}
