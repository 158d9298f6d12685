package call

import (
	"container/list"
	"errors"
	"net/http"
	"sync"
	"time"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/buffer"
	"github.com/caddymcpauth/caddy-mcp-auth/internal/identity"
)

// uncountedSize is what any body may take uncounted. It is less than its connection costs, and an ordinary call never needs more.
const uncountedSize = 16 << 10

// The process's caps. Callers without a token have their own, so that they take nothing from the others.
var (
	authenticatedBudget = &memoryBudget{limit: 256 << 20}
	anonymousBudget     = &memoryBudget{limit: 64 << 20}
)

var errEvicted = errors.New("a body that was still arriving when the room for all such bodies ran out")

// memoryBudget caps the room that bodies take while they are arriving. To refuse the newest body at the cap
// would let slow callers shut everyone out, so it is the oldest that has to go.
type memoryBudget struct {
	mu            sync.Mutex
	limit, used   int64
	queue         list.List // of *arrival, oldest first
	usageBySender map[sender]*senderUsage
}

// sender is a user or, without a token, an address.
type sender struct{ issuer, name string }

// senderUsage is the room that one sender's bodies take.
type senderUsage struct{ used int64 }

// incomingBody is one body on its way in.
type incomingBody struct {
	budget  *memoryBudget
	sender  sender
	w       http.ResponseWriter
	maxSize int64

	// Guarded by all.mu.
	element     *list.Element // nil while it is not counted
	senderUsage *senderUsage
	reserved    int64
	evicted     bool
}

func newIncomingBody(w http.ResponseWriter, r *http.Request, caller *identity.Identity, maxSize int64) *incomingBody {
	if caller != nil {
		return &incomingBody{budget: authenticatedBudget, sender: sender{caller.Issuer, caller.Subject}, w: w, maxSize: maxSize}
	}
	address, _ := caddyhttp.GetVar(r.Context(), caddyhttp.ClientIPVarKey).(string)
	return &incomingBody{budget: anonymousBudget, sender: sender{name: address}, w: w, maxSize: maxSize}
}

// grow is a message.Grow.
func (body *incomingBody) grow(data []byte, size int) ([]byte, error) {
	if room := buffer.CapacityFor(size); room > uncountedSize && !body.reserve(int64(room)) {
		return nil, errEvicted
	}
	return buffer.Grow(data, size), nil
}

// reserve counts room as a's, and reports whether a may go on.
func (body *incomingBody) reserve(room int64) bool {
	all := body.budget
	all.mu.Lock()
	defer all.mu.Unlock()
	if body.evicted {
		return false
	}
	if body.element == nil {
		all.add(body)
	}
	body.setReserved(room)
	// A large max_body_size must not be a size that can never arrive.
	all.limit = max(all.limit, 8*min(body.maxSize, 1<<59))
	for all.used > all.limit && !body.evicted {
		loser := all.nextToEvict()
		if loser != body && !loser.interrupt() {
			loser = body
		}
		loser.evicted = true
		all.remove(loser)
	}
	return !body.evicted
}

// finish gives the room back, and reports whether a was crowded out. If so its connection is spent, even if the body is whole.
func (body *incomingBody) finish() (crowdedOut bool) {
	body.budget.mu.Lock()
	defer body.budget.mu.Unlock()
	if body.element != nil {
		body.budget.remove(body)
	}
	return body.evicted
}

// interrupt ends the read in which a waits. Its handler is still running, since end needs the lock.
func (body *incomingBody) interrupt() bool {
	return http.NewResponseController(body.w).SetReadDeadline(time.Unix(1, 0)) == nil
}

func (body *incomingBody) setReserved(room int64) {
	body.budget.used += room - body.reserved
	body.senderUsage.used += room - body.reserved
	body.reserved = room
}

// nextToEvict is the oldest body of a sender who holds over a quarter of the cap, or else the oldest of all.
func (b *memoryBudget) nextToEvict() *incomingBody {
	for e := b.queue.Front(); e != nil; e = e.Next() {
		if a := e.Value.(*incomingBody); a.senderUsage.used > b.limit/4 {
			return a
		}
	}
	return b.queue.Front().Value.(*incomingBody)
}

func (b *memoryBudget) add(a *incomingBody) {
	if b.usageBySender == nil {
		b.usageBySender = map[sender]*senderUsage{}
	}
	if a.senderUsage = b.usageBySender[a.sender]; a.senderUsage == nil {
		a.senderUsage = new(senderUsage)
		b.usageBySender[a.sender] = a.senderUsage
	}
	a.element = b.queue.PushBack(a)
}

func (b *memoryBudget) remove(a *incomingBody) {
	b.queue.Remove(a.element)
	a.element = nil
	if a.setReserved(0); a.senderUsage.used == 0 {
		delete(b.usageBySender, a.sender)
	}
}
