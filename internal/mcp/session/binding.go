package session

import (
	"net/http"
	"sync"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/mcp/message"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/refusal"
)

// Binder ties one resource's sessions to their owners. The nil Binder leaves IDs as they are.
type Binder struct{ loadSealer func() (*Sealer, error) }

// NewBinder asks for the secret only once it is needed.
func NewBinder(secret func() []byte, resource string) *Binder {
	return &Binder{sync.OnceValues(func() (*Sealer, error) { return NewSealer(secret(), resource) })}
}

// Binding is a request's session, or the one that its response may begin. The zero Binding does nothing.
type Binding struct {
	ID        string // the upstream's; empty if the request has no session
	Anonymous bool   // it was begun without a token

	binder   *Binder
	owner    Owner
	sealedID string // the client's
}

// IsActive reports whether the response's session ID will be sealed.
func (b *Binding) IsActive() bool { return b.binder != nil }

// Open takes the lines of Mcp-Session-Id, and checks that the session is the caller's.
func (b *Binder) Open(sent []string, caller Owner) (Binding, *refusal.Refusal) {
	switch {
	case b == nil:
		return Binding{}, nil
	case len(sent) > 1:
		return Binding{}, unknownSession.With("one session ID", "several")
	case len(sent) == 0 || sent[0] == "":
		return Binding{binder: b, owner: caller}, nil
	}
	sealer, err := b.loadSealer()
	if err != nil {
		return Binding{}, unknownSession.WithError(err)
	}
	id, public, ok := sealer.Open(sent[0], caller)
	if !ok {
		return Binding{}, unknownSession.With("an ID that was sealed for this caller", "another user's, an unsealed one, or one from another secret")
	}
	return Binding{id, public, b, caller, sent[0]}, nil
}

// Seal replaces the upstream's session ID in a response's headers.
func (b *Binding) Seal(header http.Header) {
	if !b.IsActive() {
		return
	}
	ids := header[message.SessionHeader]
	for i, id := range ids {
		if id == b.ID {
			// The Go client hangs up if an echoed ID differs from the one that it sent.
			ids[i] = b.sealedID
		} else if sealer, err := b.binder.loadSealer(); err == nil && id != "" {
			ids[i] = sealer.Seal(id, b.owner)
		} else {
			ids[i] = ""
		}
	}
}
