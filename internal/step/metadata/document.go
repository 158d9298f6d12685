// Package metadata builds and serves the documents of RFC 9728, from which clients learn where to log in.
package metadata

import (
	stdjson "encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/go-json-experiment/json"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/oauth/token"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/rawjson"
)

// Description is what a resource's document says.
type Description struct {
	Resource           string
	Issuers, Scopes    []string
	DPoP, DPoPRequired bool
	Fields             map[string]stdjson.RawMessage // the operator's own
}

// document is a resource's metadata (RFC 9728 section 2), without the operator's own fields.
type document struct {
	Resource             string   `json:"resource"`
	AuthorizationServers []string `json:"authorization_servers,omitempty"`
	ScopesSupported      []string `json:"scopes_supported,omitempty"`
	BearerMethods        []string `json:"bearer_methods_supported"`
	DPoPAlgorithms       []string `json:"dpop_signing_alg_values_supported,omitempty"`
	DPoPRequired         bool     `json:"dpop_bound_access_tokens_required,omitzero"`
}

// generatedFields has, for each field of document, the option that sets it.
var generatedFields = map[string]string{
	"resource":                          "resource",
	"authorization_servers":             "issuer",
	"scopes_supported":                  "scopes_supported",
	"bearer_methods_supported":          "the plugin",
	"dpop_signing_alg_values_supported": "dpop",
	"dpop_bound_access_tokens_required": "dpop",
}

type fieldType string

const (
	stringField  fieldType = "one string"
	listField    fieldType = "a list of strings"
	booleanField fieldType = "true or false"
)

var registeredFields = map[string]fieldType{
	"jwks_uri":                                   stringField,
	"resource_name":                              stringField,
	"resource_documentation":                     stringField,
	"resource_policy_uri":                        stringField,
	"resource_tos_uri":                           stringField,
	"signed_metadata":                            stringField,
	"resource_signing_alg_values_supported":      listField,
	"authorization_details_types_supported":      listField,
	"tls_client_certificate_bound_access_tokens": booleanField,
}

// registeredType ignores a language tag, as in resource_name#pt.
func registeredType(field string) fieldType {
	name, _, _ := strings.Cut(field, "#")
	return registeredFields[name]
}

// Value turns a Caddyfile's words into JSON. CheckFields then refuses what does not fit.
func Value(field string, words []string) ([]byte, error) {
	switch kind := registeredType(field); {
	case len(words) > 1 || kind == listField:
		return json.Marshal(words)
	case kind == booleanField && (words[0] == "true" || words[0] == "false"):
		return []byte(words[0]), nil
	}
	return json.Marshal(words[0])
}

// CheckFields checks the operator's own fields.
func CheckFields(fields map[string]stdjson.RawMessage) error {
	for _, field := range slices.Sorted(maps.Keys(fields)) {
		value := rawjson.Value(fields[field])
		if option := generatedFields[field]; option != "" {
			return fmt.Errorf("metadata %s is set by %s; remove it here", field, option)
		}
		if field == "" || value.Absent() || slices.Contains([]string{"", "[]", "{}"}, value.String()) {
			return fmt.Errorf("metadata %s is empty; remove it", field)
		}
		var err error
		kind := registeredType(field)
		switch kind {
		case stringField:
			err = json.Unmarshal(value, new(string))
		case listField:
			err = json.Unmarshal(value, new([]string))
		case booleanField:
			err = json.Unmarshal(value, new(bool))
		}
		if err != nil {
			return fmt.Errorf("metadata %s must be %s; in a Caddyfile, quote text that has spaces", field, kind)
		}
	}
	return nil
}

// Document returns the JSON.
func (d Description) Document() ([]byte, error) {
	doc := document{Resource: d.Resource, AuthorizationServers: token.UnionScopes(d.Issuers), ScopesSupported: token.UnionScopes(d.Scopes), BearerMethods: []string{"header"}}
	if d.DPoP {
		doc.DPoPAlgorithms, doc.DPoPRequired = token.Algorithms, d.DPoPRequired
	}
	own, err := json.Marshal(doc)
	if err != nil || len(d.Fields) == 0 {
		return own, err
	}
	more, err := json.Marshal(d.Fields, json.Deterministic(true))
	if err != nil {
		return nil, fmt.Errorf("metadata: %w", err)
	}
	// The two objects become one.
	return slices.Concat(own[:len(own)-1], []byte(","), more[1:]), nil
}
