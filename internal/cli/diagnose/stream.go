package diagnose

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"time"
)

// stream is the GET of HTTP+SSE, the transport of 2024-11-05. It names the endpoint for POSTs, and brings their answers.
type stream struct {
	endpoint string // as the server wrote it
	patience time.Duration
	stop     context.CancelCauseFunc
	events   chan event
	err      error // why events was closed, unless the stream just ended
}

// openStream returns a stream, which the caller must close, only if a GET starts HTTP+SSE.
func (v *conversation) openStream(ctx context.Context) (reply, *stream) {
	ctx, stop := context.WithCancelCause(ctx)
	// Room for a few events keeps a server going that writes to the stream before it answers the POST.
	s := &stream{patience: v.client.Timeout, stop: stop, events: make(chan event, 8)}
	r := s.begin(ctx, v)
	if r.stream {
		var first event
		if first, r.err = s.await(func(event) bool { return true }); first.name == "endpoint" {
			s.endpoint = first.data
			return r, s
		}
	}
	s.close()
	return r, nil
}

func (s *stream) begin(ctx context.Context, v *conversation) reply {
	defer s.deadline().Stop()
	req, err := v.newRequest(ctx, http.MethodGet, "", http.Header{"Accept": {"text/event-stream"}})
	if err != nil {
		return reply{asked: http.MethodGet, err: err}
	}
	client := *v.client
	client.Timeout = 0 // the stream outlasts several requests, so each wait has its own deadline
	r, body := start(&client, req)
	if body == nil {
		return r
	}
	if r.stream = r.isEventStream(); !r.stream {
		return r.read(body, maxMessageSize, nil)
	}
	go s.listen(ctx, body)
	return r
}

// listen passes on the first event, and then each response.
func (s *stream) listen(ctx context.Context, body io.ReadCloser) {
	defer close(s.events)
	defer func() { _ = body.Close() }()
	limited, begun := &io.LimitedReader{R: body, N: maxMessageSize + 1}, false
	_, err := findEvent(limited, func(e event) bool {
		if begun && (e.name != "" && e.name != "message" || parseResponse(e.data).ID == nil) {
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
func (s *stream) await(wanted func(event) bool) (event, error) {
	defer s.deadline().Stop()
	for e := range s.events {
		if wanted(e) {
			return e, nil
		}
	}
	return event{}, s.err
}

func (s *stream) deadline() *time.Timer {
	return time.AfterFunc(s.patience, func() { s.stop(context.DeadlineExceeded) })
}

// answer completes the reply to a POST with its answer from the stream.
func (s *stream) answer(r reply, wanted func(event) bool) reply {
	if !r.succeeded() || r.rpc.Error != nil {
		return r
	}
	e, err := s.await(wanted)
	r.stream, r.body, r.rpc, r.err = true, e.data, parseResponse(e.data), err
	return r
}

func (s *stream) close() { s.stop(nil) }

// tryStream reports whether a GET starts HTTP+SSE, and goes no further.
func (v *conversation) tryStream(ctx context.Context) (reply, bool) {
	r, s := v.openStream(ctx)
	if s != nil {
		s.close()
	}
	return r, s != nil
}
