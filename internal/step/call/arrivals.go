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

// freeRoom is what any body may take uncounted. It is less than its connection costs, and an ordinary call never needs more.
const freeRoom = 16 << 10

// The process's caps. Callers without a token have their own, so that they take nothing from the others.
var (
	withToken    = &arrivals{limit: 256 << 20}
	withoutToken = &arrivals{limit: 64 << 20}
)

var errCrowdedOut = errors.New("a body that was still arriving when the room for all such bodies ran out")

// arrivals caps the room that bodies take while they are arriving. To refuse the newest body at the cap
// would let slow callers shut everyone out, so it is the oldest that has to go.
type arrivals struct {
	mu          sync.Mutex
	limit, held int64
	queue       list.List // of *arrival, oldest first
	shares      map[sender]*share
}

// sender is a user or, without a token, an address.
type sender struct{ issuer, name string }

// share is the room that one sender's bodies take.
type share struct{ held int64 }

// arrival is one body on its way in.
type arrival struct {
	all     *arrivals
	sender  sender
	w       http.ResponseWriter
	maxSize int64

	// Guarded by all.mu.
	place      *list.Element // nil while it is not counted
	share      *share
	held       int64
	crowdedOut bool
}

func arrive(w http.ResponseWriter, r *http.Request, caller *identity.Identity, maxSize int64) *arrival {
	if caller != nil {
		return &arrival{all: withToken, sender: sender{caller.Issuer, caller.Subject}, w: w, maxSize: maxSize}
	}
	address, _ := caddyhttp.GetVar(r.Context(), caddyhttp.ClientIPVarKey).(string)
	return &arrival{all: withoutToken, sender: sender{name: address}, w: w, maxSize: maxSize}
}

// grow is a message.Grow.
func (a *arrival) grow(data []byte, size int) ([]byte, error) {
	if room := buffer.CapacityFor(size); room > freeRoom && !a.take(int64(room)) {
		return nil, errCrowdedOut
	}
	return buffer.Grow(data, size), nil
}

// take counts room as a's, and reports whether a may go on.
func (a *arrival) take(room int64) bool {
	all := a.all
	all.mu.Lock()
	defer all.mu.Unlock()
	if a.crowdedOut {
		return false
	}
	if a.place == nil {
		all.add(a)
	}
	a.hold(room)
	// A large max_body_size must not be a size that can never arrive.
	all.limit = max(all.limit, 8*min(a.maxSize, 1<<59))
	for all.held > all.limit && !a.crowdedOut {
		loser := all.firstToGo()
		if loser != a && !loser.interrupt() {
			loser = a
		}
		loser.crowdedOut = true
		all.remove(loser)
	}
	return !a.crowdedOut
}

// end gives the room back, and reports whether a was crowded out. If so its connection is spent, even if the body is whole.
func (a *arrival) end() (crowdedOut bool) {
	a.all.mu.Lock()
	defer a.all.mu.Unlock()
	if a.place != nil {
		a.all.remove(a)
	}
	return a.crowdedOut
}

// interrupt ends the read in which a waits. Its handler is still running, since end needs the lock.
func (a *arrival) interrupt() bool {
	return http.NewResponseController(a.w).SetReadDeadline(time.Unix(1, 0)) == nil
}

func (a *arrival) hold(room int64) {
	a.all.held += room - a.held
	a.share.held += room - a.held
	a.held = room
}

// firstToGo is the oldest body of a sender who holds over a quarter of the cap, or else the oldest of all.
func (all *arrivals) firstToGo() *arrival {
	for e := all.queue.Front(); e != nil; e = e.Next() {
		if a := e.Value.(*arrival); a.share.held > all.limit/4 {
			return a
		}
	}
	return all.queue.Front().Value.(*arrival)
}

func (all *arrivals) add(a *arrival) {
	if all.shares == nil {
		all.shares = map[sender]*share{}
	}
	if a.share = all.shares[a.sender]; a.share == nil {
		a.share = new(share)
		all.shares[a.sender] = a.share
	}
	a.place = all.queue.PushBack(a)
}

func (all *arrivals) remove(a *arrival) {
	all.queue.Remove(a.place)
	a.place = nil
	if a.hold(0); a.share.held == 0 {
		delete(all.shares, a.sender)
	}
}
