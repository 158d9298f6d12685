package message

import (
	"encoding/base64"
	"errors"
	"net/http"
	"slices"
	"strings"
)

// The headers of MCP's HTTP transport, in net/http's spelling.
const (
	SessionHeader = "Mcp-Session-Id"
	VersionHeader = "Mcp-Protocol-Version"
	MethodHeader  = "Mcp-Method"
	NameHeader    = "Mcp-Name"
)

const base64Prefix, base64Suffix = "=?base64?", "?="

// IsStateless reports whether a request claims revision 2026-07-28.
func IsStateless(header http.Header) bool {
	return slices.Contains(header[VersionHeader], "2026-07-28")
}

// CheckHeaders refuses an Mcp-Method or Mcp-Name that says something other than
// the message, whatever the version, and a missing one under 2026-07-28.
func (m *Message) CheckHeaders(header http.Header) error {
	required := m.Method != "" && m.ID != nil && IsStateless(header)
	switch method, name := header[MethodHeader], header[NameHeader]; {
	case method == nil && required:
		return errors.New("the Mcp-Method header is missing")
	case method != nil && (len(method) > 1 || DecodeHeader(method[0]) != m.Method):
		return errors.New("the Mcp-Method header differs from the body")
	case name == nil && required && m.requiresNameHeader:
		return errors.New("the Mcp-Name header is missing")
	case name != nil && (len(name) > 1 || !m.matchesNameHeader(DecodeHeader(name[0]))):
		return errors.New("the Mcp-Name header differs from the body")
	}
	return nil
}

func (m *Message) matchesNameHeader(name string) bool {
	if len(m.Targets) == 0 {
		// An extension's method may have a name that is not read here.
		return m.taskID == "" || m.taskID == name
	}
	return slices.ContainsFunc(m.Targets, func(t Target) bool { return t.Name == name })
}

// DecodeHeader undoes EncodeHeader. Bad base64 gives a NUL, which no name holds.
func DecodeHeader(value string) string {
	encoded, prefixed := strings.CutPrefix(value, base64Prefix)
	encoded, suffixed := strings.CutSuffix(encoded, base64Suffix)
	if !prefixed || !suffixed {
		return value
	}
	decoded, err := base64.StdEncoding.DecodeString(encoded)
	if err != nil {
		return "\x00"
	}
	return string(decoded)
}

// EncodeHeader returns value as it is if a header can carry it unchanged, and otherwise in MCP's base64 form.
func EncodeHeader(value string) string {
	if !strings.ContainsFunc(value, func(r rune) bool { return r < ' ' || r > '~' }) &&
		strings.TrimSpace(value) == value && !strings.HasPrefix(value, base64Prefix) {
		return value
	}
	return base64Prefix + base64.StdEncoding.EncodeToString([]byte(value)) + base64Suffix
}

// SplitHeaderList returns the items of a header that is a list, such as Connection.
func SplitHeaderList(lines []string) []string {
	return strings.FieldsFunc(strings.Join(lines, ","), func(r rune) bool { return r == ',' || r == ' ' || r == '\t' })
}
