package message

import (
	"encoding/base64"
	"errors"
	"net/http"
	"slices"
	"strings"
)

// These are the headers of MCP's Streamable HTTP transport. The names are in net/http's canonical
// form, so they can index an http.Header directly.
const (
	SessionHeader = "Mcp-Session-Id"
	VersionHeader = "Mcp-Protocol-Version"
	MethodHeader  = "Mcp-Method"
	NameHeader    = "Mcp-Name"
)

// statelessVersion is the revision of MCP that has no sessions, and that repeats a request's
// method and name in headers.
const statelessVersion = "2026-07-28"

// MCP puts these markers around a header value that is encoded in base64.
const (
	base64Prefix = "=?base64?"
	base64Suffix = "?="
)

// IsStateless reports whether a request's headers declare revision 2026-07-28 of MCP.
func IsStateless(header http.Header) bool {
	return slices.Contains(header[VersionHeader], statelessVersion)
}

// CheckHeaders returns an error if Mcp-Method or Mcp-Name is repeated or disagrees with the
// message, because the policy reads the body and a server may route by the headers. That applies to
// every revision of MCP. Any Mcp-Name agrees with a message that names no tool, prompt, resource or
// task. Under 2026-07-28, a message with a method and an ID must also have Mcp-Method, and one for
// tools/call, prompts/get or resources/read must have Mcp-Name.
func (m *Message) CheckHeaders(header http.Header) error {
	isRequest := m.Method != "" && m.ID != nil
	required := isRequest && IsStateless(header)
	methodValues := header[MethodHeader]
	nameValues := header[NameHeader]

	switch {
	case methodValues == nil && required:
		return errors.New("the Mcp-Method header is missing")
	case methodValues != nil && (len(methodValues) > 1 || DecodeHeader(methodValues[0]) != m.Method):
		return errors.New("the Mcp-Method header differs from the body")
	case nameValues == nil && required && m.requiresNameHeader:
		return errors.New("the Mcp-Name header is missing")
	case nameValues != nil && (len(nameValues) > 1 || !m.matchesNameHeader(DecodeHeader(nameValues[0]))):
		return errors.New("the Mcp-Name header differs from the body")
	}
	return nil
}

// matchesNameHeader reports whether a decoded Mcp-Name value is one of the message's targets, or
// its task ID. A message with neither matches any value, because the method of an MCP extension
// may carry a name that this package does not read.
func (m *Message) matchesNameHeader(name string) bool {
	if len(m.Targets) == 0 {
		return m.taskID == "" || m.taskID == name
	}
	return slices.ContainsFunc(m.Targets, func(target Target) bool { return target.Name == name })
}

// DecodeHeader decodes a header value that is in MCP's base64 form, and returns any other value
// unchanged. For invalid base64 it returns a NUL, which can't equal any method or name that Parse
// accepts.
func DecodeHeader(value string) string {
	encoded, hasPrefix := strings.CutPrefix(value, base64Prefix)
	encoded, hasSuffix := strings.CutSuffix(encoded, base64Suffix)
	if !hasPrefix || !hasSuffix {
		return value
	}

	decoded, err := base64.StdEncoding.DecodeString(encoded)
	if err != nil {
		return "\x00"
	}
	return string(decoded)
}

// EncodeHeader returns value unchanged if a header can carry it as it is. Otherwise it returns
// value in MCP's base64 form, "=?base64?...?=".
func EncodeHeader(value string) string {
	needsEncoding := strings.ContainsFunc(value, isOutsidePrintableASCII) ||
		strings.TrimSpace(value) != value ||
		strings.HasPrefix(value, base64Prefix)
	if !needsEncoding {
		return value
	}
	return base64Prefix + base64.StdEncoding.EncodeToString([]byte(value)) + base64Suffix
}

func isOutsidePrintableASCII(r rune) bool { return r < ' ' || r > '~' }

// SplitHeaderList returns the items in all values of a comma-separated header, such as Connection.
// White space separates items too, and empty items are dropped.
func SplitHeaderList(values []string) []string {
	isSeparator := func(r rune) bool { return r == ',' || r == ' ' || r == '\t' }
	return strings.FieldsFunc(strings.Join(values, ","), isSeparator)
}
