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

// job is one unit of timed in-process work, such as serving one request. It returns an error if
// the work gave a wrong result.
type job func() error

// prepareFunc builds everything that the next job needs, and returns that job. The time and the
// allocations of the preparation are not measured.
type prepareFunc func() (job, error)

// newInProcessCase returns a case that runs in this process. It prepares jobsPerBatch jobs at a
// time, and measures only the running of those jobs.
func newInProcessCase(name string, jobsPerBatch int, prepare prepareFunc) *benchCase {
	runner := &batchRunner{prepare: prepare, jobs: make([]job, jobsPerBatch)}
	return &benchCase{name: name, runTurn: runner.runTurn, saveProfile: runner.saveProfile}
}

// batchRunner prepares and runs the jobs of an in-process case.
type batchRunner struct {
	prepare prepareFunc
	// jobs is the current batch. Each batch overwrites the one before.
	jobs []job
}

// runTurn prepares and runs batches until length has passed, and returns the mean cost of a job.
// It always runs at least one batch.
func (r *batchRunner) runTurn(length time.Duration) (_ turnCost, err error) {
	var before, after runtime.MemStats
	var elapsed time.Duration
	var jobCount, allocations, allocatedBytes uint64
	deadline := time.Now().Add(length)
	for jobCount == 0 || time.Now().Before(deadline) {
		for i := range r.jobs {
			if r.jobs[i], err = r.prepare(); err != nil {
				return turnCost{}, err
			}
		}

		runtime.ReadMemStats(&before)
		start := time.Now()
		if err := runJobs(r.jobs); err != nil {
			return turnCost{}, err
		}
		elapsed += time.Since(start)
		runtime.ReadMemStats(&after)

		allocations += after.Mallocs - before.Mallocs
		allocatedBytes += after.TotalAlloc - before.TotalAlloc
		jobCount += uint64(len(r.jobs))
	}

	// The divisions round down, as in package testing, so that an occasional allocation elsewhere
	// in the process does not show in the result.
	return turnCost{
		time:        microsecondsPerRequest(elapsed, int(jobCount)),
		allocations: float64(allocations / jobCount),
		bytes:       float64(allocatedBytes / jobCount),
	}, nil
}

// saveProfile runs an extra turn under the CPU profiler, and writes the profile to path.
func (r *batchRunner) saveProfile(path string) error {
	var profile bytes.Buffer
	if err := pprof.StartCPUProfile(&profile); err != nil {
		return err
	}
	_, err := r.runTurn(profileTime)
	pprof.StopCPUProfile()
	return errors.Join(err, os.WriteFile(path, profile.Bytes(), 0o600))
}

// runJobs runs the jobs in order, until one fails. It is a separate function so that
// `pprof -focus runJobs` leaves the preparation out of a profile.
func runJobs(jobs []job) error {
	for _, run := range jobs {
		if err := run(); err != nil {
			return err
		}
	}
	return nil
}

// responseSink is an http.ResponseWriter that discards the body, and records its size and the status.
type responseSink struct {
	header http.Header
	status int
	size   int
}

func (s *responseSink) Header() http.Header    { return s.header }
func (s *responseSink) WriteHeader(status int) { s.status = status }
func (s *responseSink) Flush()                 {}

func (s *responseSink) Write(p []byte) (int, error) {
	s.size += len(p)
	return len(p), nil
}

// checkStatus returns an error unless the response had the wanted status.
func (s *responseSink) checkStatus(want int) error {
	if s.status != want {
		return fmt.Errorf("got status %d, not %d", s.status, want)
	}
	return nil
}

// wantStatus returns a response check that fails on any other status.
func wantStatus(status int) func(*responseSink) error {
	return func(w *responseSink) error { return w.checkStatus(status) }
}

// parseRequest returns the writer and the request with which to call a handler. It parses the
// encoded request as Go's server does, so that the header map has no more spare capacity than that
// of a real request.
func parseRequest(encoded []byte) (*responseSink, *http.Request, error) {
	r, err := http.ReadRequest(bufio.NewReaderSize(bytes.NewReader(encoded), 2048))
	if err != nil {
		return nil, nil, err
	}
	r.RemoteAddr = "127.0.0.1:50000"
	return &responseSink{header: http.Header{"Server": {"Caddy"}}}, r, nil
}

// handlerChain is a Caddy middleware under test, and the handler that it passes requests on to.
type handlerChain struct {
	handler caddyhttp.MiddlewareHandler
	next    caddyhttp.Handler
}

// bareServer is the server that Caddy puts in the context of a handlerChain's requests.
var bareServer = new(caddyhttp.Server)

// respondOK is a handler that responds with 200 and no body.
var respondOK = caddyhttp.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) error {
	w.WriteHeader(http.StatusOK)
	return nil
})

// fakeReverseProxy returns a handler that stands in for reverse_proxy. It reads the whole request
// body, and then writes what responseBody returns, in pieces of 32 KiB.
func fakeReverseProxy(mediaType string, responseBody func() []byte) caddyhttp.Handler {
	return caddyhttp.HandlerFunc(func(w http.ResponseWriter, r *http.Request) error {
		if _, err := io.Copy(io.Discard, r.Body); err != nil {
			return err
		}

		w.Header().Set("Content-Type", mediaType)
		for piece := range slices.Chunk(responseBody(), 32<<10) {
			if _, err := w.Write(piece); err != nil {
				return err
			}
		}
		return nil
	})
}

// newJob prepares the encoded request as Caddy's server does, and returns a job that serves it
// through the chain and then calls check on the response.
func (c handlerChain) newJob(encoded []byte, check func(*responseSink) error) (job, error) {
	w, r, err := parseRequest(encoded)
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

// prepareRepeated returns a prepareFunc whose jobs all serve the same request, and call check on
// the response.
func (c handlerChain) prepareRepeated(r request, check func(*responseSink) error) prepareFunc {
	encoded := r.encode()
	return func() (job, error) { return c.newJob(encoded, check) }
}

// statusFor serves the encoded request through the chain once, and returns the response's status.
func (c handlerChain) statusFor(encoded []byte) (status int, err error) {
	run, err := c.newJob(encoded, func(w *responseSink) error {
		status = w.status
		return nil
	})
	if err != nil {
		return 0, err
	}
	err = run()
	return status, err
}
