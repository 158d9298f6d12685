// Package message reads what an MCP request asks for. It refuses any request
// that a server could read in another way.
package message

import (
	"bytes"
	"errors"
	"fmt"
	"strings"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/rawjson"
)

// Bounds on one request.
const (
	MaxItems     = 1000     // messages in a batch, and names in all of them
	MaxNameSize  = 8 << 10  // bytes in a method, name or URI
	maxNamesSize = 64 << 10 // bytes in all names, since a URI is costly to read
	maxIDSize    = 1 << 10  // bytes of an id that is repeated in a refusal
)

// ErrAmbiguousKey is the error for a key that some server would take for one that is read here.
var ErrAmbiguousKey = errors.New("a key differs only by case or a NUL")

var errTooManyItems = fmt.Errorf("the request has more than %d messages or names, or 64 KiB of names", MaxItems)

// Target is a tool, prompt or resource that a message names.
type Target struct {
	Kind     Kind
	Name     string // or URI
	Template bool   // Name is a URI template, which need not parse as a URI
}

// Message is one JSON-RPC message from a client.
type Message struct {
	MethodInfo
	Method    string        // empty in a response
	ID        rawjson.Value // nil in a notification
	Targets   []Target
	NamesTask bool

	namesSize int
	taskID    string
	arguments rawjson.Value
}

// Parse reads a body that holds a message or a batch, in one pass. Errors quote nothing from it.
func Parse(body []byte) ([]Message, error) {
	if rawjson.Value(body).Kind() != '[' {
		var e envelope
		messages := make([]Message, 1)
		if err := rawjson.Read(body, rawjson.Strict, MaxDepth, e.read); err != nil {
			return messages, explainTooDeep(err)
		}
		return messages, messages[0].fillFrom(&e)
	}
	var messages []Message
	var names, namesSize int
	err := rawjson.Read(body, rawjson.Strict, MaxDepth, func(r *rawjson.Reader) error {
		return r.Array(func() error {
			var e envelope
			var m Message
			err := e.read(r)
			if err == nil {
				err = m.fillFrom(&e)
			}
			messages = append(messages, m)
			names, namesSize = names+len(m.Targets), namesSize+m.namesSize
			if len(messages) > MaxItems || names > MaxItems || namesSize > maxNamesSize {
				return errTooManyItems
			}
			return err
		})
	})
	if err == nil && len(messages) == 0 {
		err = errors.New("the batch is empty")
	}
	return messages, explainTooDeep(err)
}

// explainTooDeep names the limit that the Reader was given.
func explainTooDeep(err error) error {
	if errors.Is(err, rawjson.ErrTooDeep) {
		return errTooDeep
	}
	return err
}

func (m *Message) fillFrom(e *envelope) error {
	if !e.id.Absent() {
		m.ID = e.id
	}
	if e.method == nil {
		if !e.isResponse {
			return errors.New("a message has no method, result or error")
		}
		return nil
	}

	var err error
	if m.Method, err = parseName(e.method, "method"); err != nil {
		return err
	}
	if m.MethodInfo = methods[m.Method]; m.readParams != nil {
		return m.readParams(m, e.params)
	}
	if !m.Known {
		// A wide method rule must not let "Tools/Call" past the tool rules.
		for known := range methods {
			if rawjson.CouldBeReadAs([]byte(m.Method), known) {
				return fmt.Errorf("the method differs only by case from %s", known)
			}
		}
	}
	return nil
}

// Detach makes the message independent of the body that it was read from. It keeps of the id what an answer can repeat.
func (m *Message) Detach(keepArguments bool) {
	if m.ID != nil {
		m.ID = bytes.Clone(SafeID(m.ID))
	}
	if !keepArguments {
		m.arguments = nil
	}
	m.arguments = bytes.Clone(m.arguments)
}

func parseName(value rawjson.Value, what string) (string, error) {
	s, _ := value.Text()
	if s == "" || len(s) > MaxNameSize || strings.IndexByte(s, 0) >= 0 {
		return "", fmt.Errorf("%s is not a string of 1 to %d bytes without a NUL", what, MaxNameSize)
	}
	return s, nil
}

// Name returns the first name or URI in the message, or "".
func (m *Message) Name() string {
	if len(m.Targets) == 0 {
		return ""
	}
	return m.Targets[0].Name
}

// Argument returns an argument of a tool call or prompt, or ErrLookalike.
func (m *Message) Argument(name string) (rawjson.Value, error) {
	if m.arguments.Kind() != '{' {
		return nil, nil
	}
	var value [1]rawjson.Value
	err := findMembers(m.arguments, value[:], name)
	return value[0], err
}

// ResponseID returns the id for an answer to a body, even one that Parse refuses: a short string or number, or null.
func ResponseID(body []byte) rawjson.Value {
	var id rawjson.Value
	// What precedes a syntax error is as good as any guess.
	_ = rawjson.Object(body, rawjson.Lenient, func(member rawjson.Member) error {
		if string(member.Name) == "id" {
			id = member.Value
		}
		return nil
	})
	return SafeID(id)
}

// SafeID returns id if it is a short, valid string or number, and otherwise null.
func SafeID(id rawjson.Value) rawjson.Value {
	if kind := jsontext.Value(id).Kind(); kind != '"' && kind != '0' || len(id) > maxIDSize || !jsontext.Value(id).IsValid() {
		return rawjson.Value("null")
	}
	return id
}
