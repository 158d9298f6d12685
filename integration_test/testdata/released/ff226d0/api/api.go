// Package mcpauth has the exported names of release ff226d0, for apidiff.
//
// A blank field stands for a struct's unexported ones. It can't be compared, which leaves them free to change.
package mcpauth

import (
	"encoding/json"
	"net/http"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap/zapcore"
)

type APIKey struct {
	Name    string
	SHA256  string
	Scopes  []string
	Claims  map[string]json.RawMessage
	Expires string
}

type Claim struct {
	Name   string
	Values []string
}

type DPoP struct {
	Mode  string
	Nonce bool
}

type Handler struct {
	Resource           string
	Issuers            []*Issuer
	APIKeys            []*APIKey
	Scopes             []string
	ScopesSupported    []string
	ScopeImplies       map[string][]string
	Claims             []Claim
	ClaimsLike         []Claim
	Leeway             *caddy.Duration
	AllowOrigins       []string
	Metadata           map[string]json.RawMessage
	ClaimHeaders       map[string]string
	UpstreamToken      *UpstreamToken
	DPoP               *DPoP
	SessionBinding     string
	EndStreamsAtExpiry bool
	Secret             string
	MaxBodySize        int64
	Policy             *Policy
	_                  func()
}

func (*Handler) CaddyModule() caddy.ModuleInfo { panic(0) }

func (h *Handler) Cleanup() error { panic(0) }

func (h *Handler) MarshalLogObject(enc zapcore.ObjectEncoder) error { panic(0) }

func (h *Handler) Provision(ctx caddy.Context) error { panic(0) }

func (h *Handler) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	panic(0)
}

func (h *Handler) UnmarshalCaddyfile(d *caddyfile.Dispenser) error { panic(0) }

type Introspection struct {
	URL    string
	Always bool
	Cache  *caddy.Duration
}

type Issuer struct {
	URL             string
	DiscoveryURL    string
	JWKSURL         string
	JWKSFile        string
	Advertise       string
	Audience        []string
	AudienceClaim   string
	SubjectClaim    string
	SubjectFallback string
	ScopeClaims     []string
	ScopePrefix     string
	Algorithms      []string
	RequireATJWT    bool
	CAFile          string
	JWKSRefresh     caddy.Duration
	JWKSCooldown    caddy.Duration
	JWKSMaxStale    caddy.Duration
	ClientID        string
	ClientSecret    string
	Introspection   *Introspection
}

type MetadataHandler struct {
	_ func()
}

func (*MetadataHandler) CaddyModule() caddy.ModuleInfo { panic(0) }

func (m *MetadataHandler) Provision(ctx caddy.Context) error { panic(0) }

func (m *MetadataHandler) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	panic(0)
}

func (*MetadataHandler) UnmarshalCaddyfile(d *caddyfile.Dispenser) error { panic(0) }

type Policy struct {
	Tools      []*Rule
	Prompts    []*Rule
	Resources  []*Rule
	Methods    []*Rule
	Default    string
	List       string
	ReportOnly bool
}

type Rule struct {
	Pattern    string
	Public     bool
	Allow      bool
	Deny       bool
	Scopes     []string
	Claims     []Claim
	ClaimsLike []Claim
	MatchRaw   caddy.ModuleMap
}

type UpstreamToken struct {
	Mode     string
	Audience string
	Resource string
	Scopes   []string
}
