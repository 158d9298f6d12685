package oauth

import (
	"crypto/sha256"
	"encoding/base64"
	"regexp"
)

// s256ChallengeLength is the length of a SHA-256 digest in unpadded base64url.
const s256ChallengeLength = 43

// codeVerifierSyntax is the syntax of a code verifier (RFC 7636 section 4.1).
var codeVerifierSyntax = regexp.MustCompile(`^[A-Za-z0-9._~-]{43,128}$`)

// IsS256Challenge reports whether an authorization request's code_challenge and
// code_challenge_method are a well-formed PKCE challenge of the method S256 (RFC 7636 section 4.2).
func IsS256Challenge(challenge, method string) bool {
	digest, err := base64.RawURLEncoding.Strict().DecodeString(challenge)
	return method == "S256" && err == nil && len(digest) == sha256.Size && len(challenge) == s256ChallengeLength
}

// VerifyPKCE reports whether the code verifier is well formed and hashes to the S256 challenge
// (RFC 7636 section 4.6).
func VerifyPKCE(verifier, challenge string) bool {
	digest := sha256.Sum256([]byte(verifier))
	return codeVerifierSyntax.MatchString(verifier) && base64.RawURLEncoding.EncodeToString(digest[:]) == challenge
}
