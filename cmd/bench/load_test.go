package main

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"
)

func TestWrongResponsesStopTheBenchmark(t *testing.T) {
	b, err := newBench(options{connections: 1, turnLength: time.Millisecond})
	if err != nil {
		t.Fatal(err)
	}
	defer b.close()

	var served atomic.Int64
	failsOnce := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		if served.Add(1) == 3 {
			w.WriteHeader(http.StatusBadGateway)
		}
	}))
	defer failsOnce.Close()

	for wantError, faultyProxy := range map[string]proxy{
		"responded to a forged token with 200": {address: b.upstream.Addr().String(), checksTokens: true},
		"got status 502":                       {address: failsOnce.Listener.Addr().String()},
	} {
		_, err := b.newProxyCase(faultyProxy, "ES256", "test", encodeToolCalls([]string{"a", "b", "c", "d"})...)
		if err == nil || !strings.Contains(err.Error(), wantError) {
			t.Errorf("got the error %v, want one that says %q", err, wantError)
		}
	}
}

// allocationSink makes the test's allocations escape to the heap.
var allocationSink []byte

func TestPreparationIsNotCounted(t *testing.T) {
	smallJobs := newInProcessCase("test", 1000, func() (job, error) {
		allocationSink = make([]byte, 4096)
		return func() error {
			allocationSink = make([]byte, 64)
			return nil
		}, nil
	})

	got, err := smallJobs.runTurn(0)
	if err != nil || got.allocations != 1 || got.bytes >= 4096 {
		t.Errorf("got %+v and the error %v, want one small allocation", got, err)
	}
}
