// Package possession is the step that checks proof of possession. A sender-constrained access token
// is accepted only with the client certificate (RFC 8705) or the DPoP key (RFC 9449) that it is
// bound to.
//
// The mcp_auth handler calls it for each request with a valid token, after step/tokencheck.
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

// NonceHeader is the response header that gives the client a DPoP nonce (RFC 9449 section 9), in
// net/http's canonical form.
const NonceHeader = "Dpop-Nonce"

// usedProofs is shared by the whole process, so that a proof can't be replayed at another mcp_auth
// block or after a config reload.
var usedProofs dpop.ReplayCache

// Checker checks proof of possession for one mcp_auth block.
type Checker struct {
	// Origin is the resource's origin, with which a proof's htu claim must begin.
	Origin string
	// RequireDPoP refuses tokens that are not bound to a DPoP key.
	RequireDPoP bool
	// NonceSecret returns the secret from which nonces are derived. It is nil if proofs need no
	// nonce.
	NonceSecret func() []byte
}

// Check refuses a request that does not prove possession of the certificate or key that its token
// is bound to, or whose Authorization scheme does not fit the token. Under `dpop required`, it also
// refuses a token that is not bound to a key. It must run on every request, because only the
// token's own verification is cached.
//
// nonce is the DPoP nonce to send to the client, if any. It can accompany a refusal.
func (c *Checker) Check(
	r *http.Request,
	original *credential.OriginalHeaders,
	cred credential.Credential,
	caller *identity.Identity,
) (nonce string, refused *refusal.Refusal) {
	if refused := checkCertificate(r.TLS, caller.CertificateThumbprint); refused != nil {
		return "", refused
	}

	isBoundToKey := caller.DPoPThumbprint != ""
	if !isBoundToKey {
		if cred.DPoP || c.RequireDPoP {
			return "", unboundToken.With("cnf.jkt", "none")
		}
		return "", nil
	}
	// RFC 9449 section 7.2 forbids accepting a bound token as a bearer token.
	if !cred.DPoP {
		return "", boundTokenAsBearer.With("DPoP", "Bearer")
	}
	return c.checkProof(r, original, cred, caller)
}

// checkCertificate refuses a connection whose client certificate does not have the SHA-256
// thumbprint that the token is bound to (RFC 8705 section 3). An empty thumbprint means that the
// token is not bound to a certificate. connection is nil without TLS.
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

// checkProof validates the request's DPoP proof (RFC 9449 section 7), checks its nonce if the
// mcp_auth block requires one, and records it so that it can't be replayed. It skips the replay
// check if an earlier block on this request has recorded the proof. If nonces are required and a
// well-formed proof for this request lacks the current one, checkProof returns that nonce.
func (c *Checker) checkProof(
	r *http.Request,
	original *credential.OriginalHeaders,
	cred credential.Credential,
	caller *identity.Identity,
) (nonce string, refused *refusal.Refusal) {
	method, target := routes.OriginalRequest(r)
	proof, err := dpop.Check(original.Proofs, dpop.Request{
		Method:      method,
		Origin:      c.Origin,
		Path:        target.Path,
		TokenDigest: cred.Digest,
		Thumbprint:  caller.DPoPThumbprint,
	})
	if err != nil {
		return "", invalidProof.WithError(err)
	}

	if c.NonceSecret != nil {
		// Nonces depend on the origin and not on the resource, because clients store one for each
		// origin. That also makes two blocks on one request agree.
		nonces := dpop.Nonces{Secret: c.NonceSecret(), Origin: c.Origin}
		current, isRecent := nonces.Check(proof.Nonce)
		if current != proof.Nonce {
			nonce = current
		}
		if !isRecent {
			return nonce, nonceNeeded.With("a recent nonce", "none, or an old one")
		}
	}

	// An earlier block on this request has recorded the proof, so it is not a replay here.
	if original.ProofUsed {
		return nonce, nil
	}
	err = usedProofs.MarkUsed(caller.Issuer+" "+caller.Subject, caller.DPoPThumbprint, proof.ID)
	if errors.Is(err, dpop.ErrReplayed) {
		return nonce, replayedProof.WithError(err)
	}
	if err != nil {
		return nonce, replayCacheFull.WithError(err)
	}
	original.ProofUsed = true
	return nonce, nil
}

// Stage describes Check for the explain command. That command has no key or certificate, so any
// bound token fails at this stage.
func Stage() refusal.Stage {
	return refusal.NewStage("binding", "a bearer token, because explain has no DPoP key or client certificate", "a bearer token",
		tokencheck.UnknownBinding, wrongCertificate, boundTokenAsBearer, unboundToken)
}
