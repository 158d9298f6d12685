package mcpauth

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/issuer"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/policy"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/token"
)

// tokenCacheBytes bounds each handler's cache of verified tokens.
const tokenCacheBytes = 64 << 20

// verifier turns tokens into identities for one handler. A reload makes a new
// one, so nothing that it remembers was judged by other rules.
type verifier struct {
	h       *Handler
	issuers map[string]*Issuer
	opaque  *Issuer // the one that takes opaque tokens, if any
	leeway  time.Duration
	implied map[string][]string
	claims  []policy.Claim
	cache   *otter.Cache[token.Digest, *identity]
}

func newVerifier(h *Handler) *verifier {
	vf := &verifier{
		h:       h,
		issuers: map[string]*Issuer{},
		leeway:  durationOr(h.Leeway, defaultLeeway),
		implied: closure(h.ScopeImplies),
		claims:  policyClaims(h.Claims),
	}
	for _, iss := range h.Issuers {
		if vf.issuers[iss.URL] = iss; iss.Introspection != nil {
			vf.opaque = iss
		}
	}
	// Expiry here only frees memory. holds decides whether an entry counts.
	vf.cache = otter.Must(&otter.Options[token.Digest, *identity]{
		MaximumWeight: tokenCacheBytes,
		// The cache's upkeep takes less time than starting a goroutine for it.
		Executor: func(upkeep func()) { upkeep() },
		Weigher:  func(_ token.Digest, who *identity) uint32 { return who.size },
		ExpiryCalculator: otter.ExpiryWritingFunc(func(e otter.Entry[token.Digest, *identity]) time.Duration {
			return min(max(time.Until(e.Value.until), 1), 24*time.Hour)
		}),
	})
	return vf
}

func (vf *verifier) verify(ctx context.Context, c credential) (*identity, *refusal) {
	if who, ok := vf.cache.GetIfPresent(c.digest); ok && who.holds(time.Now()) {
		vf.h.audit.cacheHits.Inc()
		return who, nil
	}
	vf.h.audit.cacheMisses.Inc()
	who, no := vf.verifyAfresh(ctx, c)
	if no == nil {
		vf.cache.Set(c.digest, who)
	}
	return who, no
}

// holds reports whether a full check would give this identity now.
func (who *identity) holds(now time.Time) bool {
	return !now.Before(who.from) && now.Before(who.until) && (who.keys == nil || who.keys == who.issuer.remote.Keys())
}

func (vf *verifier) verifyAfresh(ctx context.Context, c credential) (*identity, *refusal) {
	if slip := token.Slip(c.token); slip != "" {
		return nil, malformedToken.with("Bearer, and then an access token", slip).withRemedy("repair the header where the client is configured, or remove it so that the client logs in")
	}
	t, err := token.Parse(c.token)
	switch opaque, encrypted := errors.Is(err, token.ErrOpaque), errors.Is(err, token.ErrEncrypted); {
	case err == nil:
		return vf.verifyJWT(ctx, c, t)
	case !opaque && !encrypted, !token.Presentable(c.token):
		return nil, malformedToken.because(err)
	case vf.opaque != nil:
		return vf.verifyOpaque(ctx, c)
	case encrypted:
		return nil, encryptedToken.with("a signed JWT", err.Error())
	}
	return nil, opaqueToken.with("a signed JWT", err.Error())
}

func (vf *verifier) verifyJWT(ctx context.Context, c credential, t *token.JWT) (*identity, *refusal) {
	// The unverified iss only picks among the configured issuers.
	iss := vf.issuers[t.Claims.Text("iss")]
	if iss == nil {
		return nil, vf.unknownIssuer(t.Claims)
	}
	if no := iss.checkHeader(t); no != nil {
		return nil, no
	}
	// Time comes before the keys: an expired token is no reason to wait for a fetch, and needs a 401 even in an outage.
	who := &identity{issuer: iss, Caller: policy.Caller{Claims: t.Claims}}
	if no := vf.checkTime(who); no != nil {
		return nil, no
	}
	if no := who.checkSignature(ctx, t); no != nil {
		return nil, no
	}
	if no := vf.identify(who, t.Type, len(c.token)); no != nil {
		return nil, no
	}
	if iss.Introspection != nil && iss.Introspection.Always {
		found, no := iss.introspect(ctx, c, true)
		if no != nil {
			return nil, no
		}
		who.endBy(found.Until)
	}
	return who, nil
}

