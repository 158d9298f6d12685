package call

import (
	"errors"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"
)

// fakeConnection notes whether its read was interrupted.
type fakeConnection struct {
	http.ResponseWriter
	uninterruptible, interrupted bool
}

func (c *fakeConnection) SetReadDeadline(deadline time.Time) error {
	if c.uninterruptible {
		return errors.ErrUnsupported
	}
	c.interrupted = deadline.Before(time.Now())
	return nil
}

func TestBudgetEvictsTheOldestBodyPreferringHeavySenders(t *testing.T) {
	// "a1=20" has the first body of the sender a take 20 of the 100 bytes. The connections of s can't be interrupted.
	for name, tc := range map[string]struct {
		steps, want string
		maxSize     int64
	}{
		"nobody at the cap":   {steps: "a1=25 b1=25 c1=25 d1=25"},
		"growth counts once":  {steps: "a1=10 a1=50 a1=100"},
		"the oldest":          {steps: "a1=25 b1=25 c1=25 d1=25 e1=1", want: "a1"},
		"as many as it takes": {steps: "a1=10 b1=10 c1=20 d1=20 e1=20 f1=20 g1=15", want: "a1 b1"},
		"the oldest of a sender with over a quarter": {steps: "a1=20 b1=20 b2=20 b3=20 b4=20 c1=10", want: "b1"},
		"not that sender's new call":                 {steps: "b1=25 b2=25 b3=25 b4=25 b5=25", want: "b1"},
		"the oldest, though it is the one to grow":   {steps: "a1=10 b1=25 c1=25 d1=25 e1=15 a1=11", want: "a1"},
		"one that is out takes no more":              {steps: "a1=25 b1=25 c1=25 d1=25 e1=25 a1=26", want: "a1"},
		"the newcomer, if no room can be made":       {steps: "s1=25 b1=25 c1=25 d1=25 e1=1", want: "e1"},
		"nobody for a large max_body_size":           {steps: "a1=200 b1=200", maxSize: 200},
	} {
		all, bodies := &memoryBudget{limit: 100}, map[string]*incomingBody{}
		var order, out []string
		for step := range strings.FieldsSeq(tc.steps) {
			body, room := step[:2], int64(0)
			if _, err := fmt.Sscan(step[3:], &room); err != nil {
				t.Fatal(err)
			}
			if bodies[body] == nil {
				bodies[body] = &incomingBody{budget: all, sender: sender{name: body[:1]}, w: &fakeConnection{uninterruptible: body[0] == 's'}, maxSize: tc.maxSize}
				order = append(order, body)
			}
			if !bodies[body].reserve(room) {
				bodies[body].w.(*fakeConnection).interrupted = true // it is not reading
			}
			if all.used > all.limit {
				t.Errorf("%s: %d bytes are held after %s", name, all.used, step)
			}
		}
		for _, body := range order {
			if crowdedOut := bodies[body].finish(); crowdedOut != bodies[body].w.(*fakeConnection).interrupted {
				t.Errorf("%s: %s is crowded out or interrupted, but not both", name, body)
			} else if crowdedOut {
				out = append(out, body)
			}
		}
		if got := strings.Join(out, " "); got != tc.want || all.used != 0 || len(all.usageBySender) != 0 || all.queue.Len() != 0 {
			t.Errorf("%s: %q went, and %d bytes of %d senders are left", name, got, all.used, len(all.usageBySender))
		}
	}
}
