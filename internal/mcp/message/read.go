package message

import (
	"bytes"
	"errors"
	"io"
	"mime"
	"net/http"
	"slices"
	"strings"
)

// MaxDepth is how deep the arrays and objects in a request body may nest.
const MaxDepth = 512

// These constants set how a body's buffer grows. See nextCapacity.
const (
	// minCapacity is the size of the first buffer for a body without a declared length.
	minCapacity = 1 << 10
	// initialCapacity is the most that is allocated on the strength of Content-Length alone.
	initialCapacity = 4 << 10
	// fastGrowthLimit is the size up to which a buffer quadruples. After that, it doubles.
	fastGrowthLimit = 64 << 10
)

// earlyDepthCheckSize is how many bytes of a body with a declared length are checked for nesting
// depth while they arrive. Parse checks the whole body afterwards.
const earlyDepthCheckSize = 1 << 10

var errTooDeep = errors.New("the body nests deeper than 512 levels")

// These errors of Read each have their own HTTP status. Any other error is a 400 Bad Request.
var (
	ErrHTTPMethod = errors.New("the HTTP method is not GET, POST or DELETE")
	ErrMediaType  = errors.New("the body is compressed, or is not UTF-8 application/json")
	ErrTooLarge   = errors.New("the body is over the size limit")
)

// GrowFunc copies the part of a body that has arrived into a buffer with a capacity of at least
// size bytes, and returns that buffer. An error stops the read.
type GrowFunc func(data []byte, size int) ([]byte, error)

// HasSmallBody reports whether r declares a body that fits in the first buffer that Read allocates.
func HasSmallBody(r *http.Request) bool {
	return 0 <= r.ContentLength && r.ContentLength < initialCapacity
}

// Read returns the body of an MCP POST request without its byte-order mark, or nil for a GET or a
// DELETE. It returns an error for a request whose messages could not be checked: one with another
// method, a WebSocket upgrade, a body on GET or DELETE, or headers that do not declare uncompressed
// JSON in UTF-8. It stops with ErrTooLarge at the first byte past limit. It may also stop at
// nesting deeper than MaxDepth, but otherwise leaves the validation of the JSON to Parse.
func Read(r *http.Request, limit int64) ([]byte, error) {
	return ReadWith(r, limit, func(data []byte, size int) ([]byte, error) {
		return append(make([]byte, 0, size), data...), nil
	})
}

// ReadWith is like Read, but gets its buffers from grow. It calls grow as the bytes arrive, so the
// caller can pool the buffers and account for their memory.
func ReadWith(r *http.Request, limit int64, grow GrowFunc) ([]byte, error) {
	switch {
	case r.Method != http.MethodPost && r.Method != http.MethodGet && r.Method != http.MethodDelete:
		return nil, ErrHTTPMethod
	case slices.ContainsFunc(r.Header["Upgrade"], isWebSocket):
		// Any other upgrade is not an error, because package forward removes the header.
		return nil, errors.New("the request is a WebSocket upgrade, and a policy can't check the messages on a WebSocket")
	case r.Method != http.MethodPost:
		return nil, expectNoBody(r)
	case !isUncompressedUTF8JSON(r.Header):
		return nil, ErrMediaType
	case r.ContentLength > limit:
		return nil, ErrTooLarge
	}

	data, err := readLimited(r.Body, r.ContentLength, limit, grow)
	return bytes.TrimPrefix(data, []byte("\uFEFF")), err
}

// isWebSocket reports whether a value of the Upgrade header offers a WebSocket.
func isWebSocket(upgrade string) bool {
	return strings.Contains(strings.ToLower(upgrade), "websocket")
}

// expectNoBody returns an error if a GET or DELETE request has a body, which would reach the
// upstream unchecked.
func expectNoBody(r *http.Request) error {
	if r.ContentLength == 0 {
		return nil
	}
	// HTTP/2 and HTTP/3 may leave the length unknown even when no body follows.
	if r.ContentLength < 0 {
		if _, err := io.ReadFull(r.Body, make([]byte, 1)); errors.Is(err, io.EOF) {
			return nil
		}
	}
	return errors.New("a GET or DELETE request has a body")
}

