// Package message reads the JSON-RPC messages in an MCP request: the method of each, and the
// tools, prompts and resources that it names. It refuses any request that an MCP server could
// interpret differently, because a policy would then check one call while the server ran another.
//
// Package step/call reads and parses each request with it. The policy, the other steps, the
// placeholders and the audit log use the resulting Messages, and the names of MCP's headers.
package message

import (
	"bytes"
	"errors"
	"fmt"
	"strings"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/rawjson"
)

// These limits cap the work that one request can cause.
const (
	// MaxItems limits the number of messages in a batch, and the number of targets in all of them.
	MaxItems = 1000
	// MaxNameSize limits the bytes in one method, name or URI.
	MaxNameSize = 8 << 10
	// maxNamesSize limits the bytes in all names and URIs together, because the policy's
	// normalization of a URI is expensive.
	maxNamesSize = 64 << 10
	// maxIDSize limits the bytes in a JSON-RPC id that a refusal repeats.
	maxIDSize = 1 << 10
)

// ErrAmbiguousKey is the error for a JSON key that some servers would read as a key that this
// package looks for, such as "Name" for "name".
var ErrAmbiguousKey = errors.New("a key differs only by case or a NUL")

var errTooManyItems = fmt.Errorf("the request has more than %d messages or names, or 64 KiB of names", MaxItems)

// Target is a tool, prompt or resource that a message or a list entry names.
type Target struct {
	Kind Kind
	// Name is the name of a tool or prompt, or the URI of a resource.
	Name string
	// Template is true if Name may be a URI template, which need not parse as a URI.
	Template bool
}

// Message is one JSON-RPC request, notification or response from a client.
type Message struct {
	// MethodInfo is zero for an unknown method, and for a response.
	MethodInfo
	// Method is empty in a response.
	Method string
	// ID is nil in a notification.
	ID      rawjson.Value
	Targets []Target
	// NamesTask is true if the message reads, changes or subscribes to a task.
	NamesTask bool

	// namesSize is the number of bytes that the names in Targets take in the body.
	namesSize int
	taskID    string
	// arguments is the raw "params.arguments" of a tool call or a prompt.
	arguments rawjson.Value
}

// Parse reads a body that contains one JSON-RPC message or a batch, in a single pass. It returns an
// error if the body is not strictly valid JSON, exceeds a limit, lacks a method or a name that a
// message needs, or has a key or method that a server could mistake for one that Parse looks for.
// With an error, it also returns the messages as far as it read them. Errors never quote the body.
//
// The messages point into body until they are detached with Detach.
func Parse(body []byte) ([]Message, error) {
	if rawjson.Value(body).Kind() == '[' {
		return parseBatch(body)
	}

	var raw envelope
	messages := make([]Message, 1)
	if err := rawjson.Read(body, rawjson.Strict, MaxDepth, raw.read); err != nil {
		return messages, explainTooDeep(err)
	}
	return messages, messages[0].fillFrom(&raw)
}

// parseBatch parses a JSON array of messages. It stops at the first invalid message, or as soon as
// the batch as a whole exceeds a limit.
func parseBatch(body []byte) ([]Message, error) {
	var messages []Message
	var targetCount, namesSize int
	err := rawjson.Read(body, rawjson.Strict, MaxDepth, func(r *rawjson.Reader) error {
		return r.Array(func() error {
			var raw envelope
			var msg Message
			err := raw.read(r)
			if err == nil {
				err = msg.fillFrom(&raw)
			}

			messages = append(messages, msg)
			targetCount += len(msg.Targets)
			namesSize += msg.namesSize
			if len(messages) > MaxItems || targetCount > MaxItems || namesSize > maxNamesSize {
				return errTooManyItems
			}
			return err
		})
	})
	if err != nil {
		return messages, explainTooDeep(err)
	}
	if len(messages) == 0 {
		return nil, errors.New("the batch is empty")
	}
	return messages, nil
}

