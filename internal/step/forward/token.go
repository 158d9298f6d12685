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

// Exchange says which token to ask the issuer for (RFC 8693).
type Exchange struct {
	Target  issuer.ExchangeTarget
	Clients map[string]*issuer.Client // by issuer
}

// Token is what the upstream gets in Authorization. The zero Token is none.
type Token struct {
	Forwarded bool // it is the client's own

	clientCredential credential.Credential
	exchangedToken   string
	exchangeClient   *issuer.Client
	exchangeTarget   *issuer.ExchangeTarget
	providerUser     *identity.Identity // whose token at the provider it is
}

// TokenFor may call the caller's issuer. The holder of an API key brings the upstream no token, in any mode.
func (f *Forwarder) TokenFor(r *http.Request, sent credential.Credential, caller *identity.Identity) (Token, *refusal.Refusal) {
	if caller.HasAPIKey() {
		return Token{}, nil
	}
	if caller != nil && (caller.ProviderToken != "" || f.Exchange != nil) && isTraceRequest(r) {
		return Token{}, traceRefused.With("", "TRACE or TRACK")
	}
	if caller != nil && caller.ProviderToken != "" {
		return Token{providerUser: caller}, nil
	}
	if caller == nil || f.Exchange == nil {
		return Token{Forwarded: caller != nil && f.ForwardToken, clientCredential: sent}, nil
	}
	source := f.Exchange.Clients[caller.Issuer]
	switch exchanged, err := source.Exchange(r.Context(), sent.Token, sent.Digest, caller.Expiry, f.Exchange.Target); {
	case err == nil:
		return Token{clientCredential: sent, exchangedToken: exchanged, exchangeClient: source, exchangeTarget: &f.Exchange.Target}, nil
	case !errors.Is(err, issuer.ErrExchangeRefused):
		return Token{}, tokencheck.RefusalForIssuerError(exchangeFailed, err)
	case time.Now().After(caller.Expiry):
		// The issuer grants no leeway, and only a 401 makes the client refresh.
		return Token{}, tokencheck.Expired.WithError(err)
	default:
		return Token{}, exchangeRefused.WithError(err)
	}
}

// isTraceRequest reports whether a server may answer r with r's own headers (RFC 9110 section 9.3.8), which would give the
// client a token that is only for the upstream. Some frameworks take the method from a header, and IIS also has TRACK.
func isTraceRequest(r *http.Request) bool {
	isEcho := func(method string) bool {
		return strings.EqualFold(method, http.MethodTrace) || strings.EqualFold(method, "TRACK")
	}
	for _, name := range [...]string{"X-Http-Method-Override", "X-Http-Method", "X-Method-Override"} {
		if slices.ContainsFunc(message.SplitHeaderList(r.Header[name]), isEcho) {
			return true
		}
	}
	return isEcho(r.Method)
}

// HandleUpstream401 is told that the upstream did not take the token. It returns the cause, if that is at a sibling's provider.
func (t *Token) HandleUpstream401(ctx context.Context) *refusal.Refusal {
	if t.exchangeClient != nil {
		t.exchangeClient.ForgetExchange(t.clientCredential.Digest, *t.exchangeTarget)
	}
	if t.providerUser != nil {
		return t.providerUser.Verifier.(localissuer.Issuer).HandleUpstream401(ctx, t.providerUser)
	}
	return nil
}

// Stages describes TokenFor for explain.
func (f *Forwarder) Stages(caller *identity.Identity) []refusal.Stage {
	if f.Exchange == nil || caller.HasAPIKey() {
		return nil
	}
	return []refusal.Stage{refusal.NewStage("exchange", "a token for the upstream", "a token", exchangeRefused, exchangeFailed, tokencheck.CredentialsRefused, tokencheck.IssuerBusy)}
}
