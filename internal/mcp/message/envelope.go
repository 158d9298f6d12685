package message

import (
	"fmt"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/rawjson"
)

// alreadyValidated is the mode for a part of the body: the pass over the whole was strict, at every depth.
const alreadyValidated = rawjson.Lenient

// envelope is what one pass over a message finds.
type envelope struct {
	id, method rawjson.Value
	isResponse bool
	params     params
}

// params has each member that some method reads, since the method may come last.
type params struct{ name, arguments, uri, ref, notifications, taskID param }

type param struct {
	value rawjson.Value
	err   error // for a method that reads it
}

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

func (p *params) read(r *rawjson.Reader) error {
	keys := [...]string{"name", "arguments", "uri", "ref", "notifications", "taskId"}
	places := [len(keys)]*param{&p.name, &p.arguments, &p.uri, &p.ref, &p.notifications, &p.taskID}
	if r.Kind() == 'n' {
		return nil
	}
	if r.Kind() != '{' {
		for _, place := range places {
			place.err = rawjson.ErrNotObject
		}
		return nil
	}
	return r.Object(func(name []byte) (err error) {
		if i, lookalike := matchKey(name, keys[:]); lookalike != nil {
			places[i].err = lookalike
		} else if i >= 0 {
			places[i].value, err = r.Value()
		}
		return err
	})
}

// findMembers finds the values of keys in an object that was checked, and refuses their lookalikes. An absent object has none.
func findMembers(object rawjson.Value, values []rawjson.Value, keys ...string) error {
	if object.Absent() {
		return nil
	}
	return rawjson.Read(object, alreadyValidated, MaxDepth, func(r *rawjson.Reader) error {
		return r.Object(func(name []byte) error {
			i, err := matchKey(name, keys)
			if i >= 0 && err == nil {
				values[i], err = r.Value()
			}
			return err
		})
	})
}

// matchKey returns the index of the key that name is or, with an error, looks like. For any other name it is -1.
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

// ambiguousKeyError is the ErrLookalike of one key. It is worded only when it is shown, since params may hold any number.
type ambiguousKeyError string

func (key ambiguousKeyError) Error() string {
	return fmt.Sprintf("%v from %s", ErrAmbiguousKey, string(key))
}
func (ambiguousKeyError) Unwrap() error { return ErrAmbiguousKey }
