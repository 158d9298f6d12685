package devissuer

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestFullTableDropsItsOldestEntry(t *testing.T) {
	numbers := newTable[int](2, time.Hour)
	for n, id := range []string{numbers.add(0), numbers.add(1), numbers.add(2)} {
		wantPresent := n > 0
		if got, ok := numbers.get(id); ok != wantPresent || got != n {
			t.Errorf("entry %d: got %d, %t", n, got, ok)
		}
	}
}

func TestEntriesExpire(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		numbers := newTable[int](2, time.Minute)
		id := numbers.add(1)
		time.Sleep(time.Minute - time.Second)
		if _, ok := numbers.get(id); !ok {
			t.Error("the entry expired early")
		}
		time.Sleep(time.Second)
		if _, ok := numbers.take(id); ok {
			t.Error("the entry outlived its lifetime")
		}
	})
}
