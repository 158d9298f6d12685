// Package placeholder supplies the values of the {http.mcp_auth.*} placeholders and of
// {http.auth.user.id}.
//
// Each request's audit.Record embeds a Values, which the top-level package registers with Caddy's
// replacer. The authorize step updates the Values while it evaluates a rule's matchers.
package placeholder

import (
	"strings"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/identity"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/message"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/rawjson"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
)

const prefix = "http.mcp_auth."

// Values is the data behind one request's placeholders. Each field is nil or empty until the step
// that finds it has run.
type Values struct {
	Identity *identity.Identity
	Message  *message.Message

	// Name is the tool, prompt or resource in Message that the placeholders describe.
	Name string

	Reason *refusal.Reason

	// While FirstMissing runs, trackingMissing is true and Get fills in firstMissing.
	trackingMissing bool
	firstMissing    Missing
}

// Missing describes a placeholder that was read but had no value.
type Missing struct {
	// Key is the placeholder without its braces. It is empty if no placeholder was missing.
	Key string

	// Err is why the value could not be read. It is nil if the value was absent or null.
	Err error
}

// FirstMissing calls read, and returns the first {http.mcp_auth.*} placeholder that had no value
// during that call. Caddy evaluates such a placeholder as null, for which a condition such as
// `!= "prod"` is true, so a rule must detect it and refuse the request.
func (v *Values) FirstMissing(read func()) Missing {
	v.trackingMissing = true
	v.firstMissing = Missing{}
	read()
	v.trackingMissing = false
	return v.firstMissing
}

// Get is a caddy.ReplacerFunc. It reports every key under http.mcp_auth as known, with a nil value
// if there is none. Caddy does not expand placeholders in the result, so text from a token or a
// request body is safe to return. For an authenticated caller, Get also gives the subject as
// http.auth.user.id.
func (v *Values) Get(key string) (any, bool) {
	if key == "http.auth.user.id" && v.Identity != nil {
		return v.Identity.Subject, true
	}
	name, ok := strings.CutPrefix(key, prefix)
	if !ok {
		return nil, false
	}

	value, err := v.lookUp(name)
	if err != nil {
		value = nil
	}
	if value == nil && v.trackingMissing && v.firstMissing.Key == "" {
		v.firstMissing = Missing{Key: key, Err: err}
	}
	return value, true
}

// lookUp returns the value of {http.mcp_auth.<name>}, or nil if it is absent or null. Claims and
// arguments keep their JSON types, and all other values are strings.
func (v *Values) lookUp(name string) (any, error) {
	if claim, ok := strings.CutPrefix(name, "claims."); ok && v.Identity != nil {
		return toGoValue(v.Identity.Claims.Find(claim))
	}
	if argument, ok := strings.CutPrefix(name, "arguments."); ok && v.Message != nil {
		value, err := v.Message.Argument(argument)
		if err != nil {
			return nil, err
		}
		return toGoValue(value)
	}
	if name == "scopes" && v.Identity != nil {
		// A token without scopes gives an empty string, which is not a missing value.
		return strings.Join(v.Identity.Scopes, " "), nil
	}

	if text := v.lookUpText(name); text != "" {
		return text, nil
	}
	return nil, nil
}

// lookUpText returns the value of the reason, method, name, issuer, subject or client_id
// placeholder. It returns "" for any other name, or if there is no value yet.
func (v *Values) lookUpText(name string) string {
	switch {
	case name == "reason" && v.Reason != nil:
		return v.Reason.Code
	case name == "method" && v.Message != nil:
		return v.Message.Method
	case name == "name":
		return v.Name
	case name == "issuer" && v.Identity != nil:
		return v.Identity.Issuer
	case name == "subject" && v.Identity != nil:
		return v.Identity.Subject
	case name == "client_id" && v.Identity != nil:
		return v.Identity.ClientID
	}
	return ""
}

// toGoValue decodes raw JSON into the Go value that matchers work with. It returns nil if the value
// is absent or null.
func toGoValue(value rawjson.Value) (any, error) {
	if value.Absent() {
		return nil, nil
	}
	return value.Native()
}
