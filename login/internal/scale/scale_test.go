package scale

import (
	"flag"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/login/internal/store"
)

var maxUsers = flag.Int("users", 100_000, "users in the largest storage of BenchmarkScale")

// BenchmarkScale compares listing, sweeping and refreshing on storages of different sizes, and
// reports medians. It runs a fixed number of rounds, because filling the storages takes longer than
// the rounds do. Run it with -benchtime 1x.
func BenchmarkScale(b *testing.B) {
	if *maxUsers < 10_000 {
		b.Fatal("-users must be 10000 or more")
	}
	// Each storage has the same number of active users, whose refresh tokens are kept.
	active := *maxUsers / 100
	var rigs [3]*rig
	var tokens [3][]string
	for i, users := range []int{active, *maxUsers / 10, *maxUsers} {
		rigs[i] = newRig(b)
		rigs[i].storage.seeding = true
		for range active {
			tokens[i] = append(tokens[i], rigs[i].logIn(rigs[i].newAccount()))
		}
		rigs[i].storage.seeding = false
		if users > active {
			rigs[i].seed(users-active, time.Now())
		}
	}
	hundredth, tenth, all := rigs[0], rigs[1], rigs[2]
	users := map[*rig]int{tenth: tenth.users, all: all.users}

	b.Run("list", func(b *testing.B) {
		list := func(r *rig) {
			listed := 0
			var after store.Key
			for {
				page, next, err := r.ListUsers(b.Context(), after, 1000)
				check(err)
				listed += len(page)
				if next == "" {
					break
				}
				after = next
			}
			if listed != users[r] {
				b.Fatalf("listed %d of %d users", listed, users[r])
			}
		}
		compareTimes(b, 3, tenth, all, func(r *rig, _ int) time.Duration { return timed(func() { list(r) }) })
		reportPeakHeap(b, tenth, all, list)
	})

	// In six hours, which is the time between sweeps, about one in a hundred users' logins end.
	b.Run("sweep", func(b *testing.B) {
		addEnded := func(r *rig) { r.seed(users[r]/100, time.Now().Add(-2*r.Store.MaxIdle)) }
		sweep := func(r *rig) {
			if deleted := must(r.Store.Sweep(b.Context())); deleted != users[r]/100 {
				b.Fatalf("swept %d users of %d", deleted, users[r]/100)
			}
		}
		compareTimes(b, 3, tenth, all, func(r *rig, _ int) time.Duration {
			addEnded(r)
			return timed(func() { sweep(r) })
		})
		addEnded(tenth)
		addEnded(all)
		reportPeakHeap(b, tenth, all, sweep)
	})

	b.Run("refresh", func(b *testing.B) {
		tokensOf := map[*rig][]string{hundredth: tokens[0], all: tokens[2]}
		compareTimes(b, active, hundredth, all, func(r *rig, round int) time.Duration {
			return timed(func() { tokensOf[r][round] = r.refresh(tokensOf[r][round]) })
		})
	})

	b.Run("record", func(b *testing.B) {
		r := newRig(b)
		account := r.newAccount()
		r.refresh(r.logIn(account))
		sizeWithOneLogin := r.storage.lastWriteSize.Load()
		r.refresh(r.logIn(account))
		b.ReportMetric(0, "ns/op")
		b.ReportMetric(float64(sizeWithOneLogin), "bytes")
		b.ReportMetric(float64(r.storage.lastWriteSize.Load()-sizeWithOneLogin), "bytes/further-login")
	})
}

// timed returns how long work takes.
func timed(work func()) time.Duration {
	start := time.Now()
	work()
	return time.Since(start)
}

// compareTimes calls measure on both rigs in each round, alternating which goes first. It reports
// the median time of each, and the median of their ratio within a round.
func compareTimes(b *testing.B, rounds int, small, large *rig, measure func(r *rig, round int) time.Duration) {
	var smallTimes, largeTimes, ratios []float64
	for round := range rounds {
		took := map[*rig]float64{}
		for i := range 2 {
			r := []*rig{small, large}[(round+i)%2]
			took[r] = measure(r, round).Seconds() * 1000
		}
		smallTimes = append(smallTimes, took[small])
		largeTimes = append(largeTimes, took[large])
		ratios = append(ratios, took[large]/took[small])
	}

	b.ReportMetric(0, "ns/op")
	for unit, values := range map[string][]float64{"ms/small": smallTimes, "ms/large": largeTimes, "large/small": ratios} {
		slices.Sort(values)
		b.ReportMetric(values[len(values)/2], unit)
	}
}

// reportPeakHeap runs work on both rigs, and reports the most that it adds to the live heap. The
// heap is sampled at about twenty of the reads from storage.
func reportPeakHeap(b *testing.B, small, large *rig, work func(*rig)) {
	liveHeap := func() float64 {
		var m runtime.MemStats
		runtime.GC()
		runtime.GC() // It takes two collections to empty a sync.Pool.
		runtime.ReadMemStats(&m)
		return float64(m.HeapAlloc) / 1024
	}

	for unit, r := range map[string]*rig{"peak-KiB/small": small, "peak-KiB/large": large} {
		before := liveHeap()
		peak := 0.0
		reads := 0
		r.storage.onRead = func() {
			reads++
			// The odd step keeps the samples from all falling at the start of a page.
			if reads%(r.users/20+47) == 0 {
				peak = max(peak, liveHeap()-before)
			}
		}
		work(r)
		r.storage.onRead = nil
		b.ReportMetric(peak, unit)
	}
}
