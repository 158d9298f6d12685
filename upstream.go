package mcpauth

import (
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/issuer"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/message"
)

func (u *UpstreamToken) target() issuer.Target {
	return issuer.Target{Audience: u.Audience, Resource: u.Resource, Scope: strings.Join(u.Scopes, " ")}
}

func (v *visit) exchangeToken() *refusal {
	u := v.h.UpstreamToken
	if v.who == nil || !u.is("exchange") {
		return nil
	}
	var err error
	switch v.exchanged, err = v.who.issuer.client.Exchange(v.r.Context(), v.credential.token, v.credential.digest, v.who.expiry, u.target()); {
	case err == nil:
		return nil
	case !errors.Is(err, issuer.ErrExchangeRefused):
		return issuerFailure(exchangeFailed, err)
	case time.Now().After(v.who.expiry):
		// The issuer grants no leeway, and only a 401 makes the client refresh.
		no := expiredToken.because(err)
		no.needs = v.verdict.Needs
		return no
	}
	return exchangeRefused.because(err)
}

// prepareUpstreamRequest takes the client's credentials off the request, and puts its identity on.
func (v *visit) prepareUpstreamRequest() {
	v.scrub(v.r)
	v.client.scrubbed = true
	header := v.r.Header
	if v.session.id != "" {
		header.Set(message.SessionHeader, v.session.id)
	}
	if v.who == nil {
		return
	}
	v.setIdentity(header)
	switch {
	case v.exchanged != "":
		header.Set("Authorization", "Bearer "+v.exchanged)
	case v.h.UpstreamToken.is("forward"):
		header["Authorization"] = slices.Clone(v.client.authorization)
		if v.credential.dpop {
			header[dpopHeader] = slices.Clone(v.client.proofs)
		}
	}
}

func (v *visit) setIdentity(header http.Header) {
	// Later handlers edit header values in place, so each request needs its own slices.
	values := v.headerValues[:0]
	for _, h := range v.who.headers {
		values = append(values, h.value)
		header[h.name] = slices.Clip(values[len(values)-1:])
	}
}

// scrub removes what the upstream must not get from a client.
func (v *visit) scrub(r *http.Request) {
	for name := range r.Header {
		if v.withholds(name) {
			delete(r.Header, name)
		}
	}
	// Trailers arrive after every check, and some servers merge them into the headers.
	r.Trailer = nil

	// After an upgrade to h2c, the client would send the upstream requests that nothing checks.
	if upgrade := r.Header["Upgrade"]; upgrade != nil && (len(upgrade) > 1 || !strings.EqualFold(upgrade[0], "websocket")) {
		r.Header.Del("Upgrade")
		r.Header.Del("Http2-Settings")
	}
	// A proxy drops each header that Connection names.
	if lines := r.Header["Connection"]; len(lines) > 1 || len(lines) == 1 && lines[0] != "keep-alive" {
		r.Header.Set("Connection", strings.Join(slices.DeleteFunc(listItems(lines), func(name string) bool {
			return isIdentityHeader(name) || v.h.isClaimHeader(name) || isOneOf(name, checkedHeaders)
		}), ", "))
	}
	if hasQueryToken(r.URL.RawQuery) {
		r.URL.RawQuery = strings.Join(slices.DeleteFunc(strings.Split(r.URL.RawQuery, "&"), isTokenParameter), "&")
		r.RequestURI = r.URL.RequestURI()
	}
}

func (v *visit) withholds(name string) bool {
	switch name {
	case "Authorization", dpopHeader, "Origin", subjectHeader, issuerHeader, clientIDHeader, scopesHeader:
		return true
	}
	// A second handler leaves the other X-Auth-* that the first one set.
	return v.h.isClaimHeader(name) || isIdentityHeader(name) && !v.client.scrubbed ||
		strings.ContainsAny(name, "_.") && isOneOf(name, checkedHeaders)
}

func hasQueryToken(query string) bool {
	return query != "" && slices.ContainsFunc(strings.Split(query, "&"), isTokenParameter)
}

func isTokenParameter(pair string) bool {
	name, _, _ := strings.Cut(pair, "=")
	name, err := url.QueryUnescape(name)
	return err == nil && name == "access_token"
}
