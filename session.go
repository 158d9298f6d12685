package mcpauth

import (
	"sync"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/message"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/session"
)

// minSecretSize is the length below which a secret could be guessed from a sealed ID.
const minSecretSize = 16

// boundSession is a request's session ID in its two forms.
type boundSession struct {
	sealed, id string // the client's, and the upstream's
	public     bool   // it was begun without a token
}

func (h *Handler) bindsSessions() bool { return h.SessionBinding != "off" }

func (h *Handler) provisionSessions() {
	if h.Secret != "" && len(h.Secret) < minSecretSize {
		h.logger.Warn("secret is short enough to guess; use 16 or more random characters")
	}
	h.sealer = sync.OnceValues(func() (*session.Sealer, error) { return session.NewSealer(h.secret(), h.Resource) })
}

func (v *visit) owner() session.Owner {
	if v.who == nil {
		return session.Owner{}
	}
	return session.Owner{Issuer: v.who.issuer.URL, Subject: v.who.subject}
}

// openSession checks that the request's session, if it has one, is the caller's.
// Of several handlers on one request, the first that binds sessions does so for all.
func (v *visit) openSession() *refusal {
	if !v.h.bindsSessions() || v.client.sessionOwner != nil {
		return nil
	}
	sent := v.client.session
	if len(sent) > 1 {
		return unknownSession.with("one session ID", "several")
	}
	if len(sent) == 1 && sent[0] != "" {
		sealer, err := v.h.sealer()
		if err != nil {
			return unknownSession.because(err)
		}
		id, public, ok := sealer.Open(sent[0], v.owner())
		if !ok {
			return unknownSession.with("an ID that was sealed for this caller", "another user's, an unsealed one, or one from another secret")
		}
		v.session = boundSession{sent[0], id, public}
	}
	v.client.sessionOwner = v
	return nil
}

// InPublicSession implements policy.Request.
func (v *visit) InPublicSession() bool {
	return v.openSession() == nil && v.client.sessionOwner != nil && v.client.sessionOwner.session.public
}

// sealSession replaces the upstream's session ID in the response.
func (v *visit) sealSession() {
	if v.client.sessionOwner != v {
		return
	}
	ids := v.w.Header()[message.SessionHeader]
	for i, id := range ids {
		if id == v.session.id {
			// The Go client hangs up if an echoed ID differs from the one that it sent.
			ids[i] = v.session.sealed
		} else if sealer, err := v.h.sealer(); err == nil && id != "" {
			ids[i] = sealer.Seal(id, v.owner())
		} else {
			ids[i] = ""
		}
	}
}
