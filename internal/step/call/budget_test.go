package call

import (
	"errors"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"
)

// fakeConnection records whether its read was interrupted.
type fakeConnection struct {
	http.ResponseWriter
	uninterruptible bool
	interrupted     bool
}

func (c *fakeConnection) SetReadDeadline(deadline time.Time) error {
	if c.uninterruptible {
		return errors.ErrUnsupported
	}
	c.interrupted = deadline.Before(time.Now())
	return nil
}

// The budget is 100 bytes. The step "a1=20" makes body 1 of sender a reserve 20 bytes in all. The
// connections of sender s can't be interrupted.
func TestBudgetEvictsTheOldestBodyPreferringHeavySenders(t *testing.T) {
	for _, tc := range []struct {
		name        string
		steps       string
		maxSize     int64
		wantEvicted string
	}{
		{name: "none at exactly the limit", steps: "a1=25 b1=25 c1=25 d1=25"},
		{name: "none if one body grows to the limit", steps: "a1=10 a1=50 a1=100"},
		{name: "none under a large max_body_size", steps: "a1=200 b1=200", maxSize: 200},
		{name: "the oldest", steps: "a1=25 b1=25 c1=25 d1=25 e1=1", wantEvicted: "a1"},
		{name: "as many as it takes", steps: "a1=10 b1=10 c1=20 d1=20 e1=20 f1=20 g1=15", wantEvicted: "a1 b1"},
		{name: "the oldest of a heavy sender", steps: "a1=20 b1=20 b2=20 b3=20 b4=20 c1=10", wantEvicted: "b1"},
		{name: "not a heavy sender's newest", steps: "b1=25 b2=25 b3=25 b4=25 b5=25", wantEvicted: "b1"},
		{name: "the oldest, even as it grows", steps: "a1=10 b1=25 c1=25 d1=25 e1=15 a1=11", wantEvicted: "a1"},
		{name: "an evicted body reserves no more", steps: "a1=25 b1=25 c1=25 d1=25 e1=25 a1=26", wantEvicted: "a1"},
		{name: "the newest, if the oldest is stuck", steps: "s1=25 b1=25 c1=25 d1=25 e1=1", wantEvicted: "e1"},
	} {
		t.Run(tc.name, func(t *testing.T) {
			budget := &memoryBudget{limit: 100}
			bodies := map[string]*incomingBody{}
			var arrivalOrder []string

			for step := range strings.FieldsSeq(tc.steps) {
				id, sizeText, _ := strings.Cut(step, "=")
				var size int64
				if _, err := fmt.Sscan(sizeText, &size); err != nil {
					t.Fatal(err)
				}
				if bodies[id] == nil {
					senderName := id[:1]
					bodies[id] = &incomingBody{
						budget:  budget,
						sender:  sender{name: senderName},
						w:       &fakeConnection{uninterruptible: senderName == "s"},
						maxSize: tc.maxSize,
					}
					arrivalOrder = append(arrivalOrder, id)
				}

				if !bodies[id].reserve(size) {
					// A body that fails to reserve stops reading without an interrupt.
					bodies[id].w.(*fakeConnection).interrupted = true
				}
				if budget.used > budget.limit {
					t.Errorf("%d bytes are reserved after %s", budget.used, step)
				}
			}

			var evictedIDs []string
			for _, id := range arrivalOrder {
				evicted := bodies[id].finish()
				if evicted != bodies[id].w.(*fakeConnection).interrupted {
					t.Errorf("%s was evicted or interrupted, but not both", id)
				}
				if evicted {
					evictedIDs = append(evictedIDs, id)
				}
			}
			if got := strings.Join(evictedIDs, " "); got != tc.wantEvicted {
				t.Errorf("evicted %q, want %q", got, tc.wantEvicted)
			}
			if budget.used != 0 || len(budget.usageBySender) != 0 || budget.queue.Len() != 0 {
				t.Errorf("%d bytes, %d senders and %d bodies are left",
					budget.used, len(budget.usageBySender), budget.queue.Len())
			}
		})
	}
}
