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

const (
	// uncountedSize is the buffer that any body may use without counting against a budget. It is
	// less than the connection itself costs, and an ordinary call never needs more.
	uncountedSize = 16 << 10
	// minBodiesPerBudget is how many bodies of max_body_size a budget must be able to contain.
	minBodiesPerBudget = 8
	// maxCountedBodySize keeps the product with minBodiesPerBudget from overflowing.
	maxCountedBodySize = 1 << 59
	// heavySenderDivisor defines a heavy sender, as one that uses over a quarter of the budget.
	heavySenderDivisor = 4
)

// The whole process shares these budgets. Anonymous callers have their own, so that they can't take
// memory from authenticated callers.
var (
	authenticatedBudget = &memoryBudget{limit: 256 << 20}
	anonymousBudget     = &memoryBudget{limit: 64 << 20}
)

var errEvicted = errors.New("a body that was still arriving when the memory limit for incoming bodies was reached")

// memoryBudget limits the memory that request bodies take while they are still arriving. At the
// limit it evicts old bodies, which means that their reads are interrupted and their requests
// refused. Refusing the newest body instead would let slow callers lock everyone out.
type memoryBudget struct {
	mu sync.Mutex
	// limit and used are in bytes.
	limit int64
	used  int64
	// queue contains an *incomingBody for each counted body, oldest first.
	queue         list.List
	usageBySender map[sender]*senderUsage
}

// sender identifies who is sending a body. For an authenticated caller, name is the subject. For an
// anonymous caller, name is the client's IP address and issuer is empty.
type sender struct {
	issuer string
	name   string
}

// senderUsage is the number of bytes that all of one sender's bodies have reserved.
type senderUsage struct{ used int64 }

// incomingBody is one request body that is still arriving.
type incomingBody struct {
	budget *memoryBudget
	sender sender
	// w is used to interrupt the read if the body is evicted.
	w http.ResponseWriter
	// maxSize is the size limit that applies to this request.
	maxSize int64

	// The remaining fields are guarded by budget.mu.

	// element is the body's place in budget.queue. It is nil while the body is not counted.
	element     *list.Element
	senderUsage *senderUsage
	reserved    int64
	evicted     bool
}

// newIncomingBody starts to track the memory that r's body takes while it arrives. caller is nil
// for an anonymous request, and those requests share a separate memory budget. Nothing is reserved
// until the body outgrows uncountedSize.
func newIncomingBody(w http.ResponseWriter, r *http.Request, caller *identity.Identity, maxSize int64) *incomingBody {
	body := &incomingBody{w: w, maxSize: maxSize}
	if caller != nil {
		body.budget = authenticatedBudget
		body.sender = sender{issuer: caller.Issuer, name: caller.Subject}
		return body
	}

	clientIP, _ := caddyhttp.GetVar(r.Context(), caddyhttp.ClientIPVarKey).(string)
	body.budget = anonymousBudget
	body.sender = sender{name: clientIP}
	return body
}

// grow is a message.GrowFunc that moves data into a larger pooled buffer. A buffer over
// uncountedSize is first reserved in the memory budget, and grow returns errEvicted if this body
// has been abandoned because that budget was full.
func (body *incomingBody) grow(data []byte, size int) ([]byte, error) {
	capacity := buffer.CapacityFor(size)
	if capacity > uncountedSize && !body.reserve(int64(capacity)) {
		return nil, errEvicted
	}
	return buffer.Grow(data, size), nil
}

// reserve raises the body's share of the memory budget to size bytes in all. While the budget is
// over its limit, reserve evicts bodies that are still arriving, which makes their reads fail. It
// returns false if this body has been evicted, now or earlier.
func (body *incomingBody) reserve(size int64) bool {
	budget := body.budget
	budget.mu.Lock()
	defer budget.mu.Unlock()
	if body.evicted {
		return false
	}

	if body.element == nil {
		budget.add(body)
	}
	body.setReserved(size)

	// The limit grows with max_body_size, so that a body of any allowed size can arrive.
	budget.limit = max(budget.limit, minBodiesPerBudget*min(body.maxSize, maxCountedBodySize))

	for budget.used > budget.limit && !body.evicted {
		victim := budget.nextToEvict()
		// A body whose read can't be interrupted would keep its memory, so this one goes instead.
		if victim != body && !victim.interrupt() {
			victim = body
		}
		victim.evicted = true
		budget.remove(victim)
	}
	return !body.evicted
}

// finish returns the body's reserved memory to the budget. It reports whether the body was evicted,
// which means that it was abandoned because the budget was full. Eviction can set a read deadline
// in the past, so the connection must not be reused even if the whole body had arrived.
func (body *incomingBody) finish() (evicted bool) {
	body.budget.mu.Lock()
	defer body.budget.mu.Unlock()
	if body.element != nil {
		body.budget.remove(body)
	}
	return body.evicted
}

// interrupt makes the body's pending read fail, by setting a deadline in the past, and reports
// whether that worked. budget.mu must be locked. The lock keeps the body's handler from getting
// past finish, and so guarantees that body.w is still valid.
func (body *incomingBody) interrupt() bool {
	return http.NewResponseController(body.w).SetReadDeadline(time.Unix(1, 0)) == nil
}

// setReserved changes the body's reservation to size bytes, and updates the totals of the budget
// and of the sender. budget.mu must be locked.
func (body *incomingBody) setReserved(size int64) {
	change := size - body.reserved
	body.budget.used += change
	body.senderUsage.used += change
	body.reserved = size
}

// nextToEvict returns the oldest body of any sender that uses over a quarter of the budget, or else
// the oldest body of all. b.mu must be locked, and the queue must not be empty.
func (b *memoryBudget) nextToEvict() *incomingBody {
	for element := b.queue.Front(); element != nil; element = element.Next() {
		body := element.Value.(*incomingBody)
		if body.senderUsage.used > b.limit/heavySenderDivisor {
			return body
		}
	}
	return b.queue.Front().Value.(*incomingBody)
}

// add puts a body at the end of the eviction queue, and links it to its sender's usage. It reserves
// no bytes. b.mu must be locked.
func (b *memoryBudget) add(body *incomingBody) {
	if b.usageBySender == nil {
		b.usageBySender = map[sender]*senderUsage{}
	}
	usage := b.usageBySender[body.sender]
	if usage == nil {
		usage = new(senderUsage)
		b.usageBySender[body.sender] = usage
	}

	body.senderUsage = usage
	body.element = b.queue.PushBack(body)
}

// remove stops counting a body, and forgets its sender if that has no other. b.mu must be locked.
func (b *memoryBudget) remove(body *incomingBody) {
	b.queue.Remove(body.element)
	body.element = nil

	body.setReserved(0)
	if body.senderUsage.used == 0 {
		delete(b.usageBySender, body.sender)
	}
}
