package mcpauth

import (
	"bytes"
	"cmp"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/caddyext/config"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/identity"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/rawjson"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/step/tokencheck"
)

// APIKey admits a caller that can't log in, such as a CI job. `caddy mcp-auth new-key` makes one.
type APIKey struct {
	// The caller's subject, under the issuer `api_key`. Required.
	Name string `json:"name,omitempty"`

	// The SHA-256 of the whole key, in hex. Required.
	SHA256 string `json:"sha256,omitempty"`

	// The caller's scopes.
	Scopes []string `json:"scopes,omitempty"`

	// The caller's claims, as a token would have them.
	Claims map[string]json.RawMessage `json:"claims,omitempty"`

	// When the key stops working: a time of RFC 3339, or a date, which means its start in UTC. Default: never.
	Expires string `json:"expires,omitempty"`
}

// reservedClaims has, for each claim that a key can't be given, what to do in its place.
var reservedClaims = map[string]string{
	"iss": "it is always " + identity.APIKeyIssuer, "sub": "it is the key's name", "aud": "it is the resource",
	"exp": "use expires", "nbf": "a key works once it is loaded", "cnf": "a key can't be bound",
	"scope": "use scopes", "scp": "use scopes", "scopes": "use scopes",
}

// checkOptions checks the options that are set. No error repeats a key that was pasted in the wrong place.
func (k *APIKey) checkOptions() error {
	if err := token.CheckAPIKeyName(k.Name); err != nil {
		return err
	}
	texts := append([]string{k.SHA256, k.Expires}, k.Scopes...)
	for name, value := range k.Claims {
		texts = append(texts, name, string(value))
	}
	if slices.ContainsFunc(texts, token.ContainsAPIKey) {
		return fmt.Errorf("api_key %s holds a key, where only its hash belongs; make another with caddy mcp-auth new-key, and paste the block that it prints", k.Name)
	}
	_, err := k.expiry()
	if k.SHA256 != "" && !config.HasPlaceholder(k.SHA256) {
		_, badHash := k.digest()
		err = cmp.Or(badHash, err)
	}
	if err = cmp.Or(err, config.CheckScopes("scopes", k.Scopes), k.checkClaims()); err != nil {
		return fmt.Errorf("api_key %s: %w", k.Name, err)
	}
	return nil
}

func (k *APIKey) checkClaims() error {
	for _, name := range slices.Sorted(maps.Keys(k.Claims)) {
		value := k.Claims[name]
		if outer, _, _ := strings.Cut(name, "."); reservedClaims[outer] != "" {
			return fmt.Errorf("the claim %s can't be set; %s", outer, reservedClaims[outer])
		}
		if name == "" || rawjson.Value(value).Absent() || !jsontext.Value(value).IsValid() {
			return errors.New("claim needs a name and a value, in UTF-8")
		}
		if err := config.CheckLiteral("claim", name, string(value)); err != nil {
			return err
		}
	}
	return nil
}

func (k *APIKey) digest() (digest token.Digest, err error) {
	decoded, err := hex.DecodeString(k.SHA256)
	if err != nil || len(decoded) != len(digest) {
		return digest, errors.New("sha256 must be 64 hex digits, as caddy mcp-auth new-key prints them")
	}
	if digest = token.Digest(decoded); digest == token.Sum("") || digest == token.Sum("\n") {
		return digest, errors.New("sha256 is the hash of nothing, as of a variable that was not set; take it of the key")
	}
	return digest, nil
}

func (k *APIKey) expiry() (time.Time, error) {
	if k.Expires == "" {
		return tokencheck.NoExpiry, nil
	}
	for _, layout := range [...]string{time.DateOnly, time.RFC3339} {
		if expiry, err := time.Parse(layout, k.Expires); err == nil {
			return expiry, nil
		}
	}
	return time.Time{}, fmt.Errorf("expires is %q; write a date as 2030-01-31, which means that day's start in UTC, or a time as 2030-01-31T18:00:00+01:00", k.Expires)
}

// apiKeySet finds a repeated name or hash in constant time, since a block may have thousands of keys.
type apiKeySet struct {
	names      map[string]bool
	nameByHash map[string]string // by hash
}

func newAPIKeySet() *apiKeySet { return &apiKeySet{map[string]bool{}, map[string]string{}} }

