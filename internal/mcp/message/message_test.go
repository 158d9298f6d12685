package message

import (
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/iotest"
)

func TestParseRefusesMalformedOrAmbiguousBodies(t *testing.T) {
	call := func(params string) string { return `{"method":"tools/call","params":` + params + `}` }
	listen := func(notifications string) string {
		return `{"method":"subscriptions/listen","params":{"notifications":` + notifications + `}}`
	}
	longName := `"` + strings.Repeat("x", 8000) + `"`
	batchOfLongNames := "[" + strings.Repeat(call(`{"name":`+longName+`}`)+",", 17) + "{}]"
	listenToLongNames := listen(`{"resourceSubscriptions":[` + strings.Repeat(longName+",", 17) + `1]}`)
	tooLongBatch := "[" + strings.Repeat(call(`{"name":"a"}`)+",", MaxItems) + call(`{"name":"a"}`) + "]"

	for _, tc := range []struct{ body, wantErr string }{
		{``, "not a JSON object"},
		{`[]`, "empty"},
		{`[[]]`, "not a JSON object"},
		{`[null]`, "no method"},
		{`{}`, "no method"},
		{`"x"`, "not a JSON object"},
		{`{"method":null,"result":1}`, "method is not a string"},
		{`{"method":"ping","METHOD":"tools/call"}`, "differs only by case"},
		{`{"result":1,"method\u0000":"tools/call"}`, "differs only by case"},
		{`{"method":"ping","paramſ":{}}`, "differs only by case"},
		{`{"method":"Tools/Call"}`, "differs only by case from tools/call"},
		{`{"method":"tools/call\u0000"}`, "without a NUL"},
		{`{"method":"ping","x":[{"a":1,"\u0061":2}]}`, "duplicate key"},
		{`{"method":"ping","x":"\ud800"}`, "invalid JSON or UTF-8"},
		{`{"method":"ping"}]`, "after the JSON value"},
		{`{"method":"tools/call"}`, "params.name"},
		{call(`["drop_db"]`), "not a JSON object"},
		{call(`{"name":["drop_db"]}`), "params.name"},
		{call(`{"name":"drop_db\u0000x"}`), "without a NUL"},
		{call(`{"name":"a","Arguments":{}}`), "differs only by case"},
		{call(`{"name":"` + strings.Repeat("x", MaxNameSize+1) + `"}`), "1 to 8192 bytes"},
		{`{"method":"completion/complete","params":{"ref":{"name":"a"}}}`, "params.ref.uri"},
		{listen(`{"task_ids":["1"]}`), "snake case"},
		{listen(`{"resourceSubscriptions":"file:///x"}`), "not a JSON array"},
		{listen(`{"resourcesubscriptions":[]}`), "differs only by case"},
		{batchOfLongNames, "64 KiB of names"},
		{listenToLongNames, "64 KiB of names"},
		{tooLongBatch, "more than 1000"},
	} {
		if _, err := Parse([]byte(tc.body)); err == nil || !strings.Contains(err.Error(), tc.wantErr) {
			t.Errorf("%.80s gave %v, want %s", tc.body, err, tc.wantErr)
		}
	}
}

// endlessReader returns the same byte forever, and counts the bytes that were read.
type endlessReader struct {
	fill      byte
	bytesRead int
}

func (r *endlessReader) Read(p []byte) (int, error) {
	for i := range p {
		p[i] = r.fill
	}
	r.bytesRead += len(p)
	return len(p), nil
}

// newPOST returns a request with a JSON body. A length of -1 means that the length is unknown.
func newPOST(body io.Reader, length int64) *http.Request {
	r := httptest.NewRequest(http.MethodPost, "/", body)
	r.ContentLength = length
	r.Header.Set("Content-Type", "application/json")
	return r
}

func TestReadStopsAtItsLimits(t *testing.T) {
	const limit = 1 << 20
	for _, tc := range []struct {
		fill         byte
		length       int64
		wantTooLarge bool
		maxBytesRead int
	}{
		{' ', limit + 1, true, 0},
		{' ', -1, true, limit + 1},
		{'[', -1, false, 1024},
		{'[', limit, false, initialCapacity},
	} {
		body := &endlessReader{fill: tc.fill}
		_, err := Read(newPOST(body, tc.length), limit)
		if err == nil || errors.Is(err, ErrTooLarge) != tc.wantTooLarge || body.bytesRead > tc.maxBytesRead {
			t.Errorf("%+v: %v after %d bytes", tc, err, body.bytesRead)
		}
	}
}

func TestReadAllocatesNoMoreThanTheDeclaredLength(t *testing.T) {
	for _, size := range []int{0, 100, initialCapacity, 1 << 20} {
		// The brackets are inside a string, so they must not count as nesting.
		text := `"\\\"` + strings.Repeat("[", size) + `"`
		length := int64(len(text))

		body, err := Read(newPOST(iotest.HalfReader(strings.NewReader(text)), length), length)
		if err != nil || string(body) != text || cap(body) > len(text)+1 {
			t.Errorf("%d bytes took %d: %v", len(text), cap(body), err)
		}
	}
}

func TestCharsetMustBePlainUTF8(t *testing.T) {
	for _, tc := range []struct {
		contentType string
		want        bool
	}{
		{"application/json;charset=utf-8", true},
		{"application/json; v=1", true},
		{"application/json; charset=utf-16", false},
		{"application/json; charset=utf-8; charset=utf-7", false},
		{`application/json; x="; charset=utf-7"`, false},
		{"application/json; charset*=utf-8''utf-8", false},
		{"application/json, text/plain", false},
		{"application/json-seq", false},
		{"", false},
	} {
		if isUncompressedUTF8JSON(http.Header{"Content-Type": {tc.contentType}}) != tc.want {
			t.Errorf("%q: want %v", tc.contentType, tc.want)
		}
	}
}

func FuzzHeaderValuesSurviveEncoding(f *testing.F) {
	for _, seed := range []string{"plain", " x", "é\r\n", "=?base64?eA==?=", "=?base64?="} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, value string) {
		encoded := EncodeHeader(value)
		isTrimmed := strings.TrimSpace(encoded) == encoded
		isPrintable := !strings.ContainsFunc(encoded, func(r rune) bool { return r < ' ' || r > '~' })
		if DecodeHeader(encoded) != value || !isTrimmed || !isPrintable {
			t.Fatalf("gave %q", encoded)
		}
	})
}