func (vf *verifier) verifyOpaque(ctx context.Context, c credential) (*identity, *refusal) {
	if token.IsMarkedAsRefresh(c.token) {
		return nil, notAccessToken.with("an access token", "a refresh token, by its prefix")
	}
	found, no := vf.opaque.introspect(ctx, c, false)
	if no != nil {
		return nil, no
	}
	if named := found.Claims.Get("iss"); !named.Absent() && found.Claims.Text("iss") != vf.opaque.URL {
		return nil, unknownIssuer.with(vf.opaque.URL, named.String())
	}
	who := &identity{issuer: vf.opaque, Caller: policy.Caller{Claims: found.Claims}}
	if no := vf.checkTime(who); no != nil {
		return nil, no
	}
	if no := vf.identify(who, "", found.Size); no != nil {
		return nil, no
	}
	who.endBy(found.Until)
	return who, nil
}

func (vf *verifier) issuerURLs() string {
	var urls []string
	for _, iss := range vf.h.Issuers {
		urls = append(urls, iss.URL)
	}
	return strings.Join(urls, " ")
}

func (vf *verifier) unknownIssuer(claims token.Claims) *refusal {
	named := claims.Text("iss")
	no := unknownIssuer.with(vf.issuerURLs(), cmp.Or(named, "no iss"))
	if vf.issuers[named+"/"] != nil || vf.issuers[strings.TrimSuffix(named, "/")] != nil {
		no.remedy = "the two differ by a final slash; write issuer exactly as the token does"
	}
	return no
}

func (i *Issuer) checkHeader(t *token.JWT) *refusal {
	switch {
	case !slices.Contains(i.algorithms(), t.Algorithm):
		return wrongAlgorithm.with(strings.Join(i.algorithms(), " "), t.Algorithm)
	case t.Critical() != nil:
		return criticalHeader.with("no crit", t.Critical().String())
	case i.RequireATJWT && t.Type != "at+jwt":
		return notATJWT.with("at+jwt", cmp.Or(t.Type, "no typ"))
	}
	return nil
}

func (who *identity) checkSignature(ctx context.Context, t *token.JWT) *refusal {
	var err error
	switch who.keys, err = who.issuer.remote.Verify(ctx, t); {
	case err == nil:
		return nil
	case errors.Is(err, issuer.ErrBadSignature), errors.Is(err, issuer.ErrUnknownKey) && t.KeyID == "":
		return badSignature.with("a signature by one of the issuer's keys", t.Algorithm+" by "+cmp.Or(t.KeyID, "an unnamed key"))
	case errors.Is(err, issuer.ErrUnknownKey):
		return unknownKey.with(strings.Join(who.keys.IDs, " "), t.KeyID)
	case errors.Is(err, issuer.ErrBusy):
		return issuerBusy.because(err)
	case errors.Is(err, issuer.ErrCooldown):
		return keysUnavailable.because(err).withRemedy("lower jwks_cooldown to 30s or less, so that a new key can be waited for")
	}
	// Clients answer a 401 with a login, so an outage must not look like a bad token.
	return keysUnavailable.because(err)
}

func (i *Issuer) introspect(ctx context.Context, c credential, signed bool) (*issuer.Introspection, *refusal) {
	found, err := i.client.Introspect(ctx, c.token, c.digest, signed)
	if err == nil {
		return found, nil
	}
	no := issuerFailure(introspectionFailed, err)
	var code string
	if answer, ok := errors.AsType[*issuer.EndpointError](err); ok {
		code = answer.Code
	}
	switch {
	case errors.Is(err, issuer.ErrInactive):
		no = inactiveToken.because(err)
	case code == "unauthorized_client": // Zitadel's word for a wrong secret
		no = credentialsRefused.because(err)
	}
	if signed && (no.reason == inactiveToken || code == "unsupported_token_type" || code == "invalid_request") {
		no.remedy = "some issuers won't introspect a JWT; if every token fails so, remove `always`"
	}
	return nil, no
}

// issuerFailure says why a call that carried our credentials gave no verdict.
func issuerFailure(otherwise *reason, err error) *refusal {
	if answer, ok := errors.AsType[*issuer.EndpointError](err); ok && answer.RefusesCredentials() {
		return credentialsRefused.because(err)
	}
	if errors.Is(err, issuer.ErrBusy) {
		return issuerBusy.because(err)
	}
	return otherwise.because(err)
}