// isUncompressedUTF8JSON reports whether the headers describe an uncompressed application/json
// body in UTF-8. A server would decode any other body into different text than the policy saw.
func isUncompressedUTF8JSON(header http.Header) bool {
	for _, encoding := range header["Content-Encoding"] {
		if !strings.EqualFold(encoding, "identity") {
			return false
		}
	}

	if len(header["Content-Type"]) != 1 {
		return false
	}
	contentType := header["Content-Type"][0]
	if contentType == "application/json" {
		return true
	}
	mediaType, params, err := mime.ParseMediaType(contentType)
	if err != nil || mediaType != "application/json" {
		return false
	}

	// Parsers disagree about quoting and about the extended parameters of RFC 2231. So the word
	// "charset" may appear only once, and only as an ordinary parameter.
	lower := strings.ToLower(contentType)
	switch strings.Count(lower, "charset") {
	case 0:
		return true
	case 1:
		return strings.Contains(lower, "charset=") && strings.EqualFold(params["charset"], "utf-8")
	}
	return false
}

// readLimited reads body to its end, into buffers from grow. It stops early if the body exceeds
// limit or is seen to nest too deeply. declaredLength is the Content-Length, or -1 if unknown.
func readLimited(body io.Reader, declaredLength, limit int64, grow GrowFunc) ([]byte, error) {
	var data []byte
	var depth depthTracker
	for {
		received := int64(len(data))
		if len(data) == cap(data) {
			grown, err := grow(data, int(nextCapacity(received, declaredLength, limit)))
			if err != nil {
				return nil, err
			}
			data = grown
		}

		readEnd := min(int64(cap(data)), limit+1)
		n, err := body.Read(data[received:readEnd])
		data = data[:len(data)+n]

		toCheck := data[received:]
		if declaredLength >= 0 {
			leftToCheck := max(earlyDepthCheckSize-received, 0)
			toCheck = toCheck[:min(int64(n), leftToCheck)]
		}

		// Caddy's request_body directive reports its own limit with a MaxBytesError.
		_, overCaddyLimit := errors.AsType[*http.MaxBytesError](err)
		switch {
		case overCaddyLimit || int64(len(data)) > limit:
			return nil, ErrTooLarge
		case !depth.staysWithinLimit(toCheck):
			return nil, errTooDeep
		case errors.Is(err, io.EOF):
			return data, nil
		case err != nil:
			return nil, errors.New("the body was cut short")
		}
	}
}

// nextCapacity returns the size of the next buffer for a body of which received bytes have arrived.
// After the first buffer, that is at most four times received, and at most twice received from 64
// KiB on, plus one spare byte in the last buffer. A client therefore can't tie up memory by
// declaring a length that it never sends.
func nextCapacity(received, declaredLength, limit int64) int64 {
	capacity := max(min(4*received, fastGrowthLimit), 2*received, minCapacity)
	if declaredLength >= received {
		limit = declaredLength
		capacity = max(capacity, initialCapacity)
	}

	if capacity >= limit {
		// The spare byte leaves space for the read that finds either the end or an excess byte.
		return limit + 1
	}
	return capacity
}

// depthTracker follows the nesting depth of JSON that arrives in pieces. It ignores invalid
// syntax, which Parse refuses later.
type depthTracker struct {
	depth    int
	inString bool
	// escaped is true if the last byte was a backslash that escapes the next byte of a string.
	escaped bool
}

// staysWithinLimit scans the next piece of the JSON, and reports whether its depth never exceeds
// MaxDepth.
func (t *depthTracker) staysWithinLimit(piece []byte) bool {
	for _, c := range piece {
		switch {
		case t.escaped:
			t.escaped = false
		case t.inString:
			t.escaped = c == '\\'
			t.inString = c != '"'
		case c == '"':
			t.inString = true
		case c == '{' || c == '[':
			t.depth++
			if t.depth > MaxDepth {
				return false
			}
		case c == '}' || c == ']':
			t.depth--
		}
	}
	return true
}
