package call

import (
	"io"
	"sync"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/buffer"
)

// Body contains the bytes of a request's body, and tracks who may still read them. Bytes and
// Release can be called on a nil *Body.
//
// An HTTP transport may go on reading after the handler has returned, and its call of Close does
// not show that it has stopped. So the buffer is reused only once the mcp_auth block has called
// Release and every reader has read its last byte. If that never happens, the garbage collector
// frees it.
type Body struct {
	// pooled is true if data is a buffer from package buffer, to which it must be returned.
	pooled bool

	mu   sync.Mutex
	data []byte
	// activeReaders counts the readers that have not reached the end of data.
	activeReaders int
	released      bool
}

// Bytes returns the body, or nil after Release. The result must not be used after Release.
func (b *Body) Bytes() []byte {
	if b == nil || b.released {
		return nil
	}
	return b.data
}

// Release declares that the mcp_auth block no longer needs the body. Existing readers can still
// finish.
func (b *Body) Release() {
	if b == nil {
		return
	}

	b.mu.Lock()
	defer b.mu.Unlock()
	b.released = true
	b.freeIfUnused()
}

// freeIfUnused gives up the buffer if the body has been released and no reader is active. b.mu
// must be locked.
func (b *Body) freeIfUnused() {
	if !b.released || b.activeReaders != 0 {
		return
	}
	if b.pooled {
		buffer.Free(b.data)
	}
	b.data = nil
}

// newReader returns a reader of the whole body, which keeps the buffer in use until it has read the
// last byte. The body must not be empty, because such a reader would never count as finished.
func (b *Body) newReader() io.ReadCloser {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.activeReaders++
	return &bodyReader{body: b, remaining: len(b.data)}
}

// bodyReader reads a Body by copying from it. It must not implement io.WriterTo, which would hand
// the buffer to a writer that might use it after it has been reused.
type bodyReader struct {
	body      *Body
	remaining int
}

// Read implements io.Reader. The read that returns the last byte ends this reader's use of the
// buffer.
func (r *bodyReader) Read(p []byte) (int, error) {
	body := r.body
	body.mu.Lock()
	defer body.mu.Unlock()
	if r.remaining == 0 {
		return 0, io.EOF
	}

	n := copy(p, body.data[len(body.data)-r.remaining:])
	r.remaining -= n
	if r.remaining == 0 {
		body.activeReaders--
		body.freeIfUnused()
	}
	return n, nil
}

// Close does nothing, because a transport may still read after it has called Close.
func (*bodyReader) Close() error { return nil }
