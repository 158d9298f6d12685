package mcpauth

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/issuer"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/policy"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/rawjson"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/token"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/weburl"
)

// identity is what a good token says, however it was verified. Requests share it, so it never changes once it is cached.
type identity struct {
	policy.Caller
	issuer            *Issuer
	subject, clientID string
	granted           []string // the token's own scopes, without implied ones
	expiry            time.Time

	// What the token is bound to: thumbprints of a DPoP key and of a certificate.
	proofKey, certificate string

	// Worked out once, for every request with this token.
	headers []headerValue
	unmet   *policy.Claim // of the handler's claims

	// The verdict holds between these times and, for a JWT, while the issuer has these keys.
	from, until time.Time
	keys        *issuer.KeySet

	size uint32 // in memory, roughly
}

func (who *identity) endBy(limit time.Time) {
	if limit.Before(who.until) {
		who.until = limit
	}
}

func (vf *verifier) checkTime(who *identity) *refusal {
	expiry, badExpiry := who.Claims.Time("exp")
	start, badStart := who.Claims.Time("nbf")
	who.expiry, who.from, who.until = expiry, start.Add(-vf.leeway), expiry.Add(vf.leeway)
	switch now := time.Now(); {
	case badExpiry != nil || badStart != nil:
		return malformedToken.because(cmp.Or(badExpiry, badStart))
	case expiry.IsZero():
		return noExpiry.with("exp", "none")
	case !now.Before(who.until):
		return expiredToken.with("exp after "+stamp(now.Add(-vf.leeway)), stamp(expiry))
	case now.Before(who.from):
		return notYetValid.with("nbf by "+stamp(now.Add(vf.leeway)), stamp(start))
	}
	return nil
}

func stamp(t time.Time) string { return t.UTC().Format(time.RFC3339) }

// identify checks claims that the issuer has vouched for, and fills in who. size is that of their source.
func (vf *verifier) identify(who *identity, typ string, size int) *refusal {
	if purpose := token.OtherPurpose(typ, who.Claims); purpose != "" {
		return notAccessToken.with("an access token", purpose)
	}
	if !slices.ContainsFunc(who.issuer.audienceOf(who.Claims).Items(), func(aud rawjson.Value) bool { return vf.isAudience(who.issuer, aud) }) {
		return wrongAudience.with(vf.audiences(who.issuer), cmp.Or(string(who.issuer.audienceOf(who.Claims)), "none"))
	}
	if who.subject, who.clientID = who.Claims.Subject(), who.Claims.ClientID(); who.subject == "" {
		return noSubject.with("a string in sub, client_id, azp, cid or appid", "none")
	}
	if no := who.readConfirmation(); no != nil {
		return no
	}
	who.granted = who.issuer.scopesOf(who.Claims)
	who.Scopes = vf.withImplied(who.granted)
	who.unmet = who.Unmet(vf.claims)
	who.headers = vf.h.headersFor(who)

	size += identityOverhead + who.Claims.Overhead() + scopeOverhead*(len(who.granted)+len(who.Scopes))
	for _, header := range who.headers {
		size += 2 * len(header.value) // once more for the text that it was made from
	}
	who.size = uint32(size)
	return nil
}

// What an entry of the cache and a scope take in memory, besides their text.
const identityOverhead, scopeOverhead = 640, 32

func (i *Issuer) audienceOf(claims token.Claims) rawjson.Value {
	return claims.Find(cmp.Or(i.AudienceClaim, "aud"))
}

func (vf *verifier) audiences(iss *Issuer) string {
	return strings.Join(append([]string{vf.h.Resource}, iss.Audience...), " ")
}

func (vf *verifier) isAudience(iss *Issuer, value rawjson.Value) bool {
	audience, ok := value.Text()
	return ok && (audience == vf.h.Resource || slices.Contains(iss.Audience, audience) || weburl.SameResource(vf.h.resourceURL, audience))
}

// readConfirmation refuses a token that is bound in a way that no request could prove here (RFC 7800).
func (who *identity) readConfirmation() *refusal {
	const provable = "cnf with jkt or x5t#S256"
	if cnf := who.Claims.Get("cnf"); !cnf.Absent() {
		members, _ := token.ParseClaims(cnf) // if it is no object, there are none
		who.proofKey, who.certificate = members.Text("jkt"), members.Text("x5t#S256")
		for _, member := range members {
			// Keycloak adds a note on how it got the jkt, which binds nothing.
			if name := string(member.Name); name != "jkt" && name != "x5t#S256" && name != "kc-jkt-type" || members.Text(name) == "" {
				return unknownBinding.with(provable, "cnf with "+name)
			}
		}
		if who.proofKey == "" && who.certificate == "" {
			return unknownBinding.with(provable, "cnf with neither")
		}
	}
	if who.proofKey == "" && strings.EqualFold(who.Claims.Text("token_type"), "DPoP") {
		return unknownBinding.with(provable, "token_type DPoP without jkt")
	}
	return nil
}
