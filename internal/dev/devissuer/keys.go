package devissuer

import (
	"crypto/rand"
	"crypto/rsa"
	"fmt"
	"maps"
	"net/http"
	"time"

	"github.com/MicahParks/jwkset"
	"github.com/golang-jwt/jwt/v5"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth"
)

const rsaKeyBits = 2048

// signingKey is an RS256 key pair, with the public key in the form in which it is published.
type signingKey struct {
	private *rsa.PrivateKey
	public  jwkset.JWKMarshal
}

// Rotate generates a key that signs all later tokens. Earlier keys stay published until Retire is
// called, so the tokens that they signed still verify.
func (i *Issuer) Rotate() error {
	private, err := rsa.GenerateKey(rand.Reader, rsaKeyBits)
	if err != nil {
		return fmt.Errorf("generating a signing key: %w", err)
	}
	public, err := jwkset.NewJWKFromKey(&private.PublicKey, jwkset.JWKOptions{
		Metadata: jwkset.JWKMetadataOptions{ALG: jwkset.AlgRS256, USE: jwkset.UseSig, KID: rand.Text()},
	})
	if err != nil {
		return fmt.Errorf("encoding a signing key: %w", err)
	}

	i.mu.Lock()
	defer i.mu.Unlock()
	i.keys = append(i.keys, signingKey{private: private, public: public.Marshal()})
	return nil
}

// Retire stops publishing every key but the current one.
func (i *Issuer) Retire() {
	i.mu.Lock()
	defer i.mu.Unlock()
	i.keys = i.keys[len(i.keys)-1:]
}

// Mint returns a JWT access token with the given claims, signed with the current key. It fills in
// iss, sub, iat and exp (an hour ahead) where they are absent, and leaves out any claim whose value
// is nil. It does not modify the claims argument.
func (i *Issuer) Mint(claims jwt.MapClaims) (string, error) {
	now := time.Now()
	all := jwt.MapClaims{
		"iss": i.url,
		"sub": User,
		"iat": now.Unix(),
		"exp": now.Add(defaultTokenLifetime).Unix(),
	}
	maps.Copy(all, claims)
	for name, value := range all {
		if value == nil {
			delete(all, name)
		}
	}

	i.mu.Lock()
	key := i.keys[len(i.keys)-1]
	i.mu.Unlock()

	token := jwt.NewWithClaims(jwt.SigningMethodRS256, all)
	token.Header["typ"] = "at+jwt" // RFC 9068 section 2.1
	token.Header["kid"] = key.public.KID
	return token.SignedString(key.private)
}

// serveKeys serves the public keys as a JWK Set (RFC 7517 section 5).
func (i *Issuer) serveKeys(w http.ResponseWriter, _ *http.Request) {
	var set jwkset.JWKSMarshal
	i.mu.Lock()
	for _, key := range i.keys {
		set.Keys = append(set.Keys, key.public)
	}
	i.mu.Unlock()
	oauth.WriteJSON(w, http.StatusOK, set)
}
