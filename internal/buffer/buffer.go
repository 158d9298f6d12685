// Package buffer pools the byte slices that hold request bodies and list responses, so that large
// messages cause little garbage. The packages call, response and listfilter use it.
//
// A buffer has one owner. Passing it to Grow, Append, WriteAndFree or Free gives it up: the owner
// must not use any slice of it afterwards, other than the one that the function returns.
package buffer

import (
	"io"
	"math/bits"
	"sync"
	"sync/atomic"
)

// The pooled capacities are the powers of two from 1<<minShift (1 KiB) to 1<<maxShift (2 MiB).
const (
	minShift = 10
	maxShift = 21
)

// maxIdleBytes is roughly the most memory that the idle buffers of one capacity may take. The
// garbage collector also frees those that stay unused.
const maxIdleBytes = 16 << 20

// pools has, at index n, the idle buffers with a capacity of 1<<n.
var pools [maxShift + 1]struct {
	sync.Pool
	// idleBytes is the total capacity of the buffers in the pool. It is too high after the garbage
	// collector has freed some, until Grow finds the pool empty and resets the count.
	idleBytes atomic.Int64
}

// shiftFor returns the smallest n, at least minShift, for which size bytes fit in 1<<n. A result
// above maxShift means that no pool has buffers that large.
func shiftFor(size int) int {
	return max(bits.Len(uint(max(size, 1)-1)), minShift)
}

// CapacityFor returns the capacity that Grow gives a new buffer for size bytes, so that a caller can
// account for the memory before taking it.
func CapacityFor(size int) int {
	if shift := shiftFor(size); shift <= maxShift {
		return 1 << shift
	}
	return size
}

// Grow returns a buffer with the contents of buf and a capacity of at least size bytes in total. If
// buf is too small, Grow copies it to another buffer and frees it. buf may be nil.
func Grow(buf []byte, size int) []byte {
	if size <= cap(buf) {
		return buf
	}
	defer Free(buf)

	if shift := shiftFor(size); shift <= maxShift {
		pool := &pools[shift]
		if pooled, ok := pool.Get().(*[]byte); ok {
			pool.idleBytes.Add(-1 << shift)
			return append(*pooled, buf...)
		}
		pool.idleBytes.Store(0)
	}
	return append(make([]byte, 0, CapacityFor(size)), buf...)
}

// Append is like the built-in append, but grows buf with Grow, to at least twice its length. data
// must not be a part of buf, because growing wipes buf.
func Append[T string | []byte](buf []byte, data T) []byte {
	if size := len(buf) + len(data); size > cap(buf) {
		buf = Grow(buf, max(size, 2*len(buf)))
	}
	return append(buf, data...)
}

// WriteAndFree writes buf to w and then frees it. After a failed write it leaves buf to the garbage
// collector, because the HTTP/2 server may still be reading from it.
func WriteAndFree(w io.Writer, buf []byte) error {
	if _, err := w.Write(buf); err != nil {
		return err
	}
	Free(buf)
	return nil
}

// Free wipes the contents of buf and puts it in its pool. It does neither if buf's capacity is not a
// pooled one or the pool is full, and leaves buf to the garbage collector. buf may be nil.
func Free(buf []byte) {
	shift := shiftFor(cap(buf))
	if shift > maxShift || cap(buf) != 1<<shift {
		return
	}
	pool := &pools[shift]
	if pool.idleBytes.Load() >= maxIdleBytes {
		return
	}

	clear(buf)
	pool.idleBytes.Add(1 << shift)
	pool.Put(new(buf[:0]))
}
