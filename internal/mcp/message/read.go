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

// MaxDepth is how deep a body's arrays and objects may nest.
const MaxDepth = 512

// initialCapacity is the most that is set aside on the word of Content-Length alone.
const initialCapacity = 4 << 10

// earlyDepthCheckSize is how much of a body with a declared length is checked for depth as it comes. Parse checks it all.
const earlyDepthCheckSize = 1 << 10

var errTooDeep = errors.New("the body nests deeper than 512 levels")

// Errors of Read that have a status of their own. Any other is a bad request.
var (
	ErrHTTPMethod = errors.New("the HTTP method is not GET, POST or DELETE")
	ErrMediaType  = errors.New("the body is compressed, or is not UTF-8 application/json")
	ErrTooLarge   = errors.New("the body is over the size limit")
)

// GrowFunc moves what has come of a body to a buffer of at least size bytes.
type GrowFunc func(data []byte, size int) ([]byte, error)

// HasSmallBody reports whether Read takes r's body in one small buffer.
func HasSmallBody(r *http.Request) bool {
	return 0 <= r.ContentLength && r.ContentLength < initialCapacity
}

// Read returns the body of an MCP request without a byte-order mark, or nil for
// GET and DELETE. It stops at the first byte past limit.
func Read(r *http.Request, limit int64) ([]byte, error) {
	return ReadWith(r, limit, func(data []byte, size int) ([]byte, error) { return append(make([]byte, 0, size), data...), nil })
}

// ReadWith is Read into the buffers that grow gives. It asks for them as the bytes come.
func ReadWith(r *http.Request, limit int64, grow GrowFunc) ([]byte, error) {
	switch {
	case r.Method != http.MethodPost && r.Method != http.MethodGet && r.Method != http.MethodDelete:
		return nil, ErrHTTPMethod
	case slices.ContainsFunc(r.Header["Upgrade"], isWebSocket): // any other offer is dropped, and the request goes on
		return nil, errors.New("the request asks for a WebSocket, after which no message could be checked")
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

func isWebSocket(upgrade string) bool { return strings.Contains(strings.ToLower(upgrade), "websocket") }

func expectNoBody(r *http.Request) error {
	if r.ContentLength == 0 {
		return nil
	}
	// HTTP/2 and HTTP/3 may leave the length open even when nothing follows.
	if r.ContentLength < 0 {
		if _, err := io.ReadFull(r.Body, make([]byte, 1)); errors.Is(err, io.EOF) {
			return nil
		}
	}
	return errors.New("a GET or DELETE request has a body")
}

func isUncompressedUTF8JSON(header http.Header) bool {
	for _, encoding := range header["Content-Encoding"] {
		if !strings.EqualFold(encoding, "identity") {
			return false
		}
	}
	types := header["Content-Type"]
	if len(types) != 1 {
		return false
	}
	if types[0] == "application/json" {
		return true
	}
	mediaType, params, err := mime.ParseMediaType(types[0])
	if err != nil || mediaType != "application/json" {
		return false
	}
	// Parsers differ on quoting and on RFC 2231, so "charset" may stand only once, and plainly.
	lower := strings.ToLower(types[0])
	switch strings.Count(lower, "charset") {
	case 0:
		return true
	case 1:
		return strings.Contains(lower, "charset=") && strings.EqualFold(params["charset"], "utf-8")
	}
	return false
}

func readLimited(body io.Reader, declared, limit int64, grow GrowFunc) (data []byte, err error) {
	var depth depthTracker
	for {
		have := int64(len(data))
		if len(data) == cap(data) {
			if data, err = grow(data, int(nextCapacity(have, declared, limit))); err != nil {
				return nil, err
			}
		}
		n, err := body.Read(data[len(data):min(int64(cap(data)), limit+1)])
		fresh := data[len(data) : len(data)+n]
		data = data[:len(data)+n]
		if declared >= 0 {
			fresh = fresh[:min(int64(n), max(earlyDepthCheckSize-have, 0))]
		}
		_, capped := errors.AsType[*http.MaxBytesError](err) // by Caddy's request_body
		switch {
		case capped || int64(len(data)) > limit:
			return nil, ErrTooLarge
		case !depth.staysWithinLimit(fresh):
			return nil, errTooDeep
		case errors.Is(err, io.EOF):
			return data, nil
		case err != nil:
			return nil, errors.New("the body was cut short")
		}
	}
}

// nextCapacity is at most four times what has come, and twice from 64 KiB on.
func nextCapacity(have, declared, limit int64) int64 {
	room := max(min(4*have, 64<<10), 2*have, 1024)
	if declared >= have {
		limit, room = declared, max(room, initialCapacity)
	}
	if room >= limit {
		return limit + 1 // the spare byte lets the read that finds the end, or the excess, fit
	}
	return room
}

// depthTracker follows the depth of JSON that arrives in pieces. It need not notice
// bad syntax, which Parse refuses.
type depthTracker struct {
	depth             int
	inString, escaped bool
}

func (n *depthTracker) staysWithinLimit(piece []byte) bool {
	for _, c := range piece {
		switch {
		case n.escaped:
			n.escaped = false
		case n.inString:
			n.escaped, n.inString = c == '\\', c != '"'
		case c == '"':
			n.inString = true
		case c == '{' || c == '[':
			if n.depth++; n.depth > MaxDepth {
				return false
			}
		case c == '}' || c == ']':
			n.depth--
		}
	}
	return true
}
