package testbed

import (
	"maps"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"
)

// These identify the caller in the tokens of a test that does not choose another.
const (
	defaultSubject  = "user-1"
	defaultClientID = "client-1"
)

// Token returns an access token from the bed's issuer for the bed's resource. With nil changes it
// is valid and has no scope. See Issuer.Token for its claims and how changes applies to them.
func (b *Bed) Token(changes jwt.MapClaims) string {
	return b.Issuer.Token(b.Resource, changes)
}

// Token returns a signed access token for audience, with the subject user-1, the client client-1
// and a lifetime of an hour. changes adds or replaces claims, and a nil value removes a claim.
func (i *Issuer) Token(audience string, changes jwt.MapClaims) string {
	claims := jwt.MapClaims{"aud": audience, "sub": defaultSubject, "client_id": defaultClientID}
	maps.Copy(claims, changes)
	return Must(i.Mint(claims))
}

// Claims returns claims that are valid for the bed's issuer and resource, for a test that signs its
// own token or serves an introspection response. changes works as in Issuer.Token.
func (b *Bed) Claims(changes jwt.MapClaims) jwt.MapClaims {
	valid := map[string]any{
		"iss":       b.Issuer.URL,
		"aud":       b.Resource,
		"sub":       defaultSubject,
		"client_id": defaultClientID,
		"exp":       time.Now().Add(time.Hour).Unix(),
	}
	return Merge(valid, changes)
}

// AccessTokenClaims returns the claims of a JWT access token, without verifying it.
func AccessTokenClaims(t *testing.T, token string) jwt.MapClaims {
	t.Helper()
	claims := jwt.MapClaims{}
	if _, _, err := jwt.NewParser().ParseUnverified(token, claims); err != nil {
		t.Fatalf("the access token %q: %v", token, err)
	}
	return claims
}
