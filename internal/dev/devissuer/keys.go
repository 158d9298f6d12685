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

type signingKey struct {
	private *rsa.PrivateKey
	public  jwkset.JWKMarshal
}

// Rotate adds a key and signs with it from now on. Earlier keys stay published.
func (i *Issuer) Rotate() error {
	private, err := rsa.GenerateKey(rand.Reader, 2048)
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
	i.keys = append(i.keys, signingKey{private, public.Marshal()})
	return nil
}

// Retire stops publishing every key but the current one.
func (i *Issuer) Retire() {
	i.mu.Lock()
	defer i.mu.Unlock()
	i.keys = i.keys[len(i.keys)-1:]
}

// Mint signs claims as an access token with the current key. It fills in iss,
// sub, iat and exp (an hour ahead) where they are absent, and leaves out any
// claim whose value is nil. It does not change claims.
func (i *Issuer) Mint(claims jwt.MapClaims) (string, error) {
	now := time.Now()
	all := jwt.MapClaims{"iss": i.url, "sub": User, "iat": now.Unix(), "exp": now.Add(defaultTokenLifetime).Unix()}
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
	token.Header["typ"] = "at+jwt"
	token.Header["kid"] = key.public.KID
	return token.SignedString(key.private)
}

func (i *Issuer) serveKeys(w http.ResponseWriter, _ *http.Request) {
	var set jwkset.JWKSMarshal
	i.mu.Lock()
	for _, key := range i.keys {
		set.Keys = append(set.Keys, key.public)
	}
	i.mu.Unlock()
	oauth.WriteJSON(w, http.StatusOK, set)
}
