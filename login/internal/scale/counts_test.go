package scale

import (
	"sync"
	"testing"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/store"
)

// makeRecheckDue makes a user's next refresh call the provider.
func (r *rig) makeRecheckDue(subject string) {
	r.editRecord(subject, func(record *store.Record) { record.User.CheckedAt = time.Now().Add(-2 * r.RecheckInterval) })
}

func TestEightConcurrentRefreshesNeverPollTheLockAndCallTheProviderOnce(t *testing.T) {
	r := newRig(t)
	account := r.newAccount()
	oldToken := r.logIn(account)
	r.makeRecheckDue(account.Subject)

	var newTokens [8]string
	var refreshes sync.WaitGroup
	for i := range newTokens {
		refreshes.Go(func() { newTokens[i] = r.refresh(oldToken) })
	}
	refreshes.Wait()

	polls := r.storage.polls.Load()
	calls := r.provider.calls.Load()
	if polls != 0 || calls != 1 {
		t.Errorf("%d polls of the lock and %d calls to the provider, want 0 and 1", polls, calls)
	}
	for _, newToken := range newTokens {
		if newToken != newTokens[0] || newToken == oldToken {
			t.Fatal("the refreshes did not all get the same new refresh token")
		}
	}
}

// The sizing in docs/performance.md depends on these counts.
func TestEachStepTakesAFixedNumberOfCallsToStorage(t *testing.T) {
	r := newRig(t)
	account := r.newAccount()
	var token string
	logIn := func() { token = r.logIn(account) }
	refresh := func() { token = r.refresh(token) }
	readRecord := func() { must(r.Store.Read(t.Context(), r.Store.KeyOf(r.sealer, account.Subject))) }

	type counts struct{ locks, reads, writes int64 }
	for _, step := range []struct {
		name         string
		isRecheckDue bool
		run          func()
		want         counts
	}{
		{"a login", false, logIn, counts{locks: 2, reads: 6, writes: 2}},
		{"a refresh", false, refresh, counts{locks: 1, reads: 3, writes: 1}},
		{"a refresh with a recheck", true, refresh, counts{locks: 1, reads: 5, writes: 3}},
		{"a block's check of a login", false, readRecord, counts{locks: 0, reads: 2, writes: 0}},
	} {
		if step.isRecheckDue {
			r.makeRecheckDue(account.Subject)
		}
		r.storage.locks.Store(0)
		r.storage.reads.Store(0)
		r.storage.writes.Store(0)

		step.run()
		got := counts{locks: r.storage.locks.Load(), reads: r.storage.reads.Load(), writes: r.storage.writes.Load()}
		if got != step.want {
			t.Errorf("%s takes %+v, want %+v", step.name, got, step.want)
		}
	}
}
