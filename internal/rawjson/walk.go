package rawjson

import (
	"bytes"
	"errors"
	"io"
	"sync"

	"github.com/go-json-experiment/json/jsontext"
)

// Mode says whether to accept JSON that different parsers may read differently.
type Mode bool

const (
	// Strict refuses duplicate names, invalid UTF-8 and escapes of unpaired surrogates, at any
	// depth.
	Strict Mode = false
	// Lenient accepts duplicate names and invalid UTF-8, as most JSON parsers do.
	Lenient Mode = true
)

// These errors are for input that is not a single value of the expected kind.
var (
	ErrNotObject    = errors.New("not a JSON object")
	ErrNotArray     = errors.New("not a JSON array")
	ErrTrailingData = errors.New("data after the JSON value")
)

// Member is a member of an object, or an element of an array. It shares memory with the input.
type Member struct {
	// Name is the member's unescaped name. It is nil for an element of an array.
	Name  []byte
	Value Value
	// Start is the offset of Value in the input.
	Start int
}

// Object calls visit for each member of the JSON object in data, in order. It stops at the first
// error, whether from visit or from invalid JSON, so visit may have run even if data is invalid.
func Object(data []byte, mode Mode, visit func(Member) error) error {
	if Value(data).Kind() != '{' {
		return ErrNotObject
	}
	return walk(data, mode, true, visit)
}

// Array is like Object, for each element of the JSON array in data.
func Array(data []byte, mode Mode, visit func(Member) error) error {
	if Value(data).Kind() != '[' {
		return ErrNotArray
	}
	return walk(data, mode, false, visit)
}

// walk implements Object and Array, for data that is known to start with the right bracket.
func walk(data []byte, mode Mode, isObject bool, visit func(Member) error) error {
	s := acquireScanner(data, mode)
	defer s.release()
	decoder := &s.decoder

	// Read the opening bracket.
	if _, err := decoder.ReadToken(); err != nil {
		return err
	}

	for kind := decoder.PeekKind(); kind != '}' && kind != ']'; kind = decoder.PeekKind() {
		var member Member
		if isObject {
			quotedName, err := decoder.ReadValue()
			if err != nil {
				return err
			}
			member.Name = unquote(quotedName)
		}
		value, err := decoder.ReadValue()
		if err != nil {
			return err
		}
		end := int(decoder.InputOffset())
		member.Start = end - len(value)
		member.Value = data[member.Start:end:end]
		if err := visit(member); err != nil {
			return err
		}
	}

	// Read the closing bracket, which must be the last token.
	if _, err := decoder.ReadToken(); err != nil {
		return err
	}
	if _, err := decoder.ReadToken(); !errors.Is(err, io.EOF) {
		return ErrTrailingData
	}
	return nil
}

// Seek searches the start of a JSON object, which may be truncated, for the first member whose name
// isWanted accepts. It returns that name and all the bytes after its colon. Both results are nil if
// the input ends, or stops being valid JSON, before such a name.
func Seek(prefix []byte, isWanted func(name []byte) bool) (name, rest []byte) {
	s := acquireScanner(prefix, Lenient)
	defer s.release()
	decoder := &s.decoder

	if token, err := decoder.ReadToken(); err != nil || token.Kind() != '{' {
		return nil, nil
	}
	for {
		quotedName, err := decoder.ReadValue()
		if err != nil {
			return nil, nil
		}
		name = unquote(quotedName)
		if isWanted(name) {
			_, rest, _ = bytes.Cut(prefix[decoder.InputOffset():], []byte(":"))
			return name, rest
		}
		if _, err := decoder.ReadValue(); err != nil {
			return nil, nil
		}
	}
}

// scanner is a reusable jsontext decoder with its input. The input is a bytes.Buffer because the
// decoder reads from that type without copying.
type scanner struct {
	decoder jsontext.Decoder
	input   bytes.Buffer
}

var scannerPool = sync.Pool{New: func() any { return new(scanner) }}

// lenientOptions are the jsontext options for Lenient mode. Strict mode is jsontext's default.
var lenientOptions = []jsontext.Options{jsontext.AllowDuplicateNames(true), jsontext.AllowInvalidUTF8(true)}

// acquireScanner returns a pooled scanner at the start of data. The caller must release it.
func acquireScanner(data []byte, mode Mode) *scanner {
	s := scannerPool.Get().(*scanner)
	s.input = *bytes.NewBuffer(data)
	if mode == Lenient {
		s.decoder.Reset(&s.input, lenientOptions...)
	} else {
		s.decoder.Reset(&s.input)
	}
	return s
}

// release returns the scanner to the pool. It drops the input first, so that the pool does not keep
// a request body or an access token in memory.
func (s *scanner) release() {
	s.input = bytes.Buffer{}
	s.decoder.Reset(&s.input)
	scannerPool.Put(s)
}
