package provider

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/go-json-experiment/json/jsontext"
	"golang.org/x/oauth2"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/issuer"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/token"
)

// GoogleIssuer is the issuer of provider google.
const GoogleIssuer = "https://accounts.google.com"

// leeway allows for the provider's clock.
const leeway = time.Minute

type openID struct {
	app    App
	url    string
	remote *issuer.Issuer
	client *http.Client
}

// NewOpenID returns the provider whose metadata and keys remote keeps.
func NewOpenID(app App, issuerURL string, remote *issuer.Issuer) Provider {
	return &openID{app, issuerURL, remote, wrapClient(remote.HTTPClient())}
}

func (p *openID) flow() (*codeFlow, *issuer.Metadata, error) {
	m, err := p.remote.Metadata()
	if err != nil {
		return nil, nil, err
	}
	f := &codeFlow{App: &p.app, client: p.client, scopes: []string{"openid"}}
	var badLogin, badToken error
	f.endpoint.AuthURL, badLogin = m.Endpoint("authorization_endpoint", m.AuthorizationEndpoint)
	f.endpoint.TokenURL, badToken = m.Endpoint("token_endpoint", m.TokenEndpoint)
	if f.endpoint.AuthStyle = oauth2.AuthStyleInHeader; p.app.Secret == "" || issuer.WantsSecretInForm(m.TokenAuthMethods) {
		f.endpoint.AuthStyle = oauth2.AuthStyleInParams
	}
	for _, scope := range [...]string{"email", "profile", "offline_access"} {
		// Cognito refuses offline_access, and does not list it.
		if slices.Contains(m.Scopes, scope) || m.Scopes == nil && scope != "offline_access" {
			f.scopes = append(f.scopes, scope)
		}
	}
	f.scopes = token.Union(f.scopes, p.app.Scopes)
	return f, m, cmp.Or(badLogin, badToken)
}

func (p *openID) Scopes() []string {
	if f, _, err := p.flow(); err == nil {
		return f.scopes
	}
	return token.Union([]string{"openid", "email", "profile"}, p.app.Scopes)
}

func (p *openID) LoginURL(attempt Attempt) (string, error) {
	f, _, err := p.flow()
	if err != nil {
		return "", err
	}
	params := map[string]string{"nonce": attempt.Nonce}
	// OpenID Connect wants prompt=consent with offline_access. Entra does not, and where only an admin may consent, it would stop every user.
	isEntra := strings.HasSuffix(strings.TrimSuffix(p.url, "/"), "/v2.0")
	if p.url == GoogleIssuer {
		params["access_type"], params["prompt"] = "offline", "consent"
	} else if slices.Contains(f.scopes, "offline_access") && !isEntra {
		params["prompt"] = "consent"
	}
	return f.loginURL(attempt, params), nil
}

func (p *openID) SignIn(ctx context.Context, attempt Attempt, callback *oauth.Params) (account Account, err error) {
	f, m, err := p.flow()
	if err != nil {
		return account, err
	}
	var idToken string
	if account.Credential, idToken, err = f.redeem(ctx, p.url, attempt, callback); err != nil {
		return account, err
	}
	claims, err := p.checkIDToken(ctx, idToken, attempt.Nonce)
	if err != nil {
		return account, err
	}
	err = p.describe(ctx, m, &account, claims, nil)
	return account, err
}

func (p *openID) Recheck(ctx context.Context, account *Account) error {
	f, m, err := p.flow()
	if err != nil {
		return err
	}
	idToken, err := f.renew(ctx, &account.Credential)
	if err != nil {
		return err
	}
	// Without a new ID token, what only the first one said still counts. What userinfo said, it must say again.
	claims := maps.Clone(account.Claims)
	stale := account.Asked
	if idToken != "" {
		stale = nil
		if claims, err = p.checkIDToken(ctx, idToken, ""); err != nil {
			return err
		}
		if claims.text("sub") != account.Claims.text("sub") {
			return fmt.Errorf("%w: the new ID token is another user's", ErrRefused)
		}
	}
	return p.describe(ctx, m, account, claims, stale)
}

