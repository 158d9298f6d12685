// Package call is the step that reads a request's body and parses the MCP messages in it, so that a
// policy can check them. It limits the memory that slowly arriving bodies can take, and gives the
// upstream the same bytes that were checked.
//
// The mcp_auth handler calls it for each request to a block that has a policy. Packages
// step/authorize and step/response use the resulting Call.
package call

import (
	"errors"
	"net/http"
	"strconv"
	"strings"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/identity"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/message"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/rawjson"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
)

// maxAnonymousBodySize limits the body that is read for a caller without a valid token.
const maxAnonymousBodySize = 1 << 20

// Call is a request's body and the MCP messages in it, as far as they could be read. The zero Call
// means that no body was read.
type Call struct {
	// Body is nil unless the request is a POST.
	Body *Body
	// Messages is nil if the body could not be parsed.
	Messages []message.Message
	// Last is the message that disagrees with the request's headers, or else the last message.
	Last *message.Message
}

// Reader reads request bodies for one mcp_auth block. A block without a policy has a nil *Reader,
// which reads nothing.
type Reader struct {
	MaxBodySize int64
	// KeepArguments must be true if the config may read {http.mcp_auth.arguments.*}. The arguments
	// are then copied, because a placeholder can be read after the body's buffer has been reused.
	KeepArguments bool
}

// Read reads and parses the body of a POST, checks the messages against Mcp-Method and Mcp-Name,
// and leaves the same bytes in r for the upstream, less any byte-order mark. A GET or DELETE must
// have no body, and gives the zero Call. Other methods and WebSocket upgrades are refused. With a
// refusal, Read returns as much of the Call as it has.
//
// caller is nil without a valid token, which limits the body to maxAnonymousBodySize as well. w is
// used to interrupt the read if the memory for arriving bodies runs out. Read has no timeout.
func (rd *Reader) Read(w http.ResponseWriter, r *http.Request, caller *identity.Identity) (Call, *refusal.Refusal) {
	if rd == nil {
		return Call{}, nil
	}

	limit := rd.MaxBodySize
	if caller == nil {
		limit = min(limit, maxAnonymousBodySize)
	}
	body, err := readBody(w, r, caller, limit)
	if err != nil {
		return Call{}, refuseUnreadBody(r, limit, err)
	}
	c := Call{Body: body}
	c.Rewind(r)
	if r.Method != http.MethodPost {
		return Call{}, nil
	}

	messages, err := message.Parse(body.Bytes())
	if err != nil {
		return c, refuseUnparsedBody(r, messages, err)
	}
	c.Messages = messages
	if body.pooled {
		for i := range messages {
			messages[i].Detach(rd.KeepArguments)
		}
	}

	for i := range messages {
		c.Last = &messages[i]
		if err := c.Last.CheckHeaders(r.Header); err != nil {
			return c, headerMismatch.WithError(err)
		}
	}
	return c, nil
}

// readBody reads r's body. It fails if that is longer than limit bytes, or if r has a method or
// headers that a policy can't check. A body that is large, or of unknown length, goes into a pooled
// buffer, and counts against a memoryBudget once it outgrows uncountedSize. readBody returns
// errEvicted if this body was abandoned because that budget was full.
func readBody(w http.ResponseWriter, r *http.Request, caller *identity.Identity, limit int64) (*Body, error) {
	if message.HasSmallBody(r) {
		data, err := message.Read(r, limit)
		return &Body{data: data}, err
	}

	incoming := newIncomingBody(w, r, caller, limit)
	// This releases the budget if the read panics. A second call of finish does no harm.
	defer incoming.finish()

	data, err := message.ReadWith(r, limit, incoming.grow)
	if evicted := incoming.finish(); evicted {
		// An eviction leaves an HTTP/1 connection unusable. The header is set here, because the
		// handler may send a 401 instead of the refusal for this error.
		if r.ProtoMajor == 1 {
			w.Header().Set("Connection", "close")
		}
		return nil, errEvicted
	}
	return &Body{data: data, pooled: true}, err
}

// refuseUnreadBody returns the refusal for an error of readBody.
func refuseUnreadBody(r *http.Request, limit int64, err error) *refusal.Refusal {
	var refused *refusal.Refusal
	switch {
	case errors.Is(err, message.ErrHTTPMethod):
		return wrongHTTPMethod.With("GET, POST or DELETE", r.Method)
	case errors.Is(err, message.ErrMediaType):
		typeAndEncoding := append(r.Header.Values("Content-Type"), r.Header.Values("Content-Encoding")...)
		return wrongMediaType.With("application/json", strings.Join(typeAndEncoding, ", "))
	case errors.Is(err, message.ErrTooLarge):
		refused = bodyTooLarge.With("at most "+strconv.FormatInt(limit, 10)+" bytes", "more")
	case errors.Is(err, errEvicted):
		refused = tooManyBodies.WithError(err)
	default:
		refused = BadMessage.WithError(err)
	}
	refused.BodyUnread = true
	return refused
}

// refuseUnparsedBody returns the refusal for an error of message.Parse, given the messages that
// Parse read. A method that MCP 2026-07-28 has removed is reported as unknown under that revision,
// because that is how a server responds, whatever is wrong with the params.
func refuseUnparsedBody(r *http.Request, messages []message.Message, err error) *refusal.Refusal {
	if len(messages) == 1 && messages[0].Retired && message.IsStateless(r.Header) {
		return UnknownMethod.With("a method of MCP 2026-07-28", messages[0].Method)
	}
	return BadMessage.WithError(err)
}

// Rewind replaces r's body with a new reader of the call's bytes, and sets r's length to match.
func (c Call) Rewind(r *http.Request) {
	size := len(c.Body.Bytes())
	// The lengths differ if the body came in chunks, or had a byte-order mark.
	if int64(size) != r.ContentLength {
		r.ContentLength = int64(size)
		r.TransferEncoding = nil
		r.Header.Set("Content-Length", strconv.Itoa(size))
	}

	r.Body = http.NoBody
	if size > 0 {
		r.Body = c.Body.newReader()
	}
}

// ResponseID returns the JSON-RPC id for an error response to msg, which is one of the call's
// messages. If the body could not be parsed, msg is ignored and the id is taken from the raw body.
// ResponseID returns nil if no body was read.
func (c Call) ResponseID(msg *message.Message) rawjson.Value {
	switch {
	case c.Messages != nil:
		return message.SafeID(msg.ID)
	case c.Body != nil:
		return message.ResponseID(c.Body.Bytes())
	}
	return nil
}

// Stages describes Read for the explain command. It returns a stage only if the body could not be
// read or parsed, because there is nothing to show otherwise.
func (rd *Reader) Stages(c Call) []refusal.Stage {
	if rd == nil || c.Messages != nil {
		return nil
	}
	return []refusal.Stage{refusal.NewStage("message", "", "", BadMessage, bodyTooLarge)}
}
