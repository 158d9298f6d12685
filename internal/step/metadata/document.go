// Package metadata builds and serves OAuth protected resource metadata (RFC 9728), from which a
// client learns which authorization server to log in at and which scopes to request.
//
// The top-level package adds each block's document at load. The handlers mcp_auth and
// mcp_auth_metadata both call Serve, and do so before any authentication.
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

// Description is the part of an mcp_auth block's config that goes into its metadata document.
type Description struct {
	Resource string
	// Issuers become authorization_servers, and Scopes become scopes_supported.
	Issuers []string
	Scopes  []string
	// DPoP is true if the block accepts DPoP, and DPoPRequired if it accepts nothing else.
	DPoP         bool
	DPoPRequired bool
	// Fields are the extra fields that the operator sets with the metadata option.
	Fields map[string]stdjson.RawMessage
}

// document has the metadata fields that the plugin generates (RFC 9728 section 2).
type document struct {
	Resource             string   `json:"resource"`
	AuthorizationServers []string `json:"authorization_servers,omitempty"`
	ScopesSupported      []string `json:"scopes_supported,omitempty"`
	BearerMethods        []string `json:"bearer_methods_supported"`
	DPoPAlgorithms       []string `json:"dpop_signing_alg_values_supported,omitempty"`
	DPoPRequired         bool     `json:"dpop_bound_access_tokens_required,omitzero"`
}

// generatedFields maps each field of document to the option that sets it. The metadata option may
// not set these fields.
var generatedFields = map[string]string{
	"resource":                          "resource",
	"authorization_servers":             "issuer",
	"scopes_supported":                  "scopes_supported",
	"bearer_methods_supported":          "the plugin",
	"dpop_signing_alg_values_supported": "dpop",
	"dpop_bound_access_tokens_required": "dpop",
}

// fieldType is the JSON type of a metadata field, worded for an error message.
type fieldType string

const (
	stringField  fieldType = "one string"
	listField    fieldType = "a list of strings"
	booleanField fieldType = "true or false"
)

// registeredFields has the types of the other fields in RFC 9728 section 2.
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

// registeredType returns the type that RFC 9728 gives a field, or "" for any other field. It
// ignores a language tag, as in resource_name#pt (RFC 9728 section 2.1).
func registeredType(field string) fieldType {
	name, _, _ := strings.Cut(field, "#")
	return registeredFields[name]
}

// Value converts the arguments of a Caddyfile's metadata line, of which there is at least one, to
// the field's JSON value. A registered field gets its registered type if the arguments allow that.
// Otherwise one argument is a string and several are an array, which CheckFields may then refuse.
func Value(field string, args []string) ([]byte, error) {
	wantType := registeredType(field)
	switch {
	case len(args) > 1 || wantType == listField:
		return json.Marshal(args)
	case wantType == booleanField && (args[0] == "true" || args[0] == "false"):
		return []byte(args[0]), nil
	}
	return json.Marshal(args[0])
}

// CheckFields validates the fields of the metadata option. It returns an error for a field that the
// plugin generates, an empty field, or a registered field with the wrong type.
func CheckFields(fields map[string]stdjson.RawMessage) error {
	for _, field := range slices.Sorted(maps.Keys(fields)) {
		if option := generatedFields[field]; option != "" {
			return fmt.Errorf("metadata %s is set by %s; remove it here", field, option)
		}

		value := rawjson.Value(fields[field])
		if field == "" || value.Absent() || slices.Contains([]string{"", "[]", "{}"}, value.String()) {
			return fmt.Errorf("metadata %s is empty; remove it", field)
		}
		if wantType := registeredType(field); !wantType.accepts(value) {
			return fmt.Errorf("metadata %s must be %s; in a Caddyfile, quote text that has spaces", field, wantType)
		}
	}
	return nil
}

// accepts reports whether a JSON value decodes into this type, which null always does. The empty
// type accepts every value.
func (t fieldType) accepts(value rawjson.Value) bool {
	switch t {
	case stringField:
		return json.Unmarshal(value, new(string)) == nil
	case listField:
		return json.Unmarshal(value, new([]string)) == nil
	case booleanField:
		return json.Unmarshal(value, new(bool)) == nil
	}
	return true
}

// Document returns the metadata document as JSON: the generated fields, and then the operator's in
// sorted order. The same Description always gives the same bytes, so documents can be compared.
func (d Description) Document() ([]byte, error) {
	doc := document{
		Resource:             d.Resource,
		AuthorizationServers: token.Union(d.Issuers),
		ScopesSupported:      token.Union(d.Scopes),
		BearerMethods:        []string{"header"},
	}
	if d.DPoP {
		doc.DPoPAlgorithms = token.Algorithms
		doc.DPoPRequired = d.DPoPRequired
	}
	generated, err := json.Marshal(doc)
	if err != nil || len(d.Fields) == 0 {
		return generated, err
	}

	extra, err := json.Marshal(d.Fields, json.Deterministic(true))
	if err != nil {
		return nil, fmt.Errorf("metadata: %w", err)
	}
	// Merge the two JSON objects, by replacing the "}" of one and the "{" of the other with a comma.
	return slices.Concat(generated[:len(generated)-1], []byte(","), extra[1:]), nil
}
