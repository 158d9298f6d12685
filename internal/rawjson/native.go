package rawjson

import (
	"bytes"
	"errors"
	"io"
	"strconv"
	"strings"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
)

// ErrAmbiguousNames is returned for an object with names that some parser could confuse: two that
// differ only by case, or one that contains a NUL.
var ErrAmbiguousNames = errors.New("two keys differ only by case or a NUL")

// list and object are the types that Native returns for arrays and objects. They print as JSON, so
// that a placeholder expands to JSON and not to Go's format for slices and maps.
type (
	list   []any
	object map[string]any
)

// String returns the array as JSON, which is what a placeholder expands to.
func (l list) String() string { return marshal(l) }

// String returns the object as JSON, which is what a placeholder expands to.
func (o object) String() string { return marshal(o) }

// marshal returns a list or an object as compact JSON, with each object's names sorted.
func marshal[T list | object](value T) string {
	// Native built the value from valid JSON, so encoding it can't fail.
	text, _ := json.Marshal(value, json.Deterministic(true))
	return string(text)
}

// Native converts the value to Go types for Caddy's placeholders and CEL expressions: nil, bool,
// string, int64, float64, a slice or a map. An expression may read any member at any depth, so
// Native returns ErrAmbiguousNames if any object has names that an upstream could confuse. It also
// fails for more than maxNativeValues values, and for a number too large for a float64.
func (v Value) Native() (any, error) {
	if text, ok := v.Text(); ok {
		return text, nil
	}
	decoder := &nativeDecoder{Decoder: jsontext.NewDecoder(bytes.NewBuffer(v))}
	return decoder.decodeValue()
}

// maxNativeValues limits the values that Native builds, since a Go value can take fifty times the
// memory of its JSON.
const maxNativeValues = 10_000

// nativeDecoder is a decoder that counts its values against maxNativeValues.
type nativeDecoder struct {
	*jsontext.Decoder
	valueCount int
}

// decodeValue reads the next JSON value, and returns it as Native does.
func (d *nativeDecoder) decodeValue() (any, error) {
	d.valueCount++
	if d.valueCount > maxNativeValues {
		return nil, errors.New("the JSON has more than 10,000 values")
	}
	token, err := d.ReadToken()
	if err != nil {
		return nil, err
	}

	switch token.Kind() {
	case '[':
		return d.decodeList()
	case '{':
		return d.decodeObject()
	case '"':
		return token.String(), nil
	case 't', 'f':
		return token.Bool(), nil
	case '0':
		return parseNumber(token.String())
	case 'n':
		return nil, nil
	}
	return nil, io.ErrUnexpectedEOF
}

// parseNumber returns a JSON number as an int64 if it is written as one, since a float64 would round
// a 64-bit ID, and otherwise as a float64. Its error does not quote the number.
func parseNumber(text string) (any, error) {
	if integer, err := strconv.ParseInt(text, 10, 64); err == nil {
		return integer, nil
	}
	float, err := strconv.ParseFloat(text, 64)
	if err != nil {
		return nil, strconv.ErrRange
	}
	return float, nil
}

// decodeList reads the rest of an array whose opening bracket has been read.
func (d *nativeDecoder) decodeList() (list, error) {
	items := list{}
	for d.PeekKind() != ']' {
		item, err := d.decodeValue()
		if err != nil {
			return nil, err
		}
		items = append(items, item)
	}
	_, err := d.ReadToken()
	return items, err
}

// decodeObject reads the rest of an object whose opening brace has been read. It returns
// ErrAmbiguousNames if a parser could confuse the object's names.
func (d *nativeDecoder) decodeObject() (object, error) {
	members := object{}
	seen := map[string]bool{}
	for d.PeekKind() != '}' {
		token, err := d.ReadToken()
		if err != nil {
			return nil, err
		}
		name := token.String()
		folded := FoldName([]byte(name))
		if seen[folded] || strings.ContainsRune(name, 0) {
			return nil, ErrAmbiguousNames
		}
		seen[folded] = true

		value, err := d.decodeValue()
		if err != nil {
			return nil, err
		}
		members[name] = value
	}
	_, err := d.ReadToken()
	return members, err
}
