package session

import (
	"net/http"
	"sync"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/message"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
)

// Binder binds the sessions of one resource to their owners. A nil *Binder, as under
// session_binding off, leaves session IDs unchanged.
type Binder struct {
	// loadSealer creates the Sealer at its first call, and returns the same one after that.
	loadSealer func() (*Sealer, error)
}

// NewBinder returns the Binder for a resource. It does not call secret until a session ID first
// has to be sealed or opened.
func NewBinder(secret func() []byte, resource string) *Binder {
	loadSealer := sync.OnceValues(func() (*Sealer, error) { return NewSealer(secret(), resource) })
	return &Binder{loadSealer: loadSealer}
}

// Binding is the session of one request, or the session that the request's response may begin.
// The zero Binding seals nothing.
type Binding struct {
	// ID is the upstream's own session ID. It is empty if the request has no session.
	ID string
	// Anonymous is true if the session was begun without a token.
	Anonymous bool

	binder *Binder
	// owner is the caller, to whom a new session ID in the response is sealed.
	owner Owner
	// sealedID is the session ID as the client sent it.
	sealedID string
}

// IsActive reports whether Seal will encrypt the response's session ID for its owner. It is false
// for the zero Binding, as under session_binding off.
func (b *Binding) IsActive() bool { return b.binder != nil }

// Open unseals the session ID in the values of a request's Mcp-Session-Id header. It refuses the
// request if there are several values, or if the session is neither the caller's own nor anonymous.
// A request without a session gets a Binding with no ID, which will seal the ID of any session that
// the response begins. A nil Binder refuses nothing, and returns the zero Binding.
func (b *Binder) Open(headerValues []string, caller Owner) (Binding, *refusal.Refusal) {
	switch {
	case b == nil:
		return Binding{}, nil
	case len(headerValues) > 1:
		return Binding{}, unknownSession.With("one session ID", "several")
	case len(headerValues) == 0 || headerValues[0] == "":
		return Binding{binder: b, owner: caller}, nil
	}

	sealer, err := b.loadSealer()
	if err != nil {
		return Binding{}, unknownSession.WithError(err)
	}
	sealedID := headerValues[0]
	id, anonymous, ok := sealer.Open(sealedID, caller)
	if !ok {
		return Binding{}, unknownSession.With(
			"an ID that was sealed for this caller",
			"an ID that belongs to another user, is not sealed, or was sealed with another secret",
		)
	}
	return Binding{ID: id, Anonymous: anonymous, binder: b, owner: caller, sealedID: sealedID}, nil
}

// Seal replaces the upstream's session ID in a response's headers with a sealed one. It does
// nothing if the Binding is not active.
func (b *Binding) Seal(header http.Header) {
	if !b.IsActive() {
		return
	}
	ids := header[message.SessionHeader]
	for i, id := range ids {
		ids[i] = b.idForClient(id)
	}
}

// idForClient returns the sealed form of a session ID in the upstream's response. It returns "" if
// the ID is empty or can't be sealed, so that an unsealed ID never reaches the client.
func (b *Binding) idForClient(upstreamID string) string {
	// Sealing the same ID again would give another text, and the Go SDK's client disconnects if an
	// echoed ID differs from the one that it sent.
	if upstreamID == b.ID {
		return b.sealedID
	}

	sealer, err := b.binder.loadSealer()
	if err != nil || upstreamID == "" {
		return ""
	}
	return sealer.Seal(upstreamID, b.owner)
}
