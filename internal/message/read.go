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

// firstRoom is the most that is set aside on the word of Content-Length alone.
const firstRoom = 64 << 10

// Errors of Read that have a status of their own. Any other is a bad request.
var (
	ErrHTTPMethod = errors.New("the HTTP method is not GET, POST or DELETE")
	ErrMediaType  = errors.New("the body is compressed, or is not UTF-8 application/json")
	ErrTooLarge   = errors.New("the body is over the size limit")
)

// Read returns the body of an MCP request without a byte-order mark, or nil for
// GET and DELETE. It stops at the first byte past limit or MaxDepth.
func Read(r *http.Request, limit int64) ([]byte, error) {
	switch {
	case r.Method != http.MethodPost && r.Method != http.MethodGet && r.Method != http.MethodDelete:
		return nil, ErrHTTPMethod
	case slices.ContainsFunc(r.Header["Upgrade"], isWebSocket): // any other offer is dropped, and the request goes on
		return nil, errors.New("the request asks for a WebSocket, after which no message could be checked")
	case r.Method != http.MethodPost:
		return nil, expectNoBody(r)
	case !isPlainJSON(r.Header):
		return nil, ErrMediaType
	case r.ContentLength > limit:
		return nil, ErrTooLarge
	}
	data, err := readBounded(r.Body, r.ContentLength, limit)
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

func isPlainJSON(header http.Header) bool {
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

func readBounded(body io.Reader, declared, limit int64) ([]byte, error) {
	// The spare byte lets the read that finds the end, or the excess, fit.
	most, room := limit+1, int64(1024)
	if declared >= 0 {
		room = min(declared+1, firstRoom)
	}
	data := make([]byte, 0, min(room, most))
	var depth nesting
	for {
		if have := int64(len(data)); len(data) == cap(data) {
			room = min(4*have, most)
			if declared >= have {
				room = min(room, declared+1)
			}
			data = append(make([]byte, 0, room), data...)
		}
		n, err := body.Read(data[len(data):cap(data)])
		fresh := data[len(data) : len(data)+n]
		data = data[:len(data)+n]
		_, capped := errors.AsType[*http.MaxBytesError](err) // by Caddy's request_body
		switch {
		case capped || int64(len(data)) > limit:
			return nil, ErrTooLarge
		case !depth.within(fresh):
			return nil, errors.New("the body nests deeper than 512 levels")
		case errors.Is(err, io.EOF):
			return data, nil
		case err != nil:
			return nil, errors.New("the body was cut short")
		}
	}
}

// nesting follows the depth of JSON that arrives in pieces. It need not notice
// bad syntax, which Parse refuses.
type nesting struct {
	depth             int
	inString, escaped bool
}

func (n *nesting) within(piece []byte) bool {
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
