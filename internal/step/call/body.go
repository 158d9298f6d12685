package call

import (
	"io"
	"sync"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/buffer"
)

// Body is the bytes of a request. Its methods but open work on nil.
//
// A transport may read on after the handler has returned, and Close does not show that it has stopped. So
// the buffer is reused only once the block has released it and each reader has had its last byte. If that
// never happens, the garbage collector takes it.
type Body struct {
	pooled bool // the buffer is of package buffer

	mu            sync.Mutex
	data          []byte
	activeReaders int // that have bytes left
	released      bool
}

func newBody(data []byte, reused bool) *Body { return &Body{data: data, pooled: reused} }

// Bytes are the block's to read until Release, and nil after it.
func (b *Body) Bytes() []byte {
	if b == nil || b.released {
		return nil
	}
	return b.data
}

// Release says that the block needs the bytes no more.
func (b *Body) Release() {
	if b == nil {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.released = true
	b.freeIfUnused()
}

func (b *Body) freeIfUnused() {
	if b.released && b.activeReaders == 0 {
		if b.pooled {
			buffer.Free(b.data)
		}
		b.data = nil
	}
}

// newReader returns a reader of a body that is not empty.
func (b *Body) newReader() io.ReadCloser {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.activeReaders++
	return &bodyReader{body: b, remaining: len(b.data)}
}

// bodyReader only ever copies. With a WriteTo it would hand the buffer out.
type bodyReader struct {
	body      *Body
	remaining int
}

func (r *bodyReader) Read(p []byte) (int, error) {
	b := r.body
	b.mu.Lock()
	defer b.mu.Unlock()
	if r.remaining == 0 {
		return 0, io.EOF
	}
	n := copy(p, b.data[len(b.data)-r.remaining:])
	if r.remaining -= n; r.remaining == 0 {
		b.activeReaders--
		b.freeIfUnused()
	}
	return n, nil
}

func (*bodyReader) Close() error { return nil }
