// Package call reads what a request asks of the MCP server, for a policy to judge.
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

// maxAnonymousBodySize bounds what is read for a caller without a good token.
const maxAnonymousBodySize = 1 << 20

// Call is a request's body, as far as it could be read.
type Call struct {
	Body     *Body // nil unless it is a POST's
	Messages []message.Message
	Last     *message.Message // the one that was refused, or else the last
}

// Reader reads the bodies of one block. The nil Reader, that of a block without a policy, reads none.
type Reader struct {
	MaxBodySize int64
	// KeepArguments is for a config that may read them. A placeholder outlasts the body, and so needs a copy.
	KeepArguments bool
}

// Read leaves the same bytes in r for the upstream. With a refusal, it returns what it has so far.
// who is nil without a good token, and w serves to interrupt a body that comes too slowly.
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
	if c.Rewind(r); r.Method != http.MethodPost {
		return Call{}, nil
	}

	messages, err := message.Parse(body.Bytes())
	if err != nil && len(messages) == 1 && messages[0].Retired && message.IsStateless(r.Header) {
		// A server of this revision says that the method is gone, whatever its params.
		return c, UnknownMethod.With("a method of 2026-07-28", messages[0].Method)
	}
	if err != nil {
		return c, BadMessage.WithError(err)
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

func readBody(w http.ResponseWriter, r *http.Request, caller *identity.Identity, limit int64) (*Body, error) {
	if message.HasSmallBody(r) {
		data, err := message.Read(r, limit)
		return newBody(data, false), err
	}
	a := newIncomingBody(w, r, caller, limit)
	defer a.finish() // in case of a panic
	data, err := message.ReadWith(r, limit, a.grow)
	if !a.finish() {
		return newBody(data, true), err
	}
	if r.ProtoMajor == 1 {
		w.Header().Set("Connection", "close") // also if a 401 stands in the place of this refusal
	}
	return nil, errEvicted
}

func refuseUnreadBody(r *http.Request, limit int64, err error) *refusal.Refusal {
	refused := BadMessage.WithError(err)
	switch {
	case errors.Is(err, message.ErrHTTPMethod):
		return wrongHTTPMethod.With("GET, POST or DELETE", r.Method)
	case errors.Is(err, message.ErrMediaType):
		return wrongMediaType.With("application/json", strings.Join(append(r.Header.Values("Content-Type"), r.Header.Values("Content-Encoding")...), ", "))
	case errors.Is(err, message.ErrTooLarge):
		refused = bodyTooLarge.With("at most "+strconv.FormatInt(limit, 10)+" bytes", "more")
	case errors.Is(err, errEvicted):
		refused = tooManyBodies.WithError(err)
	}
	refused.BodyUnread = true
	return refused
}

// Rewind makes the call's bytes r's body.
func (c Call) Rewind(r *http.Request) {
	size := len(c.Body.Bytes())
	if int64(size) != r.ContentLength {
		// It came in chunks, or with a byte-order mark.
		r.ContentLength, r.TransferEncoding = int64(size), nil
		r.Header.Set("Content-Length", strconv.Itoa(size))
	}
	r.Body = http.NoBody
	if size > 0 {
		r.Body = c.Body.newReader()
	}
}

// ResponseID returns the id for an answer about one of the call's messages, or nil if no body was read.
func (c Call) ResponseID(about *message.Message) rawjson.Value {
	switch {
	case c.Messages != nil:
		return message.SafeID(about.ID)
	case c.Body != nil:
		return message.ResponseID(c.Body.Bytes())
	}
	return nil
}

// Stages describes Read for explain, which has something to say of it only if it failed.
func (rd *Reader) Stages(c Call) []refusal.Stage {
	if rd == nil || c.Messages != nil {
		return nil
	}
	return []refusal.Stage{refusal.NewStage("message", "", "", BadMessage, bodyTooLarge)}
}
