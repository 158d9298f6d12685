package rawjson

import (
	"bytes"
	"errors"
	"fmt"
	"sync"
	"unicode/utf8"
)

// A Reader wraps these errors with the offset of the fault. No error quotes the input.
var (
	ErrSyntax    = errors.New("invalid JSON or UTF-8")
	ErrDuplicate = errors.New("a duplicate key")
	ErrTooDeep   = errors.New("JSON nested too deeply")
)

// Reader goes through one JSON value from start to end, so that each byte is read once however
// deeply its caller descends. Up to its depth limit, it accepts exactly the JSON that the functions
// Object and Array accept.
//
// Whenever a callback runs, the Reader is positioned at a value, called the current value. The
// callback may consume it with one call of Value, Object, Array or SkipIfEqual. If it does not, the
// Reader validates the value and skips it.
type Reader struct {
	data   []byte
	offset int
	mode   Mode
	// depthLeft is how many more levels of arrays and objects may be opened.
	depthLeft int
	// err is the first error. It ends the reading, even if a callback ignores it.
	err error
	// names is used only in Strict mode.
	names nameStack
}

var readerPool = sync.Pool{New: func() any { return new(Reader) }}

// Read calls read with a Reader positioned at the JSON value in data, and then validates whatever
// read left unread. It returns the first error, whether from read or from the JSON. maxDepth limits
// the nesting of arrays and objects. The Reader must not be used after Read returns.
func Read(data []byte, mode Mode, maxDepth int, read func(*Reader) error) error {
	r := readerPool.Get().(*Reader)
	*r = Reader{data: data, mode: mode, depthLeft: maxDepth, names: r.names}
	defer func() {
		*r = Reader{names: r.names.cleared()}
		readerPool.Put(r)
	}()

	// Only strings need this check, but it can cover all of data, since any non-ASCII byte outside a
	// string is a syntax error anyway.
	if mode == Strict && !utf8.Valid(data) {
		r.fail(ErrSyntax, validUTF8Length(data))
		return r.err
	}

	end := r.visitValue(skipSpace(data, 0), func() error { return read(r) })
	if end != failed && skipSpace(data, end) < len(data) {
		return ErrTrailingData
	}
	return r.err
}

// Kind returns the first byte of the current value, such as '{' or '"', or 0 at the end of the input.
func (r *Reader) Kind() byte { return peek(r.data, r.offset) }

// Offset returns where the current value starts in the input or, once it is consumed, where it ends.
func (r *Reader) Offset() int { return r.offset }

// Since returns the input from an earlier result of Offset up to the current offset. It gives the
// raw bytes of a value that was consumed with Object or Array.
func (r *Reader) Since(offset int) Value { return r.data[offset:r.offset:r.offset] }

// Value consumes and returns the whole current value. The result shares memory with the input.
func (r *Reader) Value() (Value, error) {
	start := r.offset
	if err := r.moveTo(r.readValue(start)); err != nil {
		return nil, err
	}
	return r.Since(start), nil
}

// Object consumes the current value, which must be an object. For each member, it calls visit with
// the unescaped name, and with the Reader positioned at the member's value. In Strict mode, visit
// may see both members of a duplicate name before Object returns the error.
func (r *Reader) Object(visit func(name []byte) error) error {
	if r.Kind() != '{' {
		return ErrNotObject
	}
	return r.moveTo(r.readObject(r.offset, visit))
}

// Array consumes the current value, which must be an array. For each element, it calls visit with
// the Reader positioned at the element.
func (r *Reader) Array(visit func() error) error {
	if r.Kind() != '[' {
		return ErrNotArray
	}
	return r.moveTo(r.readArray(r.offset, visit))
}

// SkipIfEqual reports whether the current value has exactly the bytes of known, and if so consumes
// it without parsing it again. known must be an array or an object that a Reader has accepted at this
// depth and in this mode, so that it is valid here and its closing bracket is the value's end.
func (r *Reader) SkipIfEqual(known Value) bool {
	isEqual := bytes.HasPrefix(r.data[r.offset:], known)
	if isEqual {
		r.offset += len(known)
	}
	return isEqual
}

// failed is what a function that returns an end offset returns instead if there is an error.
const failed = -1

// moveTo advances the Reader to end, unless end is failed, and returns the Reader's error.
func (r *Reader) moveTo(end int) error {
	if end != failed {
		r.offset = end
	}
	return r.err
}

