package mcpauth

import (
	"errors"
	"strings"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/message"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/rawjson"
)

const placeholderPrefix = "http.mcp_auth."

// placeholder is a caddy.ReplacerFunc. The replacer never expands what it returns.
func (c *client) placeholder(key string) (any, bool) {
	v := c.latest
	if key == "http.auth.user.id" && v.who != nil {
		return v.who.subject, true
	}
	name, ok := strings.CutPrefix(key, placeholderPrefix)
	if !ok {
		return nil, false
	}
	value, err := v.lookUp(name)
	if err != nil {
		value = nil
	}
	if value == nil && v.matching && v.matchFailure == nil {
		v.matchFailure = matchFailed.with("{"+key+"}", "no such value")
		if errors.Is(err, message.ErrLookalike) || errors.Is(err, rawjson.ErrLookalikeNames) {
			v.matchFailure = badMessage.because(err)
		} else if err != nil {
			v.matchFailure.received = err.Error()
		}
	}
	return value, true
}

// lookUp returns nil for what is absent or null.
func (v *visit) lookUp(name string) (any, error) {
	if claim, ok := strings.CutPrefix(name, "claims."); ok && v.who != nil {
		return nativeOf(v.who.Claims.Find(claim), nil)
	}
	if argument, ok := strings.CutPrefix(name, "arguments."); ok && v.message != nil {
		return nativeOf(v.message.Argument(argument))
	}
	var text string
	switch {
	case name == "reason" && v.reason != nil:
		text = v.reason.code
	case name == "method" && v.message != nil:
		text = v.message.Method
	case name == "name":
		text = v.name
	case v.who == nil:
	case name == "issuer":
		text = v.who.issuer.URL
	case name == "subject":
		text = v.who.subject
	case name == "client_id":
		text = v.who.clientID
	case name == "scopes":
		return strings.Join(v.who.Scopes, " "), nil
	}
	if text == "" {
		return nil, nil
	}
	return text, nil
}

func nativeOf(value rawjson.Value, err error) (any, error) {
	if err != nil || value.Absent() {
		return nil, err
	}
	return value.Native()
}
