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

// usedProofs belongs to the process, so that neither a reload nor another block takes a proof twice.
var usedProofs dpop.ReplayCache

// Checker is one block's.
type Checker struct {
	Origin      string // the resource's
	RequireDPoP bool
	NonceSecret func() []byte // nil unless proofs need a nonce
}

// Check is for every request, since only the token is remembered. It returns the nonce to hand out, if any, with a refusal too.
func (c *Checker) Check(r *http.Request, sent *credential.OriginalHeaders, token credential.Credential, caller *identity.Identity) (nonce string, refused *refusal.Refusal) {
	if refused := checkCertificate(r.TLS, caller.CertificateThumbprint); refused != nil {
		return "", refused
	}
	switch bound := caller.DPoPThumbprint != ""; {
	case bound && !token.DPoP:
		return "", boundTokenAsBearer.With("DPoP", "Bearer")
	case !bound && (token.DPoP || c.RequireDPoP):
		return "", unboundToken.With("cnf.jkt", "none")
	case !bound:
		return "", nil
	}
	return c.checkProof(r, sent, token, caller)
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
func (c *Checker) checkProof(r *http.Request, sent *credential.OriginalHeaders, token credential.Credential, caller *identity.Identity) (nonce string, refused *refusal.Refusal) {
	method, target := routes.OriginalRequest(r)
	proof, err := dpop.Check(sent.Proofs, dpop.Request{Method: method, Origin: c.Origin, Path: target.Path, Token: token.Digest, Thumbprint: caller.DPoPThumbprint})
	if err != nil {
		return "", invalidProof.WithError(err)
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
	if sent.ProofUsed {
		return nonce, nil
	}
	switch err := usedProofs.MarkUsed(caller.Issuer+" "+caller.Subject, caller.DPoPThumbprint, proof.ID); {
	case errors.Is(err, dpop.ErrReplayed):
		return nonce, replayedProof.WithError(err)
	case err != nil:
		return nonce, replayCacheFull.WithError(err)
	}
	sent.ProofUsed = true
	return nonce, nil
}

// Stage describes Check for explain.
func Stage() refusal.Stage {
	return refusal.NewStage("binding", "a bearer token, as explain has no key or certificate to show", "a bearer token",
		tokencheck.UnknownBinding, wrongCertificate, boundTokenAsBearer, unboundToken)
}
