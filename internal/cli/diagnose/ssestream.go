package diagnose

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"time"
)

// sseStream is the GET of HTTP+SSE, the transport of 2024-11-05. It names the endpoint for POSTs, and brings their answers.
type sseStream struct {
	endpoint string // as the server wrote it
	timeout  time.Duration
	cancel   context.CancelCauseFunc
	events   chan event
	err      error // why events was closed, unless the stream just ended
}

// openStream returns a stream, which the caller must close, only if a GET starts HTTP+SSE.
func (m *mcpClient) openStream(ctx context.Context) (response, *sseStream) {
	ctx, stop := context.WithCancelCause(ctx)
	// Room for a few events keeps a server going that writes to the stream before it answers the POST.
	s := &sseStream{timeout: m.httpClient.Timeout, cancel: stop, events: make(chan event, 8)}
	r := s.sendGET(ctx, m)
	if r.fromStream {
		var first event
		if first, r.err = s.await(func(event) bool { return true }); first.name == "endpoint" {
			s.endpoint = first.data
			return r, s
		}
	}
	s.close()
	return r, nil
}

func (s *sseStream) sendGET(ctx context.Context, v *mcpClient) response {
	defer s.startTimeout().Stop()
	req, err := v.newRequest(ctx, http.MethodGet, "", http.Header{"Accept": {"text/event-stream"}})
	if err != nil {
		return response{method: http.MethodGet, err: err}
	}
	client := *v.httpClient
	client.Timeout = 0 // the stream outlasts several requests, so each wait has its own deadline
	r, body := startRequest(&client, req)
	if body == nil {
		return r
	}
	if r.fromStream = r.isEventStream(); !r.fromStream {
		return r.readBody(body, maxMessageSize, nil)
	}
	go s.readEvents(ctx, body)
	return r
}

// readEvents passes on the first event, and then each response.
func (s *sseStream) readEvents(ctx context.Context, body io.ReadCloser) {
	defer close(s.events)
	defer func() { _ = body.Close() }()
	limited, begun := &io.LimitedReader{R: body, N: maxMessageSize + 1}, false
	_, err := findEvent(limited, func(e event) bool {
		if begun && (e.name != "" && e.name != "message" || parseRPCResponse(e.data).ID == nil) {
			return false
		}
		begun = true
		select {
		case s.events <- e:
			return false
		case <-ctx.Done():
			return true
		}
	})
	switch {
	case limited.N == 0:
		s.err = fmt.Errorf("the stream is larger than %d MiB", maxMessageSize>>20)
	case ctx.Err() != nil:
		s.err = context.Cause(ctx)
	case !errors.Is(err, io.EOF):
		s.err = err
	}
}

// await returns the zero event if the stream ends first.
func (s *sseStream) await(wanted func(event) bool) (event, error) {
	defer s.startTimeout().Stop()
	for e := range s.events {
		if wanted(e) {
			return e, nil
		}
	}
	return event{}, s.err
}

func (s *sseStream) startTimeout() *time.Timer {
	return time.AfterFunc(s.timeout, func() { s.cancel(context.DeadlineExceeded) })
}

// awaitResponse completes the reply to a POST with its answer from the stream.
func (s *sseStream) awaitResponse(r response, wanted func(event) bool) response {
	if !r.succeeded() || r.rpc.Error != nil {
		return r
	}
	e, err := s.await(wanted)
	r.fromStream, r.body, r.rpc, r.err = true, e.data, parseRPCResponse(e.data), err
	return r
}

func (s *sseStream) close() { s.cancel(nil) }

// tryStream reports whether a GET starts HTTP+SSE, and goes no further.
func (m *mcpClient) tryStream(ctx context.Context) (response, bool) {
	r, s := m.openStream(ctx)
	if s != nil {
		s.close()
	}
	return r, s != nil
}
