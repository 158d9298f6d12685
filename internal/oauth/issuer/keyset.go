package issuer

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/MicahParks/jwkset"
	"github.com/MicahParks/keyfunc/v3"
	"github.com/golang-jwt/jwt/v5"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/rawjson"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/textfile"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/weburl"
)

// maxKeys bounds the signature checks that a token without a key ID can cause.
const maxKeys = 100

// maxSkipped bounds the notes on unusable keys.
const maxSkipped = 20

// Errors of a signature check.
var (
	ErrUnknownKey   = errors.New("no key of the issuer fits the token")
	ErrBadSignature = errors.New("the signature does not match the key that the token names")
)

// KeySet is an issuer's vetted keys at one time. It never changes.
type KeySet struct {
	IDs     []string // of the usable keys; "" for one without
	Skipped []string // why each other key is unusable

	// keyfunc tries only the first key with a given ID, so each ID is a group of its own.
	byID        map[string]keysByAlgorithm
	all         keysByAlgorithm
	fingerprint [sha256.Size]byte
}

// keysByAlgorithm has, for each algorithm, the keys that allow it.
type keysByAlgorithm map[string][]jwt.VerificationKey

// FetchKeySet gets the key set at url.
func FetchKeySet(ctx context.Context, client *http.Client, url string) (*KeySet, error) {
	r, err := get(ctx, client, url)
	if err != nil {
		return nil, err
	}
	return parseKeySetFrom(weburl.WithoutQuery(url), r.body)
}

// ReadKeySet reads the key set in a file.
func ReadKeySet(path string) (*KeySet, error) {
	text, err := textfile.Read(path)
	if err != nil {
		return nil, err
	}
	return parseKeySetFrom(path, []byte(text))
}

func parseKeySetFrom(source string, data []byte) (*KeySet, error) {
	set, err := ParseKeySet(data)
	if err != nil {
		return nil, fmt.Errorf("%s %w", source, err)
	}
	return set, nil
}

// ParseKeySet reads a JSON Web Key Set.
func ParseKeySet(data []byte) (*KeySet, error) {
	list, err := findKeysArray(data)
	if err != nil {
		return nil, err
	}
	set := &KeySet{byID: map[string]keysByAlgorithm{}}
	var usable []jwkset.JWK
	for i, raw := range list.Items() {
		var key jwkset.JWK
		members, err := token.ParseClaims(raw)
		if err == nil {
			key, err = token.ParseKey(members)
		}
		if err == nil && len(usable) == maxKeys {
			err = fmt.Errorf("only the first %d usable keys count", maxKeys)
		}
		if err == nil {
			usable = append(usable, key)
		} else if len(set.Skipped) < maxSkipped {
			set.Skipped = append(set.Skipped, fmt.Sprintf("key %d (kid %.80q): %v", i+1, members.FirstString("kid"), err))
		}
	}
	if len(usable) == 0 {
		return nil, errors.New(strings.Join(append([]string{"has no usable key"}, set.Skipped...), "; "))
	}
	return set, set.buildIndex(usable)
}

// findKeysArray finds the array of keys. It is lenient, since each key is vetted alone.
func findKeysArray(data []byte) (rawjson.Value, error) {
	var list rawjson.Value
	var single bool
	err := rawjson.Object(data, rawjson.Lenient, func(m rawjson.Member) error {
		if string(m.Name) == "keys" {
			list = m.Value
		}
		single = single || string(m.Name) == "kty"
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
	case list == nil && single:
		return nil, errors.New(`is a single key; put it in {"keys": […]}`)
	case list.Kind() != '[':
		return nil, errors.New(`is not a JSON Web Key Set: it has no "keys" array`)
	}
	return list, nil
}

func (s *KeySet) buildIndex(keys []jwkset.JWK) (err error) {
	groups := map[string][]jwkset.JWK{}
	var prints []string
	for _, key := range keys {
		m := key.Marshal()
		s.IDs = append(s.IDs, m.KID)
		groups[m.KID] = append(groups[m.KID], key)
		prints = append(prints, fmt.Sprintf("%q", []string{m.KID, string(m.ALG), m.N, m.E, m.X, m.Y}))
	}
	slices.Sort(prints)
	s.fingerprint = sha256.Sum256([]byte(strings.Join(prints, "")))
	for id, group := range groups {
		if s.byID[id], err = groupByAlgorithm(group); err != nil {
			return err
		}
	}
	s.all, err = groupByAlgorithm(keys)
	return err
}

// groupByAlgorithm asks keyfunc once for each algorithm, so that a request needs neither its lock nor its copies.
func groupByAlgorithm(keys []jwkset.JWK) (keysByAlgorithm, error) {
	storage := jwkset.NewMemoryStorage()
	if err := storage.KeyReplaceAll(context.Background(), keys); err != nil {
		return nil, err
	}
	selector, err := keyfunc.New(keyfunc.Options{Storage: storage})
	if err != nil {
		return nil, err
	}
	group := keysByAlgorithm{}
	for _, algorithm := range token.Algorithms {
		// Asked without a key ID, it gives each key that allows the algorithm.
		found, err := selector.Keyfunc(&jwt.Token{Header: map[string]any{"alg": algorithm}})
		if err != nil {
			return nil, err
		}
		set, _ := found.(jwt.VerificationKeySet)
		group[algorithm] = set.Keys
	}
	return group, nil
}

// Verify checks t's signature. It returns ErrUnknownKey where newer keys might pass it.
func (s *KeySet) Verify(t *token.JWT) error {
	candidates, failure := s.all, ErrUnknownKey
	if t.KeyID != "" {
		if candidates = s.byID[t.KeyID]; candidates != nil {
			failure = ErrBadSignature
		} else if candidates = s.byID[""]; candidates == nil {
			return ErrUnknownKey
		}
	}
	for _, key := range candidates[t.Algorithm] {
		if t.SignedBy(key) {
			return nil
		}
	}
	return failure
}
