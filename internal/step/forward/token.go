package forward

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/identity"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/localissuer"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/message"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/issuer"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/credential"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/tokencheck"
)

// Exchange configures upstream_token exchange, which trades the client's access token for one that
// is meant for the upstream (RFC 8693).
type Exchange struct {
	// Target is the audience, resource and scopes to request.
	Target issuer.ExchangeTarget
	// Clients maps the URL of each of the block's issuers to the client that calls it.
	Clients map[string]*issuer.Client
}

// Token is the token that the upstream gets in its Authorization header, with what is needed to
// react if the upstream rejects it. The zero Token means that the upstream gets none.
type Token struct {
	// Forwarded is true if the upstream gets the client's own token.
	Forwarded bool

	// clientCredential is what the client sent.
	clientCredential credential.Credential

	// These fields are set under upstream_token exchange. exchangeClient has exchangedToken in its
	// cache, under the client's token and exchangeTarget.
	exchangedToken string
	exchangeClient *issuer.Client
	exchangeTarget *issuer.ExchangeTarget

	// providerUser is set under upstream_token provider. The upstream gets its ProviderToken.
	providerUser *identity.Identity
}

// TokenFor returns the token that the upstream gets for this request, as upstream_token selects it.
// Under exchange it may call the caller's issuer. An anonymous caller, and a caller with an API
// key, bring the upstream no token in any mode.
//
// It refuses a TRACE request if the upstream would get a token that the client does not have,
// because the response could reveal that token.
func (f *Forwarder) TokenFor(r *http.Request, cred credential.Credential, caller *identity.Identity) (Token, *refusal.Refusal) {
	if caller == nil || caller.HasAPIKey() {
		return Token{}, nil
	}

	hasProviderToken := caller.ProviderToken != ""
	if !hasProviderToken && f.Exchange == nil {
		return Token{Forwarded: f.ForwardToken, clientCredential: cred}, nil
	}

	if isTraceRequest(r) {
		return Token{}, traceRefused.With("", "TRACE or TRACK")
	}
	if hasProviderToken {
		return Token{providerUser: caller}, nil
	}
	return f.exchangeToken(r.Context(), cred, caller)
}

// exchangeToken trades the client's access token for the upstream's, at the caller's own issuer. It
// returns a refusal if the issuer refuses the exchange or can't be reached.
func (f *Forwarder) exchangeToken(ctx context.Context, cred credential.Credential, caller *identity.Identity) (Token, *refusal.Refusal) {
	client := f.Exchange.Clients[caller.Issuer]
	exchanged, err := client.Exchange(ctx, cred.Token, cred.Digest, caller.Expiry, f.Exchange.Target)
	if err == nil {
		return Token{
			clientCredential: cred,
			exchangedToken:   exchanged,
			exchangeClient:   client,
			exchangeTarget:   &f.Exchange.Target,
		}, nil
	}

	if !errors.Is(err, issuer.ErrExchangeRefused) {
		return Token{}, tokencheck.RefusalForIssuerError(exchangeFailed, err)
	}
	// The block accepts an expired token within its leeway, but the issuer does not. Report that
	// as an expiry, because only a 401 makes the client refresh its token.
	if time.Now().After(caller.Expiry) {
		return Token{}, tokencheck.Expired.WithError(err)
	}
	return Token{}, exchangeRefused.WithError(err)
}

// isTraceRequest reports whether a server may respond to r by echoing r's headers, as it does for
// TRACE (RFC 9110 section 9.3.8). IIS does the same for TRACK, and some frameworks take the method
// from an override header.
func isTraceRequest(r *http.Request) bool {
	isTrace := func(method string) bool {
		return strings.EqualFold(method, http.MethodTrace) || strings.EqualFold(method, "TRACK")
	}
	for _, name := range [...]string{"X-Http-Method-Override", "X-Http-Method", "X-Method-Override"} {
		if slices.ContainsFunc(message.SplitHeaderList(r.Header[name]), isTrace) {
			return true
		}
	}
	return isTrace(r.Method)
}

// HandleUpstream401 reacts to the upstream's rejection of this token. An exchanged token is dropped
// from the cache, unless it was obtained only just now. For a token from the identity provider, it
// asks the local issuer, and returns a refusal if that finds a cause such as a revoked token.
// Otherwise it returns nil.
func (t *Token) HandleUpstream401(ctx context.Context) *refusal.Refusal {
	if t.exchangeClient != nil {
		t.exchangeClient.ForgetExchange(t.clientCredential.Digest, *t.exchangeTarget)
	}
	if t.providerUser != nil {
		localIssuer := t.providerUser.Verifier.(localissuer.Issuer)
		return localIssuer.HandleUpstream401(ctx, t.providerUser)
	}
	return nil
}

// Stages describes TokenFor for the explain command. It returns a stage only if the caller's token
// is exchanged.
func (f *Forwarder) Stages(caller *identity.Identity) []refusal.Stage {
	if f.Exchange == nil || caller.HasAPIKey() {
		return nil
	}
	return []refusal.Stage{
		refusal.NewStage("exchange", "a token for the upstream", "a token",
			exchangeRefused, exchangeFailed, tokencheck.CredentialsRefused, tokencheck.IssuerBusy),
	}
}
