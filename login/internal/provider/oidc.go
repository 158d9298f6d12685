package provider

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/issuer"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
)

// GoogleIssuer is the issuer of provider google.
const GoogleIssuer = "https://accounts.google.com"

// clockLeeway allows for the provider's clock.
const clockLeeway = time.Minute

var errOtherAudience = fmt.Errorf("%w: the ID token is for another app", ErrBadResponse)

type openID struct {
	app       App
	issuerURL string
	discovery *issuer.Issuer
}

// NewOpenID returns the provider whose metadata and keys remote keeps.
func NewOpenID(app App, issuerURL string, remote *issuer.Issuer) Provider {
	return &openID{app, issuerURL, remote}
}

func (p *openID) newCodeFlow() (*codeFlow, *issuer.Metadata, error) {
	m, err := p.discovery.Metadata()
	if err != nil {
		return nil, nil, err
	}
	f := &codeFlow{App: &p.app, client: p.discovery.HTTPClient(), scopes: p.scopesToRequest(m), issuer: p.issuerURL, sendsIssuer: m.IssParameter}
	var badLogin, badToken error
	f.authURL, badLogin = m.Endpoint("authorization_endpoint", m.AuthorizationEndpoint)
	f.tokenURL, badToken = m.Endpoint("token_endpoint", m.TokenEndpoint)
	if p.app.AuthMethod != "" {
		f.secretInForm = p.app.AuthMethod == "client_secret_post"
	} else {
		f.secretInForm = p.app.Secret == "" || issuer.WantsSecretInForm(m.TokenAuthMethods)
	}
	return f, m, cmp.Or(badLogin, badToken)
}

// scopesToRequest returns the scopes to request. It adds only those that the provider lists, since Cognito refuses offline_access.
func (p *openID) scopesToRequest(m *issuer.Metadata) []string {
	scopes := []string{"openid"}
	for _, scope := range [...]string{"email", "profile"} {
		if m.Scopes == nil || slices.Contains(m.Scopes, scope) {
			scopes = append(scopes, scope)
		}
	}
	if slices.Contains(m.Scopes, "offline_access") && !p.app.NoOfflineAccess {
		scopes = append(scopes, "offline_access")
	}
	return token.UnionScopes(scopes, p.app.Scopes)
}

func (p *openID) Scopes() []string {
	m, err := p.discovery.Metadata()
	if err != nil {
		m = new(issuer.Metadata) // The consent page still shows. LoginURL reports the error.
	}
	return p.scopesToRequest(m)
}

func (p *openID) LoginURL(attempt Attempt) (string, error) {
	f, _, err := p.newCodeFlow()
	if err != nil {
		return "", err
	}
	params := map[string]string{"nonce": attempt.Nonce}
	// OpenID Connect wants prompt=consent with offline_access. Entra does not, and where only an admin may consent, it would stop every user.
	isEntra := strings.HasSuffix(strings.TrimSuffix(p.issuerURL, "/"), "/v2.0")
	if p.issuerURL == GoogleIssuer && !p.app.NoOfflineAccess {
		params["access_type"], params["prompt"] = "offline", "consent"
	} else if slices.Contains(f.scopes, "offline_access") && !isEntra {
		params["prompt"] = "consent"
	}
	return f.loginURL(attempt, params), nil
}

func (p *openID) SignIn(ctx context.Context, attempt Attempt, callback *oauth.Params) (account Account, err error) {
	f, m, err := p.newCodeFlow()
	if err != nil {
		return account, err
	}
	var idToken string
	account.Credential, idToken, err = f.redeemCode(ctx, attempt, callback)
	if err != nil {
		return account, err
	}
	claims, err := p.verifyIDToken(ctx, idToken, attempt.Nonce)
	if err != nil {
		return account, err
	}
	err = p.updateAccount(ctx, m, &account, claims)
	return account, err
}

