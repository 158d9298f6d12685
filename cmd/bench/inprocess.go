package main

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"runtime"
	"runtime/pprof"
	"slices"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// A job is one unit of measured work, with all that it needs made beforehand.
type job func() error

// inProcess returns a contender that prepares a batch of jobs, and counts only the running of them.
func inProcess(name string, batch int, prepare func() (job, error)) *contender {
	jobs := make([]job, batch)
	turn := func(length time.Duration) (_ cost, err error) {
		var before, after runtime.MemStats
		var spent time.Duration
		var done, allocations, size uint64
		for end := time.Now().Add(length); done == 0 || time.Now().Before(end); done += uint64(batch) {
			for i := range jobs {
				if jobs[i], err = prepare(); err != nil {
					return cost{}, err
				}
			}
			runtime.ReadMemStats(&before)
			start := time.Now()
			if err := runJobs(jobs); err != nil {
				return cost{}, err
			}
			spent += time.Since(start)
			runtime.ReadMemStats(&after)
			allocations, size = allocations+after.Mallocs-before.Mallocs, size+after.TotalAlloc-before.TotalAlloc
		}
		// Whole numbers, as in package testing, so that a stray allocation elsewhere in the process doesn't count.
		return cost{time: microseconds(spent, int(done)), allocations: float64(allocations / done), bytes: float64(size / done)}, nil
	}
	profile := func(path string) error {
		var data bytes.Buffer
		if err := pprof.StartCPUProfile(&data); err != nil {
			return err
		}
		_, err := turn(profileTime)
		pprof.StopCPUProfile()
		return errors.Join(err, os.WriteFile(path, data.Bytes(), 0o600))
	}
	return &contender{name: name, turn: turn, profile: profile}
}

// runJobs stands apart so that `pprof -focus runJobs` leaves the preparation out.
func runJobs(jobs []job) error {
	for _, run := range jobs {
		if err := run(); err != nil {
			return err
		}
	}
	return nil
}

// sink is a ResponseWriter that keeps only the status and the size.
type sink struct {
	header       http.Header
	status, size int
}

func (s *sink) Header() http.Header    { return s.header }
func (s *sink) WriteHeader(status int) { s.status = status }
func (s *sink) Flush()                 {}

func (s *sink) Write(p []byte) (int, error) {
	s.size += len(p)
	return len(p), nil
}

func (s *sink) expect(status int) error {
	if s.status != status {
		return fmt.Errorf("got status %d, not %d", s.status, status)
	}
	return nil
}

// receive parses a request as Go's server does, so that its header map has no more room than a real one.
func receive(wire []byte) (*sink, *http.Request, error) {
	r, err := http.ReadRequest(bufio.NewReaderSize(bytes.NewReader(wire), 2048))
	if err != nil {
		return nil, nil, err
	}
	r.RemoteAddr = "127.0.0.1:50000"
	return &sink{header: http.Header{"Server": {"Caddy"}}}, r, nil
}

// chain is a middleware and the handler after it.
type chain struct {
	handler caddyhttp.MiddlewareHandler
	next    caddyhttp.Handler
}

var (
	bareServer = new(caddyhttp.Server)
	answerOK   = caddyhttp.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) error {
		w.WriteHeader(http.StatusOK)
		return nil
	})
)

// proxying stands in for reverse_proxy: it takes the whole request, and copies an answer in pieces.
func proxying(mediaType string, answer func() []byte) caddyhttp.Handler {
	return caddyhttp.HandlerFunc(func(w http.ResponseWriter, r *http.Request) error {
		if _, err := io.Copy(io.Discard, r.Body); err != nil {
			return err
		}
		w.Header().Set("Content-Type", mediaType)
		for piece := range slices.Chunk(answer(), 32<<10) {
			if _, err := w.Write(piece); err != nil {
				return err
			}
		}
		return nil
	})
}

// job prepares a request as Caddy's server does. check judges the answer.
func (c chain) job(wire []byte, check func(*sink) error) (job, error) {
	w, r, err := receive(wire)
	if err != nil {
		return nil, err
	}
	r = caddyhttp.PrepareRequest(r, caddy.NewReplacer(), w, bareServer)
	return func() error {
		if err := c.handler.ServeHTTP(w, r, c.next); err != nil {
			return err
		}
		return check(w)
	}, nil
}

func wantStatus(status int) func(*sink) error { return func(w *sink) error { return w.expect(status) } }

// repeating prepares the same request again and again.
func (c chain) repeating(r request, check func(*sink) error) func() (job, error) {
	wire := r.bytes()
	return func() (job, error) { return c.job(wire, check) }
}

func (c chain) status(wire []byte) (status int, err error) {
	run, err := c.job(wire, func(w *sink) error {
		status = w.status
		return nil
	})
	if err == nil {
		err = run()
	}
	return status, err
}
