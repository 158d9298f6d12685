// Package possession checks that a bound token is its sender's, by a client certificate or a DPoP proof.
package possession

import (
	"crypto/sha256"
	"crypto/tls"
	"encoding/base64"
	"errors"
	"net/http"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/caddyext/routes"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/identity"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/dpop"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/credential"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/tokencheck"
)

// NonceHeader hands out a nonce. It is in net/http's spelling.
const NonceHeader = "Dpop-Nonce"

// proofs belongs to the process, so that neither a reload nor another block takes a proof twice.
var proofs dpop.Ledger

// Checker is one block's.
type Checker struct {
	Origin      string // the resource's
	RequireDPoP bool
	NonceSecret func() []byte // nil unless proofs need a nonce
}

// Check is for every request, since only the token is remembered. It returns the nonce to hand out, if any, with a refusal too.
func (c *Checker) Check(r *http.Request, sent *credential.Sent, token credential.Credential, who *identity.Identity) (nonce string, no *refusal.Refusal) {
	if no := checkCertificate(r.TLS, who.Certificate); no != nil {
		return "", no
	}
	switch bound := who.ProofKey != ""; {
	case bound && !token.DPoP:
		return "", boundTokenAsBearer.With("DPoP", "Bearer")
	case !bound && (token.DPoP || c.RequireDPoP):
		return "", unboundToken.With("cnf.jkt", "none")
	case !bound:
		return "", nil
	}
	return c.checkProof(r, sent, token, who)
}

// checkCertificate follows RFC 8705 section 3.
func checkCertificate(connection *tls.ConnectionState, thumbprint string) *refusal.Refusal {
	if thumbprint == "" {
		return nil
	}
	if connection == nil || len(connection.PeerCertificates) == 0 {
		return wrongCertificate.With(thumbprint, "no client certificate")
	}
	sum := sha256.Sum256(connection.PeerCertificates[0].Raw)
	if presented := base64.RawURLEncoding.EncodeToString(sum[:]); presented != thumbprint {
		return wrongCertificate.With(thumbprint, presented)
	}
	return nil
}

// checkProof follows RFC 9449 section 7.
func (c *Checker) checkProof(r *http.Request, sent *credential.Sent, token credential.Credential, who *identity.Identity) (nonce string, no *refusal.Refusal) {
	method, target := routes.Original(r)
	proof, err := dpop.Check(sent.Proofs, dpop.Request{Method: method, Origin: c.Origin, Path: target.Path, Token: token.Digest, Thumbprint: who.ProofKey})
	if err != nil {
		return "", invalidProof.Because(err)
	}
	if c.NonceSecret != nil {
		// Nonces go by origin, as clients keep them, and so two blocks on one request agree.
		current, ok := dpop.Nonces{Secret: c.NonceSecret(), Origin: c.Origin}.Check(proof.Nonce)
		if current != proof.Nonce {
			nonce = current
		}
		if !ok {
			return nonce, nonceNeeded.With("a recent nonce", "none, or an old one")
		}
	}
	if sent.ProofSpent {
		return nonce, nil
	}
	switch err := proofs.Spend(who.Issuer+" "+who.Subject, who.ProofKey, proof.ID); {
	case errors.Is(err, dpop.ErrReplayed):
		return nonce, replayedProof.Because(err)
	case err != nil:
		return nonce, replayCacheFull.Because(err)
	}
	sent.ProofSpent = true
	return nonce, nil
}

// Stage describes Check for explain.
func Stage() refusal.Stage {
	return refusal.NewStage("binding", "a bearer token, as explain has no key or certificate to show", "a bearer token",
		tokencheck.UnknownBinding, wrongCertificate, boundTokenAsBearer, unboundToken)
}
