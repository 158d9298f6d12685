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

// BenchmarkScale compares storages of different sizes, in turns, and reports medians. Its rounds are
// fixed, since the seeding takes longer than they do: run it with -benchtime 1x.
func BenchmarkScale(b *testing.B) {
	if *maxUsers < 10_000 {
		b.Fatal("-users must be 10000 or more")
	}
	active := *maxUsers / 100
	var beds [3]*rig
	var tokens [3][]string
	for i, users := range []int{active, *maxUsers / 10, *maxUsers} {
		beds[i] = newRig(b)
		beds[i].storage.seeding = true
		for range active {
			tokens[i] = append(tokens[i], beds[i].logIn(beds[i].newAccount()))
		}
		if beds[i].storage.seeding = false; users > active {
			beds[i].seed(users-active, time.Now())
		}
	}
	hundredth, tenth, all := beds[0], beds[1], beds[2]
	users := map[*rig]int{tenth: tenth.users, all: all.users}

	b.Run("list", func(b *testing.B) {
		list := func(s *rig) {
			listed := 0
			for after, more := store.Key(""), true; more; more = after != "" {
				page, next, err := s.List(b.Context(), after, 1000)
				check(err)
				listed, after = listed+len(page), next
			}
			if listed != users[s] {
				b.Fatalf("listed %d of %d users", listed, users[s])
			}
		}
		compareTimes(b, 3, tenth, all, func(s *rig, _ int) time.Duration { return timed(func() { list(s) }) })
		reportPeakHeap(b, tenth, all, list)
	})

	// In six hours, which is the time between sweeps, about one in a hundred users' logins end.
	b.Run("sweep", func(b *testing.B) {
		addEnded := func(s *rig) { s.seed(users[s]/100, time.Now().Add(-2*s.Store.MaxIdle)) }
		sweep := func(s *rig) {
			if deleted := must(s.Store.Sweep(b.Context())); deleted != users[s]/100 {
				b.Fatalf("swept %d users of %d", deleted, users[s]/100)
			}
		}
		compareTimes(b, 3, tenth, all, func(s *rig, _ int) time.Duration {
			addEnded(s)
			return timed(func() { sweep(s) })
		})
		addEnded(tenth)
		addEnded(all)
		reportPeakHeap(b, tenth, all, sweep)
	})

	b.Run("refresh", func(b *testing.B) {
		own := map[*rig][]string{hundredth: tokens[0], all: tokens[2]}
		compareTimes(b, active, hundredth, all, func(s *rig, round int) time.Duration {
			return timed(func() { own[s][round] = s.refresh(own[s][round]) })
		})
	})

	b.Run("record", func(b *testing.B) {
		s := newRig(b)
		account := s.newAccount()
		s.refresh(s.logIn(account))
		one := s.storage.lastWriteSize.Load()
		s.refresh(s.logIn(account))
		b.ReportMetric(0, "ns/op")
		b.ReportMetric(float64(one), "bytes")
		b.ReportMetric(float64(s.storage.lastWriteSize.Load()-one), "bytes/further-login")
	})
}

func timed(work func()) time.Duration {
	start := time.Now()
	work()
	return time.Since(start)
}

// compareTimes reports the median times, and the median of their ratio within a round.
func compareTimes(b *testing.B, rounds int, small, large *rig, turn func(s *rig, round int) time.Duration) {
	var smalls, larges, ratios []float64
	for round := range rounds {
		took := map[*rig]float64{}
		for i := range 2 {
			s := []*rig{small, large}[(round+i)%2]
			took[s] = turn(s, round).Seconds() * 1000
		}
		smalls, larges, ratios = append(smalls, took[small]), append(larges, took[large]), append(ratios, took[large]/took[small])
	}
	b.ReportMetric(0, "ns/op")
	for unit, values := range map[string][]float64{"ms/small": smalls, "ms/large": larges, "large/small": ratios} {
		slices.Sort(values)
		b.ReportMetric(values[len(values)/2], unit)
	}
}

// reportPeakHeap reports the most that work adds to the live heap, at about twenty of its reads.
func reportPeakHeap(b *testing.B, small, large *rig, work func(*rig)) {
	liveHeap := func() float64 {
		var m runtime.MemStats
		runtime.GC()
		runtime.GC() // a sync.Pool takes two to empty
		runtime.ReadMemStats(&m)
		return float64(m.HeapAlloc) / 1024
	}
	for unit, s := range map[string]*rig{"peak-KiB/small": small, "peak-KiB/large": large} {
		before, peak, reads := liveHeap(), 0.0, 0
		s.storage.onRead = func() {
			// The odd step keeps the samples from all falling at the start of a page.
			if reads++; reads%(s.users/20+47) == 0 {
				peak = max(peak, liveHeap()-before)
			}
		}
		work(s)
		s.storage.onRead = nil
		b.ReportMetric(peak, unit)
	}
}