func (p *openID) Recheck(ctx context.Context, account *Account, keepAccessToken bool) error {
	f, m, err := p.newCodeFlow()
	if err != nil {
		return err
	}
	userinfoWorks := len(account.Queried) > 0
	if keepAccessToken && userinfoWorks && time.Now().Before(account.Credential.RenewAt) {
		// If userinfo refuses the token, it is of no use to an upstream either, and a refresh decides.
		err := p.updateAccount(ctx, m, account, nil)
		if !errors.Is(err, ErrInvalidGrant) && !errors.Is(err, ErrUnclearResponse) {
			return err
		}
	}
	idToken, err := f.refresh(ctx, &account.Credential)
	if err != nil {
		return err
	}
	if idToken == "" {
		return p.updateAccount(ctx, m, account, nil)
	}
	claims, err := p.verifyIDToken(ctx, idToken, "")
	if errors.Is(err, errOtherAudience) && account.Credential.ClientID != p.app.ID {
		// Gitea refreshes the grant of the operator's previous app, which is of no use to this one.
		return fmt.Errorf("%w: it was given to the previous client_id", ErrInvalidGrant)
	}
	if err != nil {
		return err
	}
	if claims.text("sub") != account.Claims.text("sub") {
		return fmt.Errorf("%w: the new ID token is another user's", ErrInvalidGrant)
	}
	return p.updateAccount(ctx, m, account, claims)
}

func (*openID) Outdated(*Account) bool { return false }

// updateAccount gives the account the claims of an ID token and of userinfo. Without a new ID token, idClaims is
// nil. The claims that only the earlier ID token had are then kept, and userinfo must repeat all others.
func (p *openID) updateAccount(ctx context.Context, m *issuer.Metadata, account *Account, idClaims Claims) error {
	info, err := p.fetchUserinfo(ctx, m, account)
	if err != nil {
		return err
	}
	claims := idClaims
	if idClaims == nil {
		claims = maps.Clone(account.Claims)
	}
	if info != nil && info.text("sub") != claims.text("sub") {
		return fmt.Errorf("%w: userinfo's sub is not the ID token's", ErrBadResponse)
	}
	claims.merge(info)
	if idClaims == nil {
		maps.DeleteFunc(claims, func(name string, _ jsontext.Value) bool {
			return name != "sub" && info[name] == nil && slices.Contains(account.Queried, name)
		})
	}
	if err := p.app.setClaims(account, claims, slices.Sorted(maps.Keys(info))); err != nil {
		return err
	}
	account.IDTokenIsOld = idClaims == nil
	if idClaims != nil {
		account.IDTokenTime = time.Now()
	}
	return nil
}

// verifyIDToken follows OpenID Connect Core section 3.1.3.7. A refreshed one needs no nonce.
func (p *openID) verifyIDToken(ctx context.Context, raw, nonce string) (Claims, error) {
	bad := func(format string, args ...any) error {
		return fmt.Errorf("%w: the ID token "+format, append([]any{ErrBadResponse}, args...)...)
	}
	t, err := token.Parse(raw)
	if err != nil {
		return nil, bad("is missing, or is no signed JWT")
	}
	iss, azp := t.Claims.FirstString("iss"), t.Claims.FirstString("azp")
	expiry, _ := t.Claims.Time("exp") // one that is no number has passed
	start, badStart := t.Claims.Time("nbf")
	switch {
	case !slices.Contains(token.Algorithms, t.Algorithm):
		return nil, bad("has the algorithm %.20q; give the app an asymmetric signing key at the provider", t.Algorithm)
	case t.Critical() != nil:
		return nil, bad("has a crit header, whose extensions are not supported")
	case iss != p.issuerURL && (p.issuerURL != GoogleIssuer || "https://"+iss != p.issuerURL):
		return nil, bad("has the iss %.200q", iss)
	case !t.Claims.Has("aud", []string{p.app.ID}), azp != "" && azp != p.app.ID:
		return nil, errOtherAudience
	case azp == "" && t.Claims.HasFunc("aud", func(audience string) bool { return audience != p.app.ID }):
		return nil, bad("has several audiences, and no azp that names this app")
	case time.Since(expiry) > clockLeeway, badStart != nil, time.Until(start) > clockLeeway:
		return nil, bad("has expired or is not valid yet; check both clocks")
	case nonce != "" && t.Claims.FirstString("nonce") != nonce:
		return nil, bad("has another nonce")
	case t.Claims.FirstString("sub") == "":
		return nil, bad("has no sub")
	}
	if _, err = p.discovery.Verify(ctx, t); errors.Is(err, issuer.ErrBadSignature) || errors.Is(err, issuer.ErrUnknownKey) {
		return nil, bad("is not signed by the provider: %v", err)
	}
	return userClaims(t.Claims), err
}