// fail records err at an offset, unless there is an earlier error. It returns failed.
func (r *Reader) fail(err error, offset int) int {
	if r.err == nil {
		r.err = fmt.Errorf("%w at byte %d", err, offset)
	}
	return failed
}

// visitValue positions the Reader at the value at start and calls visit. If visit does not consume
// the value, visitValue does. It returns the offset after the value, or failed.
func (r *Reader) visitValue(start int, visit func() error) int {
	r.offset = start
	err := visit()
	if r.err == nil {
		r.err = err
	}

	switch {
	case r.err != nil:
		return failed
	case r.offset == start:
		return r.readValue(start)
	}
	return r.offset
}

// readValue validates the value at start, and returns the offset after it, or failed.
func (r *Reader) readValue(start int) int {
	data := r.data
	var end int
	switch peek(data, start) {
	case '{':
		return r.readObject(start, nil)
	case '[':
		return r.readArray(start, nil)
	case '"':
		end, _ = endOfString(data, start, r.mode)
	case 't':
		end = endOfLiteral(data, start, "true")
	case 'f':
		end = endOfLiteral(data, start, "false")
	case 'n':
		end = endOfLiteral(data, start, "null")
	default:
		end = endOfNumber(data, start)
	}
	if end == failed {
		return r.fail(ErrSyntax, start)
	}
	return end
}

// readArray validates the array at start, and returns the offset after it, or failed. It calls
// visit, unless that is nil, at each element.
func (r *Reader) readArray(start int, visit func() error) int {
	r.depthLeft--
	if r.depthLeft < 0 {
		return r.fail(ErrTooDeep, start)
	}

	data := r.data
	i := skipSpace(data, start+1)
	hasMore := peek(data, i) != ']'
	for hasMore {
		if visit == nil {
			i = r.readValue(i)
		} else {
			i = r.visitValue(i, visit)
		}
		if i == failed {
			return failed
		}

		i = skipSpace(data, i)
		hasMore = peek(data, i) == ','
		if hasMore {
			i = skipSpace(data, i+1)
		}
	}

	r.depthLeft++
	if peek(data, i) != ']' {
		return r.fail(ErrSyntax, i)
	}
	return i + 1
}

// readObject validates the object at start, and returns the offset after it, or failed. It calls
// visit, unless that is nil, at each member's value. In Strict mode, a duplicate name may be found
// only when the object ends, after visit has seen both members.
func (r *Reader) readObject(start int, visit func(name []byte) error) int {
	r.depthLeft--
	if r.depthLeft < 0 {
		return r.fail(ErrTooDeep, start)
	}

	data := r.data
	firstNameIndex := len(r.names.entries)
	i := skipSpace(data, start+1)
	hasMore := peek(data, i) != '}'
	for hasMore {
		// Read the name.
		if peek(data, i) != '"' {
			return r.fail(ErrSyntax, i)
		}
		nameEnd, hasEscapes := endOfString(data, i, r.mode)
		if nameEnd == failed {
			return r.fail(ErrSyntax, i)
		}
		name := data[i+1 : nameEnd-1]
		if hasEscapes {
			name = unquote(data[i:nameEnd])
		}

		// Save the name for the check for duplicates.
		if r.mode == Strict {
			if len(r.names.entries) == cap(r.names.entries) {
				if offset, found := r.names.grow(firstNameIndex); found {
					return r.fail(ErrDuplicate, offset)
				}
			}
			r.names.entries = append(r.names.entries, memberName{text: name, offset: i})
		}

		// Read the colon and the value.
		i = skipSpace(data, nameEnd)
		if peek(data, i) != ':' {
			return r.fail(ErrSyntax, i)
		}
		i = skipSpace(data, i+1)
		if visit == nil {
			i = r.readValue(i)
		} else {
			i = r.visitValue(i, func() error { return visit(name) })
		}
		if i == failed {
			return failed
		}

		i = skipSpace(data, i)
		hasMore = peek(data, i) == ','
		if hasMore {
			i = skipSpace(data, i+1)
		}
	}

	r.depthLeft++
	if peek(data, i) != '}' {
		return r.fail(ErrSyntax, i)
	}
	if offset, found := r.names.closeObject(firstNameIndex); found {
		return r.fail(ErrDuplicate, offset)
	}
	return i + 1
}
