// Package login has the exported names of release ff226d0, for apidiff.
//
// A blank field stands for a struct's unexported ones. It can't be compared, which leaves them free to change.
package login

import (
	"net/http"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap/zapcore"
)

type Allow struct {
	Anyone   bool
	Claim    string
	Patterns []string
}

type Handler struct {
	Issuer              string
	Name                string
	Provider            *Provider
	Allow               []Allow
	Scopes              []Scope
	Claims              []string
	Resources           []Resource
	RedirectURIs        []string
	AccessTokenLifetime caddy.Duration
	MaxAge              caddy.Duration
	MaxIdle             caddy.Duration
	RefreshGrace        *caddy.Duration
	Recheck             *caddy.Duration
	Secret              string
	_                   func()
}

func (*Handler) CaddyModule() caddy.ModuleInfo { panic(0) }

func (h *Handler) MarshalLogObject(enc zapcore.ObjectEncoder) error { panic(0) }

func (h *Handler) Provision(ctx caddy.Context) error { panic(0) }

func (h *Handler) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	panic(0)
}

func (h *Handler) UnmarshalCaddyfile(d *caddyfile.Dispenser) error { panic(0) }

type Provider struct {
	Type         string
	URL          string
	ClientID     string
	ClientSecret string
	Scopes       []string
	Params       map[string]string
	SubjectClaim string
	TrustEmail   bool
	DiscoveryURL string
	CAFile       string
}

type Resource struct {
	URL    string
	Scopes []string
}

type Scope struct {
	Name     string
	Claim    string
	Patterns []string
}