// explainTooDeep replaces rawjson.ErrTooDeep with an error that states this package's limit. It
// returns any other error unchanged.
func explainTooDeep(err error) error {
	if errors.Is(err, rawjson.ErrTooDeep) {
		return errTooDeep
	}
	return err
}

// fillFrom sets the message's ID and method, and the tools, prompts or resources that it names. It
// returns an error if the method or a parameter that it uses is missing or invalid, or if a server
// could read it differently, as with "Tools/Call". A response needs no method.
func (m *Message) fillFrom(raw *envelope) error {
	if !raw.id.Absent() {
		m.ID = raw.id
	}
	if raw.method == nil {
		if !raw.isResponse {
			return errors.New("a message has no method, result or error")
		}
		return nil
	}

	method, err := parseName(raw.method, "method")
	if err != nil {
		return err
	}
	m.Method = method
	m.MethodInfo = methods[method]

	if m.readParams != nil {
		return m.readParams(m, raw.params)
	}
	if !m.Known {
		return checkUnknownMethod(method)
	}
	return nil
}

// checkUnknownMethod returns an error if a server could mistake an unknown method for a known one.
// Otherwise a broad method rule would let "Tools/Call" bypass the tool rules.
func checkUnknownMethod(method string) error {
	for known := range methods {
		if rawjson.CouldBeReadAs([]byte(method), known) {
			return fmt.Errorf("the method differs only by case from %s", known)
		}
	}
	return nil
}

// Detach copies what the message still shares with the body, so that the body's buffer can be
// reused. An ID that is too long, or is not a valid string or number, becomes null. The arguments
// are dropped unless keepArguments is true.
func (m *Message) Detach(keepArguments bool) {
	if m.ID != nil {
		m.ID = bytes.Clone(SafeID(m.ID))
	}
	if keepArguments {
		m.arguments = bytes.Clone(m.arguments)
	} else {
		m.arguments = nil
	}
}

// parseName returns the text of a method, name or URI. The value must be a non-empty JSON string
// of at most MaxNameSize bytes, without a NUL. field names the value in the error.
func parseName(value rawjson.Value, field string) (string, error) {
	name, _ := value.Text()
	if name == "" || len(name) > MaxNameSize || strings.IndexByte(name, 0) >= 0 {
		return "", fmt.Errorf("%s is not a string of 1 to %d bytes without a NUL", field, MaxNameSize)
	}
	return name, nil
}

// Name returns the name or URI of the message's first target, or "" if it has none.
func (m *Message) Name() string {
	if len(m.Targets) == 0 {
		return ""
	}
	return m.Targets[0].Name
}

// Argument returns a top-level argument of a tool call or a prompt, or nil if it is missing. It
// returns ErrAmbiguousKey if a server could mistake another argument's name for this one.
func (m *Message) Argument(name string) (rawjson.Value, error) {
	if m.arguments.Kind() != '{' {
		return nil, nil
	}

	var values [1]rawjson.Value
	err := findMembers(m.arguments, values[:], name)
	return values[0], err
}

// ResponseID returns the JSON-RPC id to put in an error response to body, which may be a body that
// Parse refuses. The result is a short string or number, or else null.
func ResponseID(body []byte) rawjson.Value {
	var id rawjson.Value
	// The error is ignored, because an id that precedes a syntax error is still the best guess.
	_ = rawjson.Object(body, rawjson.Lenient, func(member rawjson.Member) error {
		if string(member.Name) == "id" {
			id = member.Value
		}
		return nil
	})
	return SafeID(id)
}

// SafeID returns id if a response can safely repeat it, which means that it is a valid JSON string
// or number of at most maxIDSize bytes. Otherwise it returns null.
func SafeID(id rawjson.Value) rawjson.Value {
	kind := jsontext.Value(id).Kind()
	isStringOrNumber := kind == '"' || kind == '0'
	if !isStringOrNumber || len(id) > maxIDSize || !jsontext.Value(id).IsValid() {
		return rawjson.Value("null")
	}
	return id
}