func (*openID) Outdated(*Account) bool { return false }

// describe adds userinfo to an ID token's claims, which at some providers are few. Those that are stale go, unless it repeats them.
func (p *openID) describe(ctx context.Context, m *issuer.Metadata, account *Account, claims Claims, stale []string) error {
	info, err := p.userinfo(ctx, m, account)
	if err != nil {
		return err
	}
	if info != nil && info.text("sub") != claims.text("sub") {
		return fmt.Errorf("%w: userinfo's sub is not the ID token's", ErrBadAnswer)
	}
	claims.merge(info)
	maps.DeleteFunc(claims, func(name string, _ jsontext.Value) bool {
		return name != "sub" && info[name] == nil && slices.Contains(stale, name)
	})
	return p.app.identify(account, claims, slices.Sorted(maps.Keys(info)))
}

// userinfo returns nil where there is none to be had.
func (p *openID) userinfo(ctx context.Context, m *issuer.Metadata, account *Account) (Claims, error) {
	if m.UserinfoEndpoint == "" {
		return nil, nil
	}
	address, err := m.Endpoint("userinfo_endpoint", m.UserinfoEndpoint)
	if err != nil {
		return nil, err
	}
	r, err := get(ctx, p.client, address, account.Credential.AccessToken)
	switch workedBefore := len(account.Asked) > 0; {
	case err != nil:
		return nil, err
	// Some providers refresh a disabled user's token. A 401 without RFC 6750's error may be a gateway's.
	case r.status == http.StatusUnauthorized && workedBefore && strings.Contains(r.header.Get("WWW-Authenticate")+string(r.body), "invalid_token"):
		return nil, fmt.Errorf("%w: userinfo answered 401 to a new token", ErrRefused)
	case (r.status == http.StatusUnauthorized || r.status == http.StatusForbidden) && !workedBefore && len(p.app.Scopes) > 0:
		return nil, nil // a token for an API of the operator's may be no good there, as at Entra
	case r.status != http.StatusOK:
		return nil, fmt.Errorf("userinfo answered %d", r.status)
	}
	members, err := token.ParseClaims(r.body)
	if err != nil {
		return nil, fmt.Errorf("%w: userinfo %w", ErrBadAnswer, err)
	}
	return claimsOf(members), nil
}

// checkIDToken follows OpenID Connect Core section 3.1.3.7. A refreshed one needs no nonce.
func (p *openID) checkIDToken(ctx context.Context, raw, nonce string) (Claims, error) {
	bad := func(format string, args ...any) error {
		return fmt.Errorf("%w: the ID token "+format, append([]any{ErrBadAnswer}, args...)...)
	}
	t, err := token.Parse(raw)
	if err != nil {
		return nil, bad("is missing, or is no signed JWT")
	}
	iss, azp := t.Claims.Text("iss"), t.Claims.Text("azp")
	expiry, _ := t.Claims.Time("exp") // one that is no number has passed
	start, badStart := t.Claims.Time("nbf")
	switch {
	case !slices.Contains(token.Algorithms, t.Algorithm) || t.Critical() != nil:
		return nil, bad("has the algorithm %.20q, or crit; give the app an asymmetric signing key", t.Algorithm)
	case iss != p.url && (p.url != GoogleIssuer || "https://"+iss != p.url):
		return nil, bad("has the iss %.200q", iss)
	case !t.Claims.Has("aud", []string{p.app.ID}), azp != "" && azp != p.app.ID:
		return nil, bad("is for another app")
	case time.Since(expiry) > leeway, badStart != nil, time.Until(start) > leeway:
		return nil, bad("has expired or is not valid yet; check both clocks")
	case nonce != "" && t.Claims.Text("nonce") != nonce:
		return nil, bad("has another nonce")
	case t.Claims.Text("sub") == "":
		return nil, bad("has no sub")
	}
	if _, err = p.remote.Verify(ctx, t); errors.Is(err, issuer.ErrBadSignature) || errors.Is(err, issuer.ErrUnknownKey) {
		return nil, bad("is not signed by the provider: %v", err)
	}
	return claimsOf(t.Claims), err
}
