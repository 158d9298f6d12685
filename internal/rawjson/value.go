package rawjson

import (
	"bytes"

	"github.com/go-json-experiment/json/jsontext"
)

// Value is one JSON value as it was written. It is nil for a member that is missing. Apart from
// Kind, its methods expect valid JSON with no leading white space, as Object, Array and Reader give.
type Value []byte

// Kind returns the value's first byte that is not white space, such as '{' or '"', or 0 if there is
// none.
func (v Value) Kind() byte {
	for _, c := range v {
		if !isSpace(c) {
			return c
		}
	}
	return 0
}

// Absent reports whether the value is missing or null.
func (v Value) Absent() bool { return len(v) == 0 || v[0] == 'n' }

// Text returns the unescaped content of a JSON string. It returns false for any other value.
func (v Value) Text() (string, bool) {
	if len(v) < 2 || v[0] != '"' {
		return "", false
	}
	return string(unquote(v)), true
}

// String returns the unescaped content of a JSON string, and any other value as compact JSON.
func (v Value) String() string {
	if text, ok := v.Text(); ok {
		return text
	}
	compact := jsontext.Value(bytes.Clone(v))
	if compact.Compact() != nil {
		return string(v)
	}
	return string(compact)
}

// Items returns the elements of an array, nil for an absent value, and any other value as a list of
// one. It suits a claim such as aud, which may be either a string or an array of strings.
func (v Value) Items() []Value {
	if v.Absent() {
		return nil
	}
	var items []Value
	err := Array(v, Lenient, func(element Member) error {
		items = append(items, element.Value)
		return nil
	})
	if err != nil {
		return []Value{v}
	}
	return items
}

// unquote returns the content of a JSON string whose syntax has been checked. If the string has no
// escapes, the result shares memory with quoted.
func unquote(quoted []byte) []byte {
	if bytes.IndexByte(quoted, '\\') < 0 {
		return quoted[1 : len(quoted)-1]
	}
	// The only possible error is invalid Unicode in Lenient mode, which becomes U+FFFD.
	text, _ := jsontext.AppendUnquote(nil, quoted)
	return text
}
