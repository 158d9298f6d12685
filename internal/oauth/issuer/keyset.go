package issuer

import (
	"context"
	"crypto"
	"crypto/sha256"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/MicahParks/jwkset"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/rawjson"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/textfile"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/weburl"
)

// maxKeys is how many usable keys of a set are kept. It limits the signature checks that a token
// without a key ID can cause.
const maxKeys = 100

// maxSkipped is how many unusable keys are described in KeySet.Skipped.
const maxSkipped = 20

// KeySet.Verify returns these errors.
var (
	ErrUnknownKey   = errors.New("no key of the issuer matches the token")
	ErrBadSignature = errors.New("the signature does not match the key that the token names")
)

// KeySet holds the usable public keys from one fetch of an issuer's JSON Web Key Set. It is
// immutable.
type KeySet struct {
	// IDs has the key ID of each usable key, with "" for a key that has none.
	IDs []string

	// Skipped has a message for each of the first maxSkipped unusable keys, which says why the key
	// was left out.
	Skipped []string

	// byID groups the keys by their ID. Several keys may share an ID, and Verify tries them all.
	byID map[string]keysByAlgorithm

	// all has every key, for tokens that name no key ID.
	all keysByAlgorithm

	// fingerprint is a hash of the usable keys, which does not depend on their order.
	fingerprint [sha256.Size]byte
}

// keysByAlgorithm maps each signature algorithm to the keys that allow it.
type keysByAlgorithm map[string][]crypto.PublicKey

// FetchKeySet downloads and parses the JSON Web Key Set at url.
func FetchKeySet(ctx context.Context, client *http.Client, url string) (*KeySet, error) {
	resp, err := get(ctx, client, url)
	if err != nil {
		return nil, err
	}
	return parseKeySetFrom(weburl.WithoutQuery(url), resp.body)
}

// ReadKeySet reads and parses the JSON Web Key Set in a file.
func ReadKeySet(path string) (*KeySet, error) {
	text, err := textfile.Read(path)
	if err != nil {
		return nil, err
	}
	return parseKeySetFrom(path, []byte(text))
}

// parseKeySetFrom calls ParseKeySet, and begins any error with source, the URL or path of the data.
func parseKeySetFrom(source string, data []byte) (*KeySet, error) {
	set, err := ParseKeySet(data)
	if err != nil {
		return nil, fmt.Errorf("%s %w", source, err)
	}
	return set, nil
}

// ParseKeySet parses a JSON Web Key Set (RFC 7517 section 5). It skips unusable keys, so that one
// odd key does not cause an outage, and fails if no usable key remains. It keeps only the first
// maxKeys usable keys. An error's text has no subject, so that the caller can name the source.
func ParseKeySet(data []byte) (*KeySet, error) {
	keysArray, err := findKeysArray(data)
	if err != nil {
		return nil, err
	}

	set := &KeySet{byID: map[string]keysByAlgorithm{}}
	var usable []jwkset.JWK
	for i, raw := range keysArray.Items() {
		key, keyID, err := parseJWK(raw)
		if err == nil && len(usable) == maxKeys {
			err = fmt.Errorf("only the first %d usable keys are kept", maxKeys)
		}
		switch {
		case err == nil:
			usable = append(usable, key)
		case len(set.Skipped) < maxSkipped:
			set.Skipped = append(set.Skipped, fmt.Sprintf("key %d (kid %.80q): %v", i+1, keyID, err))
		}
	}

	if len(usable) == 0 {
		problems := append([]string{"has no usable key"}, set.Skipped...)
		return nil, errors.New(strings.Join(problems, "; "))
	}
	set.buildIndex(usable)
	return set, nil
}

// parseJWK parses one item of a key set's "keys" array. It returns the key's ID even if the key is
// unusable, so that a message can name the key.
func parseJWK(raw rawjson.Value) (key jwkset.JWK, keyID string, err error) {
	members, err := token.ParseClaims(raw)
	if err != nil {
		return jwkset.JWK{}, "", err
	}
	key, err = token.ParseKey(members)
	return key, members.FirstString("kid"), err
}

