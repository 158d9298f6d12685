package message

import (
	"fmt"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/rawjson"
)

// alreadyValidated is the mode in which a part of the body is read again. It can be lenient,
// because Parse has read the whole body strictly, at every depth.
const alreadyValidated = rawjson.Lenient

// envelope contains the raw members of one JSON-RPC message, as found in a single pass over it.
type envelope struct {
	id     rawjson.Value
	method rawjson.Value
	params params
	// isResponse is true if the message has a "result" or an "error" member.
	isResponse bool
}

// params contains every member of "params" that any known method uses. All of them are collected,
// because "method" may come after "params" in the JSON.
type params struct {
	name          param
	arguments     param
	uri           param
	ref           param
	notifications param
	taskID        param
}

// param is one member of "params".
type param struct {
	value rawjson.Value
	// err says why the member can't be read safely. It refuses the message only if the message's
	// method uses this member.
	err error
}

// read fills the envelope from the message at r. It returns ErrAmbiguousKey if a key could be
// mistaken for one of JSON-RPC's own. A JSON null leaves the envelope empty.
func (e *envelope) read(r *rawjson.Reader) error {
	if r.Kind() == 'n' {
		return nil
	}

	keys := [...]string{"id", "method", "params", "result", "error"}
	return r.Object(func(name []byte) error {
		i, err := matchKey(name, keys[:])
		if i < 0 || err != nil {
			return err
		}

		switch keys[i] {
		case "id":
			e.id, err = r.Value()
		case "method":
			e.method, err = r.Value()
		case "params":
			err = e.params.read(r)
		default:
			e.isResponse = true
		}
		return err
	})
}

// read fills p from the "params" value at r, and returns an error only for invalid JSON. An
// ambiguous key, or a value that is not an object, is recorded in the members that it affects,
// because the method that decides whether they matter may not have been read yet.
func (p *params) read(r *rawjson.Reader) error {
	keys := [...]string{"name", "arguments", "uri", "ref", "notifications", "taskId"}
	members := [len(keys)]*param{&p.name, &p.arguments, &p.uri, &p.ref, &p.notifications, &p.taskID}

	if r.Kind() == 'n' {
		return nil
	}
	if r.Kind() != '{' {
		for _, member := range members {
			member.err = rawjson.ErrNotObject
		}
		return nil
	}

	return r.Object(func(name []byte) (err error) {
		i, ambiguous := matchKey(name, keys[:])
		if ambiguous != nil {
			// The error is reported only if the message's method uses this member.
			members[i].err = ambiguous
		} else if i >= 0 {
			members[i].value, err = r.Value()
		}
		return err
	})
}

// findMembers stores the value of keys[i] in values[i], for an object that Parse has validated.
// The value of a missing key stays nil, and an absent object has no keys. It returns
// ErrAmbiguousKey if the object has a key that could be mistaken for one of keys.
func findMembers(object rawjson.Value, values []rawjson.Value, keys ...string) error {
	if object.Absent() {
		return nil
	}

	return rawjson.Read(object, alreadyValidated, MaxDepth, func(r *rawjson.Reader) error {
		return r.Object(func(name []byte) error {
			i, err := matchKey(name, keys)
			if i < 0 || err != nil {
				return err
			}
			values[i], err = r.Value()
			return err
		})
	})
}

// matchKey returns the index of name in keys, or -1 if name is unrelated to all of them. If name
// is not a key but some JSON parser would read it as one, as with "Method" and "method", matchKey
// returns that key's index and ErrAmbiguousKey.
func matchKey(name []byte, keys []string) (int, error) {
	for i, key := range keys {
		if string(name) == key {
			return i, nil
		}
	}
	for i, key := range keys {
		if rawjson.CouldBeReadAs(name, key) {
			return i, ambiguousKeyError(key)
		}
	}
	return -1, nil
}

// ambiguousKeyError is ErrAmbiguousKey with the expected key. Its text is formatted only when it
// is shown, because a caller can put any number of ambiguous keys in "params".
type ambiguousKeyError string

func (key ambiguousKeyError) Error() string {
	return fmt.Sprintf("%v from %s", ErrAmbiguousKey, string(key))
}

func (ambiguousKeyError) Unwrap() error { return ErrAmbiguousKey }
