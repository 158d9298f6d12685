package buffer

import (
	"bytes"
	"io"
	"testing"
)

func TestAppendKeepsEveryByteInAtMostFourTimesTheCapacity(t *testing.T) {
	var got, want []byte
	for i := 0; len(want) < 3<<maxShift; i++ {
		piece := bytes.Repeat([]byte{byte(i)}, i*i)
		got = Append(got, piece)
		want = append(want, piece...)
		if cap(got) > max(4*len(got), 1<<minShift) {
			t.Fatalf("%d bytes have a capacity of %d", len(got), cap(got))
		}
	}
	if !bytes.Equal(got, want) {
		t.Error("the bytes differ")
	}
}

func TestAFreedBufferIsWipedUnlessItsWriteFailed(t *testing.T) {
	_, closedWriter := io.Pipe()
	_ = closedWriter.Close()
	for name, tc := range map[string]struct {
		release func([]byte)
		want    string
	}{
		"Free":                  {Free, "\x00\x00"},
		"Grow":                  {func(b []byte) { Grow(b, cap(b)+1) }, "\x00\x00"},
		"WriteAndFree":          {func(b []byte) { _ = WriteAndFree(io.Discard, b) }, "\x00\x00"},
		"a failed WriteAndFree": {func(b []byte) { _ = WriteAndFree(closedWriter, b) }, "ab"},
	} {
		buf := Append(nil, "ab")
		tc.release(buf)
		if string(buf) != tc.want {
			t.Errorf("%s left %q", name, buf)
		}
	}
}

func TestIdleBuffersStayWithinTheLimit(t *testing.T) {
	const size = 1 << 20
	buffers := make([][]byte, 3*maxIdleBytes/size)
	for i := range buffers {
		buffers[i] = Grow(nil, size)
	}
	for _, buf := range buffers {
		Free(buf)
	}

	idleBytes := 0
	for pools[shiftFor(size)].Get() != nil {
		idleBytes += size
	}
	if idleBytes > maxIdleBytes {
		t.Errorf("%d bytes stayed in the pool", idleBytes)
	}
}