// findKeysArray returns the "keys" array of a JSON Web Key Set. Its errors name the common mistakes,
// such as a PEM file or a single key. It parses leniently, because each key is validated separately.
func findKeysArray(data []byte) (rawjson.Value, error) {
	var keysArray rawjson.Value
	var isSingleKey bool
	err := rawjson.Object(data, rawjson.Lenient, func(member rawjson.Member) error {
		switch string(member.Name) {
		case "keys":
			keysArray = member.Value
		case "kty":
			isSingleKey = true
		}
		return nil
	})

	switch {
	case strings.HasPrefix(string(data), "-----BEGIN"):
		return nil, errors.New(`is PEM, not a JSON Web Key Set ({"keys": […]})`)
	case len(data) == 0:
		return nil, errors.New("is empty")
	case errors.Is(err, rawjson.ErrNotObject):
		return nil, errors.New(`is not a JSON Web Key Set: it must begin with {"keys":, with no comment or other text before it`)
	case err != nil:
		return nil, fmt.Errorf("is not a JSON Web Key Set: %w", err)
	case keysArray == nil && isSingleKey:
		return nil, errors.New(`is a single key; put it in {"keys": […]}`)
	case keysArray.Kind() != '[':
		return nil, errors.New(`is not a JSON Web Key Set: it has no "keys" array`)
	}
	return keysArray, nil
}

// buildIndex fills in a new KeySet's IDs, fingerprint and lookup tables from its usable keys.
func (s *KeySet) buildIndex(keys []jwkset.JWK) {
	keysWithID := map[string][]jwkset.JWK{}
	var serialized []string
	for _, key := range keys {
		jwk := key.Marshal()
		s.IDs = append(s.IDs, jwk.KID)
		keysWithID[jwk.KID] = append(keysWithID[jwk.KID], key)
		serialized = append(serialized, fmt.Sprintf("%q", []string{jwk.KID, string(jwk.ALG), jwk.N, jwk.E, jwk.X, jwk.Y}))
	}

	slices.Sort(serialized)
	s.fingerprint = sha256.Sum256([]byte(strings.Join(serialized, "")))

	for id, group := range keysWithID {
		s.byID[id] = groupByAlgorithm(group)
	}
	s.all = groupByAlgorithm(keys)
}

// groupByAlgorithm lists, for each accepted algorithm, the public keys that allow it. A key without
// an alg is listed under every algorithm. That is safe, because a signature never verifies with a
// key of the wrong type.
func groupByAlgorithm(keys []jwkset.JWK) keysByAlgorithm {
	grouped := keysByAlgorithm{}
	for _, key := range keys {
		keyAlgorithm := key.Marshal().ALG.String()
		for _, algorithm := range token.Algorithms {
			if keyAlgorithm == "" || keyAlgorithm == algorithm {
				grouped[algorithm] = append(grouped[algorithm], key.Key())
			}
		}
	}
	return grouped
}

// Verify checks a JWT's signature against the keys that have its key ID or, if no key has that ID,
// against the keys that have no ID. A token without a key ID is checked against every key.
//
// It returns ErrBadSignature if the set has the token's key ID but the signature does not verify.
// Any other failure is ErrUnknownKey, which means that a newer key set might verify the token.
func (s *KeySet) Verify(jwt *token.JWT) error {
	candidates := s.all
	failure := ErrUnknownKey
	if jwt.KeyID != "" {
		candidates = s.byID[jwt.KeyID]
		if candidates != nil {
			failure = ErrBadSignature
		} else {
			candidates = s.byID[""]
		}
	}

	for _, key := range candidates[jwt.Algorithm] {
		if jwt.IsSignedBy(key) {
			return nil
		}
	}
	return failure
}
