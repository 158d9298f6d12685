package browser

import (
	"bytes"
	"net/http"
	"net/textproto"
	"slices"
	"strings"
	"time"

	"github.com/go-json-experiment/json"

	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/grant"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/provider"
	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/seal"
)

// Bounds on a flow. Browsers drop a cookie of over 4,096 bytes, and Caddy takes 16 KiB of headers.
const (
	flowLifetime       = 10 * time.Minute
	maxStateSize       = 2048
	maxCookieValueSize = 4000
	maxCookies         = 12
	maxTotalCookieSize = 8 << 10
)

const (
	cookiePrefix = "mcp_login_"
	hostPrefix   = "__Host-"
)

// flow is one way through consent and the provider. The server keeps nothing of it: until the user approves, the form
// has the request, and the cookie only shows which browser got that form. After that the cookie has it all.
type flow struct {
	ID            string             `json:"i"`
	Expiry        int64              `json:"e"`
	ProviderState string             `json:"a,omitempty"` // the provider's state
	Request       *grant.AuthRequest `json:"r,omitempty"`

	clientState string // the client's
}

// seal puts the client's state after the JSON, where it needs no escapes and may be any bytes.
func (f *flow) seal(sealer *seal.Sealer, kind seal.Kind) string {
	return sealer.SealBytes(kind, append(append(seal.Encode(f), '\n'), f.clientState...))
}

func openFlow(sealer *seal.Sealer, kind seal.Kind, text string) *flow {
	data, ok := sealer.OpenBytes(kind, text)
	data, state, _ := bytes.Cut(data, []byte("\n"))
	f := &flow{clientState: string(state)}
	if !ok || json.Unmarshal(data, f) != nil || time.Now().Unix() >= f.Expiry {
		return nil
	}
	return f
}

// attempt derives the values that only this server may know, so that the cookie need not hold them.
func (f *flow) attempt(sealer *seal.Sealer) provider.Attempt {
	return provider.Attempt{State: f.ProviderState, Nonce: sealer.Derive("nonce", f.ID+f.ProviderState), CodeVerifier: sealer.Derive("verifier", f.ID+f.ProviderState)}
}

func (e *Endpoints) expiredCookie(id string) *http.Cookie {
	c := &http.Cookie{Name: cookiePrefix + id, Path: "/", HttpOnly: true, SameSite: http.SameSiteLaxMode, MaxAge: -1}
	if e.URL.Scheme == "https" {
		c.Name, c.Secure = hostPrefix+c.Name, true
	}
	return c
}

// flowCookie is one of a browser's cookies, with its flow if that is this issuer's and goes on.
type flowCookie struct {
	id   string
	size int
	*flow
}

func (e *Endpoints) flowCookies(r *http.Request, sealer *seal.Sealer) (all []flowCookie) {
	for _, c := range r.Cookies() {
		if id, ok := strings.CutPrefix(c.Name, e.expiredCookie("").Name); ok {
			f := openFlow(sealer, seal.Cookie, c.Value)
			if f != nil && f.ID != id {
				f = nil
			}
			all = append(all, flowCookie{id, len(c.Name) + len(c.Value), f})
		}
	}
	return all
}

func (e *Endpoints) findFlow(r *http.Request, sealer *seal.Sealer, is func(*flow) bool) *flow {
	for _, h := range e.flowCookies(r, sealer) {
		if h.flow != nil && is(h.flow) {
			return h.flow
		}
	}
	return nil
}

// setFlowCookie drops other flows' cookies if there are too many: first those that no user has approved, and the oldest of them.
func (e *Endpoints) setFlowCookie(w http.ResponseWriter, r *http.Request, sealer *seal.Sealer, f *flow) {
	c := e.expiredCookie(f.ID)
	c.Value, c.MaxAge = f.seal(sealer, seal.Cookie), int(flowLifetime/time.Second)
	http.SetCookie(w, c)

	others := slices.DeleteFunc(e.flowCookies(r, sealer), func(h flowCookie) bool { return h.id == f.ID })
	slices.Reverse(others) // browsers send the oldest first
	slices.SortStableFunc(others, func(x, y flowCookie) int { return y.priority() - x.priority() })
	size := len(c.Name) + len(c.Value)
	for i, other := range others {
		if size += other.size; i+1 >= maxCookies || size > maxTotalCookieSize {
			http.SetCookie(w, e.expiredCookie(other.id))
		}
	}
}

func (h flowCookie) priority() int {
	switch {
	case h.flow == nil:
		return 0
	case h.ProviderState == "":
		return 1
	}
	return 2
}

// RemoveCookies takes the flows' cookies off a request that is for another handler, and leaves the others as they were written.
func RemoveCookies(header http.Header) {
	lines := header["Cookie"]
	if !slices.ContainsFunc(lines, func(line string) bool { return strings.Contains(line, cookiePrefix) }) {
		return
	}
	kept := slices.DeleteFunc(strings.Split(strings.Join(lines, "; "), ";"), func(pair string) bool {
		return strings.HasPrefix(strings.TrimPrefix(textproto.TrimString(pair), hostPrefix), cookiePrefix)
	})
	if header.Del("Cookie"); len(kept) > 0 {
		header.Set("Cookie", textproto.TrimString(strings.Join(kept, ";")))
	}
}
