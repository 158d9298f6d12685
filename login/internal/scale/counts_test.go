package scale

import (
	"sync"
	"testing"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/store"
)

func (b *rig) makeRecheckDue(subject string) {
	b.editRecord(subject, func(r *store.Record) { r.User.CheckedAt = time.Now().Add(-2 * b.RecheckInterval) })
}

func TestEightConcurrentRefreshesNeverPollTheLockAndCallTheProviderOnce(t *testing.T) {
	b := newRig(t)
	account := b.newAccount()
	token := b.logIn(account)
	b.makeRecheckDue(account.Subject)

	var got [8]string
	var all sync.WaitGroup
	for i := range got {
		all.Go(func() { got[i] = b.refresh(token) })
	}
	all.Wait()
	if polls, calls := b.storage.polls.Load(), b.provider.calls.Load(); polls != 0 || calls != 1 {
		t.Errorf("%d polls of the lock and %d calls to the provider, want 0 and 1", polls, calls)
	}
	for _, one := range got {
		if one != got[0] || one == token {
			t.Fatal("they did not all get the same new refresh token")
		}
	}
}

// The sizing in docs/performance.md rests on these counts.
func TestEachStepTakesAFixedNumberOfCallsToStorage(t *testing.T) {
	b := newRig(t)
	account := b.newAccount()
	var token string
	for _, c := range []struct {
		name                 string
		prepare, run         func()
		locks, reads, writes int64
	}{
		{"a login", func() {}, func() { token = b.logIn(account) }, 2, 7, 2},
		{"a refresh", func() {}, func() { token = b.refresh(token) }, 1, 3, 1},
		{"a refresh that asks the provider", func() { b.makeRecheckDue(account.Subject) }, func() { token = b.refresh(token) }, 1, 5, 3},
		{"a look at a login for a call", func() {}, func() { must(b.Store.Read(t.Context(), b.Store.KeyOf(b.sealer, account.Subject))) }, 0, 2, 0},
	} {
		c.prepare()
		m := b.storage
		m.locks.Store(0)
		m.reads.Store(0)
		m.writes.Store(0)
		c.run()
		if got, want := [3]int64{m.locks.Load(), m.reads.Load(), m.writes.Load()}, [3]int64{c.locks, c.reads, c.writes}; got != want {
			t.Errorf("%s takes %v locks, reads and writes, want %v", c.name, got, want)
		}
	}
}
