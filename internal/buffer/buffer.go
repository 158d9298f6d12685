// Package buffer reuses the room that bodies and lists take.
//
// A buffer has one owner. Grow, Append, Send and Free end that ownership: no slice of the old buffer may be used again.
package buffer

import (
	"io"
	"math/bits"
	"sync"
	"sync/atomic"
)

// The sizes that are reused are the powers of two from 1 KiB to 2 MiB.
const minShift, maxShift = 10, 21

// maxIdleBytes is about the most that is kept of each size, in bytes. The garbage collector takes what is not asked for.
const maxIdleBytes = 16 << 20

var pools [maxShift + 1]struct {
	sync.Pool
	idle atomic.Int64 // bytes; too high after a collection, until a Get finds nothing
}

func shiftFor(size int) int { return max(bits.Len(uint(max(size, 1)-1)), minShift) }

// CapacityFor returns the capacity of a buffer for size bytes.
func CapacityFor(size int) int {
	if shift := shiftFor(size); shift <= maxShift {
		return 1 << shift
	}
	return size
}

// Grow returns b with room for size bytes in all. If that takes another buffer, it frees b.
func Grow(b []byte, size int) []byte {
	if size <= cap(b) {
		return b
	}
	defer Free(b)
	if shift := shiftFor(size); shift <= maxShift {
		pool := &pools[shift]
		if room, ok := pool.Get().(*[]byte); ok {
			pool.idle.Add(-1 << shift)
			return append(*room, b...)
		}
		pool.idle.Store(0)
	}
	return append(make([]byte, 0, CapacityFor(size)), b...)
}

// Append is append for a buffer, which at least doubles when it grows. more must not be a part of b.
func Append[T string | []byte](b []byte, more T) []byte {
	if size := len(b) + len(more); size > cap(b) {
		b = Grow(b, max(size, 2*len(b)))
	}
	return append(b, more...)
}

// WriteAndFree writes b, and frees it unless that fails: after an error, HTTP/2 may still be reading it.
func WriteAndFree(w io.Writer, b []byte) error {
	_, err := w.Write(b)
	if err == nil {
		Free(b)
	}
	return err
}

// Free wipes b's bytes, and gives its room to whoever needs it next. b may be nil.
func Free(b []byte) {
	if shift := shiftFor(cap(b)); shift <= maxShift && cap(b) == 1<<shift && pools[shift].idle.Load() < maxIdleBytes {
		clear(b)
		pools[shift].idle.Add(1 << shift)
		pools[shift].Put(new(b[:0]))
	}
}
