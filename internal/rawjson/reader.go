package rawjson

import (
	"bytes"
	"errors"
	"fmt"
	"sync"
	"unicode/utf8"
)

// Errors of a Reader for JSON that it does not take. Each comes with an offset, and quotes nothing.
var (
	ErrSyntax    = errors.New("invalid JSON or UTF-8")
	ErrDuplicate = errors.New("a duplicate key")
	ErrTooDeep   = errors.New("too deep a nesting")
)

// Reader goes through one JSON value from its start to its end, so that each byte is read once however
// deep its caller looks. It is for bodies and lists, and takes exactly what Object and Array take.
//
// It stands at a value, which one call of Value, Object, Array or PassOver reads.
type Reader struct {
	data      []byte
	offset    int
	mode      Mode
	depthLeft int       // that may yet be opened
	err       error     // the first, which ends the reading
	names     nameStack // of the open objects, in Strict mode
}

var readers = sync.Pool{New: func() any { return new(Reader) }}

// Read calls read with a Reader at the value that data holds, and checks whatever that leaves unread.
func Read(data []byte, mode Mode, maxDepth int, read func(*Reader) error) error {
	r := readers.Get().(*Reader)
	*r = Reader{data: data, mode: mode, depthLeft: maxDepth, names: r.names}
	defer func() {
		*r = Reader{names: r.names.cleared()}
		readers.Put(r)
	}()
	// Outside a string, any byte that is not ASCII is bad syntax.
	if mode == Strict && !utf8.Valid(data) {
		r.fail(ErrSyntax, validUTF8Length(data))
	} else if end := r.visitValue(skipSpace(data, 0), func() error { return read(r) }); end != failed && skipSpace(data, end) < len(data) {
		return ErrTrailingData
	}
	return r.err
}

// Kind returns the first byte of the value, or 0.
func (r *Reader) Kind() byte { return peek(r.data, r.offset) }

// Offset returns where the value starts or, once it is read, where it ends.
func (r *Reader) Offset() int { return r.offset }

// Since returns what has been read from an offset on.
func (r *Reader) Since(offset int) Value { return r.data[offset:r.offset:r.offset] }

// Value reads the value whole.
func (r *Reader) Value() (Value, error) {
	start := r.offset
	if err := r.moveTo(r.readValue(start)); err != nil {
		return nil, err
	}
	return r.Since(start), nil
}

// Object calls visit at each member's value, with its unescaped name. visit need not read the value.
func (r *Reader) Object(visit func(name []byte) error) error {
	if r.Kind() != '{' {
		return ErrNotObject
	}
	return r.moveTo(r.readObject(r.offset, visit))
}

// Array calls visit at each element, which it need not read.
func (r *Reader) Array(visit func() error) error {
	if r.Kind() != '[' {
		return ErrNotArray
	}
	return r.moveTo(r.readArray(r.offset, visit))
}

// SkipIfEqual reports whether the value is known, and if so counts it as read. known must be an array or
// object that was read at this depth and in this mode: its own bytes then say where it ends.
func (r *Reader) SkipIfEqual(known Value) bool {
	same := bytes.HasPrefix(r.data[r.offset:], known)
	if same {
		r.offset += len(known)
	}
	return same
}

func (r *Reader) moveTo(end int) error {
	if end != failed {
		r.offset = end
	}
	return r.err
}

// The methods below take the offset at which something starts, and return that of its end, or failed.
const failed = -1

func (r *Reader) fail(err error, at int) int {
	if r.err == nil {
		r.err = fmt.Errorf("%w at byte %d", err, at)
	}
	return failed
}

// visitValue lets the caller read a value, and reads it if the caller has not.
func (r *Reader) visitValue(i int, read func() error) int {
	r.offset = i
	if err := read(); r.err == nil {
		r.err = err
	}
	switch {
	case r.err != nil:
		return failed
	case r.offset == i:
		return r.readValue(i)
	}
	return r.offset
}

func (r *Reader) readValue(i int) int {
	var end int
	switch data := r.data; peek(data, i) {
	case '{':
		return r.readObject(i, nil)
	case '[':
		return r.readArray(i, nil)
	case '"':
		end, _ = endOfString(data, i, r.mode)
	case 't':
		end = endOfLiteral(data, i, "true")
	case 'f':
		end = endOfLiteral(data, i, "false")
	case 'n':
		end = endOfLiteral(data, i, "null")
	default:
		end = endOfNumber(data, i)
	}
	if end == failed {
		return r.fail(ErrSyntax, i)
	}
	return end
}

func (r *Reader) readArray(i int, visit func() error) int {
	if r.depthLeft--; r.depthLeft < 0 {
		return r.fail(ErrTooDeep, i)
	}
	data := r.data
	i = skipSpace(data, i+1)
	for more := peek(data, i) != ']'; more; {
		if visit == nil {
			i = r.readValue(i)
		} else {
			i = r.visitValue(i, visit)
		}
		if i == failed {
			return failed
		}
		i = skipSpace(data, i)
		if more = peek(data, i) == ','; more {
			i = skipSpace(data, i+1)
		}
	}
	if r.depthLeft++; peek(data, i) != ']' {
		return r.fail(ErrSyntax, i)
	}
	return i + 1
}

func (r *Reader) readObject(start int, visit func(name []byte) error) int {
	if r.depthLeft--; r.depthLeft < 0 {
		return r.fail(ErrTooDeep, start)
	}
	data, outer := r.data, len(r.names.entries)
	i := skipSpace(data, start+1)
	for more := peek(data, i) != '}'; more; {
		if peek(data, i) != '"' {
			return r.fail(ErrSyntax, i)
		}
		end, escaped := endOfString(data, i, r.mode)
		if end == failed {
			return r.fail(ErrSyntax, i)
		}
		text := data[i+1 : end-1]
		if escaped {
			text = unquote(data[i:end])
		}
		if r.mode == Strict {
			if len(r.names.entries) == cap(r.names.entries) {
				if at, found := r.names.grow(outer); found {
					return r.fail(ErrDuplicate, at)
				}
			}
			r.names.entries = append(r.names.entries, memberName{text, i})
		}
		if i = skipSpace(data, end); peek(data, i) != ':' {
			return r.fail(ErrSyntax, i)
		}
		if i = skipSpace(data, i+1); visit == nil {
			i = r.readValue(i)
		} else {
			i = r.visitValue(i, func() error { return visit(text) })
		}
		if i == failed {
			return failed
		}
		i = skipSpace(data, i)
		if more = peek(data, i) == ','; more {
			i = skipSpace(data, i+1)
		}
	}
	if r.depthLeft++; peek(data, i) != '}' {
		return r.fail(ErrSyntax, i)
	}
	if at, found := r.names.closeObject(outer); found {
		return r.fail(ErrDuplicate, at)
	}
	return i + 1
}