// add checks a whole key.
func (l *apiKeySet) add(k *APIKey) error {
	if k == nil {
		return token.CheckAPIKeyName("")
	}
	if err := k.checkOptions(); err != nil {
		return err
	}
	hash := k.SHA256
	if !config.HasPlaceholder(hash) {
		hash = strings.ToLower(hash)
	}
	switch {
	case hash == "":
		return fmt.Errorf("api_key %s has no sha256; paste the block that caddy mcp-auth new-key prints", k.Name)
	case l.names[k.Name]:
		return fmt.Errorf("api_key %s is given twice, and two holders would be one caller; give each key its own name", k.Name)
	case l.nameByHash[hash] != "":
		return fmt.Errorf("api_key %s has the sha256 of %s; give each a key of its own", k.Name, l.nameByHash[hash])
	}
	l.names[k.Name], l.nameByHash[hash] = true, k.Name
	return nil
}

// loadAPIKeys checks a resolved config's keys, and returns what the checks on a token need of them.
func (h *Handler) loadAPIKeys() (map[token.Digest]*tokencheck.APIKey, error) {
	list, keys := newAPIKeySet(), make(map[token.Digest]*tokencheck.APIKey, len(h.APIKeys))
	for _, k := range h.APIKeys {
		if err := list.add(k); err != nil {
			return nil, err
		}
		digest, badHash := k.digest()
		expiry, badExpiry := k.expiry()
		if err := cmp.Or(badHash, badExpiry); err != nil {
			return nil, fmt.Errorf("api_key %s: %w", k.Name, err)
		}
		keys[digest] = &tokencheck.APIKey{Name: k.Name, Scopes: token.UnionScopes(k.Scopes), Claims: k.allClaims(h.Resource, expiry), Expiry: expiry}
	}
	return keys, nil
}

// allClaims adds those that a token would have, so that rules need not tell the two apart.
func (k *APIKey) allClaims(resource string, expiry time.Time) (claims token.Claims) {
	add := func(name string, value []byte) {
		claims = append(claims, rawjson.Member{Name: []byte(name), Value: value})
	}
	add("iss", jsonString(identity.APIKeyIssuer))
	add("sub", jsonString(k.Name))
	add("aud", jsonString(resource))
	add("scope", jsonString(strings.Join(token.UnionScopes(k.Scopes), " ")))
	add("exp", strconv.AppendInt(nil, expiry.Unix(), 10))
	for _, name := range slices.Sorted(maps.Keys(k.Claims)) {
		add(name, k.Claims[name])
	}
	return claims
}

func jsonString(text string) []byte {
	quoted, _ := jsontext.AppendQuote(nil, text) // invalid UTF-8 becomes U+FFFD
	return quoted
}

// apiKeyOption reads:
//
//	api_key <name> {
//		sha256 <hex>
//		scopes <scope...>
//		claim <name> <value...>
//		expires <date>
//	}
func (h *Handler) apiKeyOption() config.Option {
	soFar := newAPIKeySet() // finds a mistake while its line is known
	return config.Repeated(func(d *caddyfile.Dispenser) error {
		k := new(APIKey)
		if err := config.String(&k.Name).Parse(d); err != nil {
			return err
		}
		if err := k.checkOptions(); err != nil {
			return d.WrapErr(err)
		}
		err := config.ParseBlock(d, "api_key", k.checkOptions, config.Options{
			"sha256":  config.String(&k.SHA256),
			"scopes":  config.Strings(&k.Scopes),
			"claim":   config.Repeated(k.parseClaim),
			"expires": config.String(&k.Expires),
		})
		if err != nil {
			return err
		}
		h.APIKeys = append(h.APIKeys, k)
		return config.WrapWithLine(d, soFar.add(k))
	})
}

func (k *APIKey) parseClaim(d *caddyfile.Dispenser) error {
	args, err := config.Arguments(d, 2, config.Unlimited, "a name and its values")
	if err != nil {
		return err
	}
	if k.Claims[args[0]] != nil {
		return d.Errf("claim %s is given twice; put all its values on one line", args[0])
	}
	d.Reset()
	d.Next() // claim
	d.Next() // its name
	var values [][]byte
	for d.NextArg() {
		values = append(values, claimValue(d.Token()))
	}
	value := values[0]
	if len(values) > 1 {
		value = slices.Concat([]byte("["), bytes.Join(values, []byte(",")), []byte("]"))
	}
	if k.Claims == nil {
		k.Claims = map[string]json.RawMessage{}
	}
	k.Claims[args[0]] = value
	return nil
}

// claimValue takes a bare word as JSON if Caddy will keep it as written. Caddy
// passes a config's numbers through float64, which would turn a long ID into another.
func claimValue(word caddyfile.Token) []byte {
	var value any
	if !word.Quoted() && json.Unmarshal([]byte(word.Text), &value) == nil && value != nil {
		var kept strings.Builder
		encoder := json.NewEncoder(&kept)
		encoder.SetEscapeHTML(false)
		if encoder.Encode(value) == nil && kept.String() == word.Text+"\n" {
			return []byte(word.Text)
		}
	}
	return jsonString(word.Text)
}
