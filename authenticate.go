package mcpauth

import (
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"strconv"
	"strings"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dpop"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/routes"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/token"
)

// In net/http's spelling.
const dpopHeader, nonceHeader = "Dpop", "Dpop-Nonce"

// proofs belongs to the process, so that neither a reload nor another handler takes a proof twice.
var proofs dpop.Ledger

// credential is the token in a request's Authorization header.
type credential struct {
	token  string
	digest token.Digest
	dpop   bool // its scheme is DPoP, not Bearer
}

// authenticate sets v.who, which stays nil only for a caller without a token under a policy with a public rule.
func (v *visit) authenticate() *refusal {
	if no := v.readCredential(); no != nil {
		return no
	}
	if v.credential.token == "" {
		if v.h.Policy != nil && v.h.Policy.rules.HasPublic() {
			return nil
		}
		return v.noToken()
	}
	who, no := v.h.verifier.verify(v.r.Context(), v.credential)
	if no != nil {
		return no
	}
	// The verifier remembers tokens, but possession is proved anew with each request.
	if no := v.checkCertificate(who); no != nil {
		return no
	}
	if no := v.checkProof(who); no != nil {
		return no
	}
	v.who = who
	return nil
}

func (v *visit) readCredential() *refusal {
	headers := v.client.authorization
	if len(headers) == 0 {
		return nil
	}
	if len(headers) > 1 {
		return multipleAuthorization.with("1 header", strconv.Itoa(len(headers))+" headers")
	}
	scheme, raw, _ := strings.Cut(headers[0], " ")
	raw = strings.TrimLeft(raw, " ")
	isDPoP := strings.EqualFold(scheme, "DPoP")
	switch {
	case raw == "", !isDPoP && !strings.EqualFold(scheme, "Bearer"):
		return nil
	case isDPoP && v.h.DPoP == nil:
		return dpopOff.with("Bearer", "DPoP")
	case len(raw) > token.MaxSize:
		return tokenTooLarge.with("at most 65536 bytes", strconv.Itoa(len(raw))+" bytes")
	}
	v.credential = credential{token: raw, digest: token.Sum(raw), dpop: isDPoP}
	return nil
}

func (v *visit) noToken() *refusal {
	// What stands in the place of a scheme may be a token, so it is not logged.
	received := "no Authorization header"
	if sent := v.client.authorization; len(sent) > 0 && strings.HasPrefix(sent[0], "eyJ") {
		received = "a token with no Bearer before it"
	} else if len(sent) > 0 {
		received = "an empty token, or another scheme"
	} else if hasQueryToken(v.r.URL.RawQuery) {
		received = "a token in the query, which MCP forbids"
	}
	return noToken.with("Authorization: Bearer <token>", received)
}

// checkCertificate follows RFC 8705 section 3.
func (v *visit) checkCertificate(who *identity) *refusal {
	if who.certificate == "" {
		return nil
	}
	if v.r.TLS == nil || len(v.r.TLS.PeerCertificates) == 0 {
		return wrongCertificate.with(who.certificate, "no client certificate")
	}
	sum := sha256.Sum256(v.r.TLS.PeerCertificates[0].Raw)
	if presented := base64.RawURLEncoding.EncodeToString(sum[:]); presented != who.certificate {
		return wrongCertificate.with(who.certificate, presented)
	}
	return nil
}

// checkProof follows RFC 9449 section 7.
func (v *visit) checkProof(who *identity) *refusal {
	switch bound := who.proofKey != ""; {
	case bound && !v.credential.dpop:
		return boundTokenAsBearer.with("DPoP", "Bearer")
	case !bound && (v.credential.dpop || v.h.DPoP.required()):
		return unboundToken.with("cnf.jkt", "none")
	case !bound:
		return nil
	}
	method, target := routes.Original(v.r)
	proof, err := dpop.Check(v.client.proofs, dpop.Request{
		Method: method, Origin: v.h.origin, Path: target.Path, Token: v.credential.digest, Thumbprint: who.proofKey,
	})
	if err != nil {
		return invalidProof.because(err)
	}
	if v.h.DPoP.Nonce {
		// Nonces go by origin, as clients keep them, and so two handlers on one request agree.
		current, ok := dpop.Nonces{Secret: v.h.secret(), Origin: v.h.origin}.Check(proof.Nonce)
		if current != proof.Nonce {
			v.nonce = current
		}
		if !ok {
			return nonceNeeded.with("a recent nonce", "none, or an old one")
		}
	}
	return v.spendProof(who, proof)
}

func (v *visit) spendProof(who *identity, proof dpop.Proof) *refusal {
	if v.client.proofSpent {
		return nil
	}
	switch err := proofs.Spend(who.issuer.URL+" "+who.subject, who.proofKey, proof.ID); {
	case errors.Is(err, dpop.ErrReplayed):
		return replayedProof.because(err)
	case err != nil:
		return replayCacheFull.because(err)
	}
	v.client.proofSpent = true
	return nil
}
