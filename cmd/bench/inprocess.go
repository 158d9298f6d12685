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

// newInProcessCase returns a contender that prepares a batch of jobs, and counts only the running of them.
func newInProcessCase(name string, batch int, prepare func() (job, error)) *benchCase {
	jobs := make([]job, batch)
	turn := func(length time.Duration) (_ turnCost, err error) {
		var before, after runtime.MemStats
		var spent time.Duration
		var done, allocations, size uint64
		for end := time.Now().Add(length); done == 0 || time.Now().Before(end); done += uint64(batch) {
			for i := range jobs {
				if jobs[i], err = prepare(); err != nil {
					return turnCost{}, err
				}
			}
			runtime.ReadMemStats(&before)
			start := time.Now()
			if err := runJobs(jobs); err != nil {
				return turnCost{}, err
			}
			spent += time.Since(start)
			runtime.ReadMemStats(&after)
			allocations, size = allocations+after.Mallocs-before.Mallocs, size+after.TotalAlloc-before.TotalAlloc
		}
		// Whole numbers, as in package testing, so that a stray allocation elsewhere in the process doesn't count.
		return turnCost{time: microsecondsPerRequest(spent, int(done)), allocations: float64(allocations / done), bytes: float64(size / done)}, nil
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
	return &benchCase{name: name, runTurn: turn, saveProfile: profile}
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

// responseSink is a ResponseWriter that keeps only the status and the size.
type responseSink struct {
	header       http.Header
	status, size int
}

func (s *responseSink) Header() http.Header    { return s.header }
func (s *responseSink) WriteHeader(status int) { s.status = status }
func (s *responseSink) Flush()                 {}

func (s *responseSink) Write(p []byte) (int, error) {
	s.size += len(p)
	return len(p), nil
}

func (s *responseSink) checkStatus(status int) error {
	if s.status != status {
		return fmt.Errorf("got status %d, not %d", s.status, status)
	}
	return nil
}

// parseRequest parses a request as Go's server does, so that its header map has no more room than a real one.
func parseRequest(wire []byte) (*responseSink, *http.Request, error) {
	r, err := http.ReadRequest(bufio.NewReaderSize(bytes.NewReader(wire), 2048))
	if err != nil {
		return nil, nil, err
	}
	r.RemoteAddr = "127.0.0.1:50000"
	return &responseSink{header: http.Header{"Server": {"Caddy"}}}, r, nil
}

// handlerChain is a middleware and the handler after it.
type handlerChain struct {
	handler caddyhttp.MiddlewareHandler
	next    caddyhttp.Handler
}

var (
	bareServer = new(caddyhttp.Server)
	respondOK  = caddyhttp.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) error {
		w.WriteHeader(http.StatusOK)
		return nil
	})
)

// fakeReverseProxy stands in for reverse_proxy: it takes the whole request, and copies an answer in pieces.
func fakeReverseProxy(mediaType string, answer func() []byte) caddyhttp.Handler {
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

// newJob prepares a request as Caddy's server does. check judges the answer.
func (c handlerChain) newJob(wire []byte, check func(*responseSink) error) (job, error) {
	w, r, err := parseRequest(wire)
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

func wantStatus(status int) func(*responseSink) error {
	return func(w *responseSink) error { return w.checkStatus(status) }
}

// prepareRepeated prepares the same request again and again.
func (c handlerChain) prepareRepeated(r request, check func(*responseSink) error) func() (job, error) {
	wire := r.encode()
	return func() (job, error) { return c.newJob(wire, check) }
}

func (c handlerChain) statusFor(wire []byte) (status int, err error) {
	run, err := c.newJob(wire, func(w *responseSink) error {
		status = w.status
		return nil
	})
	if err == nil {
		err = run()
	}
	return status, err
}
