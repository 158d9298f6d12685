package mcpauth

import (
	"cmp"
	stdjson "encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/go-json-experiment/json"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/rawjson"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/token"
)

var errDeclaredTwice = errors.New("another block declares this resource with different metadata, and clients can be told only one; " +
	"give both the same issuers, scopes_supported, metadata and dpop")

// document is a resource's metadata (RFC 9728 section 2), without the operator's own fields.
type document struct {
	Resource             string   `json:"resource"`
	AuthorizationServers []string `json:"authorization_servers"`
	ScopesSupported      []string `json:"scopes_supported,omitempty"`
	BearerMethods        []string `json:"bearer_methods_supported"`
	DPoPAlgorithms       []string `json:"dpop_signing_alg_values_supported,omitempty"`
	DPoPRequired         bool     `json:"dpop_bound_access_tokens_required,omitzero"`
}

// ownFields has, for each field of document, the option that sets it.
var ownFields = map[string]string{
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

// metadataValue turns a Caddyfile's words into JSON. checkMetadataFields then refuses what does not fit.
func metadataValue(field string, words []string) ([]byte, error) {
	switch kind := registeredType(field); {
	case len(words) > 1 || kind == listField:
		return json.Marshal(words)
	case kind == booleanField && (words[0] == "true" || words[0] == "false"):
		return []byte(words[0]), nil
	}
	return json.Marshal(words[0])
}

func checkMetadataFields(fields map[string]stdjson.RawMessage) error {
	for _, field := range slices.Sorted(maps.Keys(fields)) {
		value := rawjson.Value(fields[field])
		if option := ownFields[field]; option != "" {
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

func (h *Handler) scopesSupported() []string {
	if len(h.ScopesSupported) > 0 {
		return h.ScopesSupported
	}
	return h.Scopes
}

func (h *Handler) buildDocument() ([]byte, error) {
	d := document{Resource: h.Resource, ScopesSupported: union(h.scopesSupported()), BearerMethods: []string{"header"}}
	for _, iss := range h.Issuers {
		d.AuthorizationServers = union(d.AuthorizationServers, []string{cmp.Or(iss.Advertise, iss.URL)})
	}
	if h.DPoP != nil {
		d.DPoPAlgorithms, d.DPoPRequired = token.Algorithms, h.DPoP.required()
	}
	own, err := json.Marshal(d)
	if err != nil || len(h.Metadata) == 0 {
		return own, err
	}
	more, err := json.Marshal(h.Metadata, json.Deterministic(true))
	if err != nil {
		return nil, fmt.Errorf("metadata: %w", err)
	}
	// The two objects become one.
	return slices.Concat(own[:len(own)-1], []byte(","), more[1:]), nil
}
