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
		if got, want = Append(got, piece), append(want, piece...); cap(got) > max(4*len(got), 1<<minShift) {
			t.Fatalf("%d bytes took %d", len(got), cap(got))
		}
	}
	if !bytes.Equal(got, want) {
		t.Error("the bytes differ")
	}
}

func TestAFreedBufferIsWipedUnlessItsWriteFailed(t *testing.T) {
	_, closed := io.Pipe()
	_ = closed.Close()
	for name, tc := range map[string]struct {
		end  func([]byte)
		want string
	}{
		"Free":          {Free, "\x00\x00"},
		"Grow":          {func(b []byte) { Grow(b, cap(b)+1) }, "\x00\x00"},
		"Send":          {func(b []byte) { _ = WriteAndFree(io.Discard, b) }, "\x00\x00"},
		"a failed Send": {func(b []byte) { _ = WriteAndFree(closed, b) }, "ab"},
	} {
		b := Append(nil, "ab")
		if tc.end(b); string(b) != tc.want {
			t.Errorf("%s left %q", name, b)
		}
	}
}

func TestIdleBuffersStayWithinTheLimit(t *testing.T) {
	const size = 1 << 20
	all := make([][]byte, 3*maxIdleBytes/size)
	for i := range all {
		all[i] = Grow(nil, size)
	}
	for _, b := range all {
		Free(b)
	}
	kept := 0
	for pools[shiftFor(size)].Get() != nil {
		kept += size
	}
	if kept > maxIdleBytes {
		t.Errorf("%d bytes were kept", kept)
	}
}
