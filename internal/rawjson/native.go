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

// ErrAmbiguousNames is the error for an object with two names that some parser takes for one.
var ErrAmbiguousNames = errors.New("two keys differ only by case or a NUL")

// list and object are arrays and objects that print as JSON, not as Go values.
type (
	list   []any
	object map[string]any
)

func (l list) String() string   { return marshal(l) }
func (o object) String() string { return marshal(o) }

func marshal[T list | object](v T) string {
	// Native made v from valid JSON, so it encodes.
	text, _ := json.Marshal(v, json.Deterministic(true))
	return string(text)
}

// Native returns the value with its JSON type, for Caddy's placeholders and
// CEL: nil, a bool, a string, an int64, a float64, a slice or a map. Whoever
// gets it may read any key inside, so none may have a lookalike.
func (v Value) Native() (any, error) {
	if text, ok := v.Text(); ok {
		return text, nil
	}
	return decodeNative(&nativeDecoder{Decoder: jsontext.NewDecoder(bytes.NewBuffer(v))})
}

// maxNativeValues bounds what Native builds, since a Go value can take fifty times the room of its JSON.
const maxNativeValues = 10_000

type nativeDecoder struct {
	*jsontext.Decoder
	valueCount int
}

func decodeNative(d *nativeDecoder) (any, error) {
	if d.valueCount++; d.valueCount > maxNativeValues {
		return nil, errors.New("it holds more than 10,000 values")
	}
	token, err := d.ReadToken()
	if err != nil {
		return nil, err
	}
	switch token.Kind() {
	case '[':
		return decodeList(d)
	case '{':
		return decodeObject(d)
	case '"':
		return token.String(), nil
	case 't', 'f':
		return token.Bool(), nil
	case '0':
		// A float64 would round a 64-bit ID.
		if n, err := strconv.ParseInt(token.String(), 10, 64); err == nil {
			return n, nil
		}
		n, err := strconv.ParseFloat(token.String(), 64)
		if err != nil {
			return nil, strconv.ErrRange
		}
		return n, nil
	case 'n':
		return nil, nil
	}
	return nil, io.ErrUnexpectedEOF
}

func decodeList(d *nativeDecoder) (list, error) {
	items := list{}
	for d.PeekKind() != ']' {
		item, err := decodeNative(d)
		if err != nil {
			return nil, err
		}
		items = append(items, item)
	}
	_, err := d.ReadToken()
	return items, err
}

func decodeObject(d *nativeDecoder) (object, error) {
	members, seen := object{}, map[string]bool{}
	for d.PeekKind() != '}' {
		token, err := d.ReadToken()
		if err != nil {
			return nil, err
		}
		name := token.String()
		skeleton := FoldName([]byte(name))
		if seen[skeleton] || strings.ContainsRune(name, 0) {
			return nil, ErrAmbiguousNames
		}
		seen[skeleton] = true
		if members[name], err = decodeNative(d); err != nil {
			return nil, err
		}
	}
	_, err := d.ReadToken()
	return members, err
}
