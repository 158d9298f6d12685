// Package placeholder gives {http.mcp_auth.*} its values.
package placeholder

import (
	"strings"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/identity"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/message"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/rawjson"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
)

const prefix = "http.mcp_auth."

// Values are what the placeholders speak of. Each is nil or empty until a step has found it.
type Values struct {
	Identity *identity.Identity
	Message  *message.Message
	Name     string // in Message
	Reason   *refusal.Reason

	trackingMissing bool
	firstMissing    Missing
}

// Missing is a placeholder that had no value.
type Missing struct {
	Key string // empty if there was none
	Err error  // nil if the value was absent or null
}

// FirstMissing runs read, and returns the first placeholder that it asked for in vain.
func (v *Values) FirstMissing(read func()) Missing {
	v.trackingMissing, v.firstMissing = true, Missing{}
	read()
	v.trackingMissing = false
	return v.firstMissing
}

// Get is a caddy.ReplacerFunc. The replacer never expands what it returns.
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
		v.firstMissing = Missing{key, err}
	}
	return value, true
}

// lookUp returns nil for what is absent or null.
func (v *Values) lookUp(name string) (any, error) {
	if claim, ok := strings.CutPrefix(name, "claims."); ok && v.Identity != nil {
		return toGoValue(v.Identity.Claims.Find(claim), nil)
	}
	if argument, ok := strings.CutPrefix(name, "arguments."); ok && v.Message != nil {
		return toGoValue(v.Message.Argument(argument))
	}
	var text string
	switch {
	case name == "reason" && v.Reason != nil:
		text = v.Reason.Code
	case name == "method" && v.Message != nil:
		text = v.Message.Method
	case name == "name":
		text = v.Name
	case v.Identity == nil:
	case name == "issuer":
		text = v.Identity.Issuer
	case name == "subject":
		text = v.Identity.Subject
	case name == "client_id":
		text = v.Identity.ClientID
	case name == "scopes":
		return strings.Join(v.Identity.Scopes, " "), nil
	}
	if text == "" {
		return nil, nil
	}
	return text, nil
}

func toGoValue(value rawjson.Value, err error) (any, error) {
	if err != nil || value.Absent() {
		return nil, err
	}
	return value.Native()
}
