// Package rawjson walks JSON in place. Names are seen exactly as written,
// which encoding/json's structs can't promise: they match keys in any case.
package rawjson

import (
	"bytes"
	"errors"
	"io"
	"sync"
	"unicode"
	"unicode/utf8"

	"github.com/go-json-experiment/json/jsontext"
)

// Mode says what a walk puts up with.
type Mode bool

const (
	// Strict refuses duplicate names and invalid UTF-8, at any depth.
	Strict Mode = false
	// Lenient takes both, as most JSON parsers do.
	Lenient Mode = true
)

// Errors for well-formed JSON of the wrong shape.
var (
	ErrNotObject    = errors.New("not a JSON object")
	ErrNotArray     = errors.New("not a JSON array")
	ErrTrailingData = errors.New("data after the JSON value")
)

// Value is one JSON value as it was written. It is nil if absent.
type Value []byte

// Member is a member of an object or, without a name, an element of an array.
type Member struct {
	Name  []byte // unescaped
	Value Value
	Start int // offset of Value in the data that was walked
}

// Object calls visit for each member of the object that data holds, and stops at its first error.
func Object(data []byte, mode Mode, visit func(Member) error) error {
	if Value(data).Kind() != '{' {
		return ErrNotObject
	}
	return walk(data, mode, true, visit)
}

// Array calls visit for each element of the array that data holds, and stops at its first error.
func Array(data []byte, mode Mode, visit func(Member) error) error {
	if Value(data).Kind() != '[' {
		return ErrNotArray
	}
	return walk(data, mode, false, visit)
}

// A decoder over a bytes.Buffer reads without copying.
type scanner struct {
	decoder jsontext.Decoder
	input   bytes.Buffer
}

var scanners = sync.Pool{New: func() any { return new(scanner) }}

var lenientOptions = []jsontext.Options{jsontext.AllowDuplicateNames(true), jsontext.AllowInvalidUTF8(true)}

func acquireScanner(data []byte, mode Mode) *scanner {
	s := scanners.Get().(*scanner)
	s.input = *bytes.NewBuffer(data)
	if mode == Lenient {
		s.decoder.Reset(&s.input, lenientOptions...)
	} else {
		s.decoder.Reset(&s.input)
	}
	return s
}

// Seek finds the first wanted member of an object that may be cut short. It
// returns its name and all that follows its colon, or nil if it has not come yet.
func Seek(start []byte, wanted func(name []byte) bool) (name, rest []byte) {
	s := acquireScanner(start, Lenient)
	defer s.release()
	d := &s.decoder
	if token, err := d.ReadToken(); err != nil || token.Kind() != '{' {
		return nil, nil
	}
	for {
		quoted, err := d.ReadValue()
		if err != nil {
			return nil, nil
		}
		if name = unquote(quoted); wanted(name) {
			_, rest, _ = bytes.Cut(start[d.InputOffset():], []byte(":"))
			return name, rest
		}
		if _, err := d.ReadValue(); err != nil {
			return nil, nil
		}
	}
}

func walk(data []byte, mode Mode, named bool, visit func(Member) error) error {
	s := acquireScanner(data, mode)
	defer s.release()
	d := &s.decoder
	if _, err := d.ReadToken(); err != nil {
		return err
	}
	for kind := d.PeekKind(); kind != '}' && kind != ']'; kind = d.PeekKind() {
		var m Member
		if named {
			name, err := d.ReadValue()
			if err != nil {
				return err
			}
			m.Name = unquote(name)
		}
		value, err := d.ReadValue()
		if err != nil {
			return err
		}
		end := int(d.InputOffset())
		m.Start = end - len(value)
		m.Value = data[m.Start:end:end]
		if err := visit(m); err != nil {
			return err
		}
	}
	if _, err := d.ReadToken(); err != nil {
		return err
	}
	if _, err := d.ReadToken(); !errors.Is(err, io.EOF) {
		return ErrTrailingData
	}
	return nil
}

// release lets go of the data, so that the pool keeps no body or token alive.
func (s *scanner) release() {
	s.input = bytes.Buffer{}
	s.decoder.Reset(&s.input)
	scanners.Put(s)
}

func unquote(quoted []byte) []byte {
	if bytes.IndexByte(quoted, '\\') < 0 {
		return quoted[1 : len(quoted)-1]
	}
	// The decoder has checked the syntax. What remains is invalid UTF-8 in a
	// lenient walk, which becomes U+FFFD.
	text, _ := jsontext.AppendUnquote(nil, quoted)
	return text
}

// Kind returns the value's first byte that is not white space, or 0.
func (v Value) Kind() byte {
	for _, c := range v {
		if c != ' ' && c != '\t' && c != '\r' && c != '\n' {
			return c
		}
	}
	return 0
}

// Absent reports whether the value is missing or null.
func (v Value) Absent() bool { return len(v) == 0 || v[0] == 'n' }

// Text returns the content of a string, and false for any other value.
func (v Value) Text() (string, bool) {
	if len(v) < 2 || v[0] != '"' {
		return "", false
	}
	return string(unquote(v)), true
}

// String returns the content of a string, and any other value as compact JSON.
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

// Items returns the elements of an array, and any other value as a list of one.
func (v Value) Items() []Value {
	if v.Absent() {
		return nil
	}
	var items []Value
	if Array(v, Lenient, func(m Member) error {
		items = append(items, m.Value)
		return nil
	}) != nil {
		return []Value{v}
	}
	return items
}

// CouldBeReadAs reports whether some JSON parser could take name for key: one that
// ignores case, one that ends a string at a NUL, or one that drops NULs.
func CouldBeReadAs(name []byte, key string) bool {
	for len(name) > 0 {
		have, n := utf8.DecodeRune(name)
		name = name[n:]
		if have == 0 {
			if key == "" {
				return true
			}
			continue
		}
		want, n := utf8.DecodeRuneInString(key)
		if n == 0 || foldRune(have) != foldRune(want) {
			return false
		}
		key = key[n:]
	}
	return key == ""
}

// FoldName returns a form of name that is the same for names that differ only
// by case, or by what follows a NUL.
func FoldName(name []byte) string {
	name, _, _ = bytes.Cut(name, []byte{0})
	return string(bytes.Map(foldRune, name))
}

// foldRune goes up and then down, which also joins the Turkish forms of i, as
// Java does and Unicode's simple folding does not.
func foldRune(r rune) rune { return unicode.ToLower(unicode.ToUpper(r)) }
