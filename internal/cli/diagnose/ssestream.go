package diagnose

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"time"
)

// eventBufferSize is how many events are read ahead. Without a buffer, a server would block if it
// wrote to the stream before it responded to the POST.
const eventBufferSize = 8

// sseStream is the long-lived GET of HTTP+SSE, the transport of MCP 2024-11-05. Its first event
// names the endpoint to which the client posts its requests, and later events carry the responses.
type sseStream struct {
	// endpoint is the data of the endpoint event, exactly as the server sent it.
	endpoint string

	// timeout limits each wait on the stream, and not the stream's lifetime.
	timeout time.Duration
	cancel  context.CancelCauseFunc
	events  chan event

	// err says why events was closed, and may be read only after that. It is nil if the stream just
	// ended.
	err error
}

// openStream sends a GET, and returns its response. If the server starts HTTP+SSE with an endpoint
// event, it also returns the open stream, which the caller must close. Otherwise the stream is nil.
func (m *mcpClient) openStream(ctx context.Context) (response, *sseStream) {
	ctx, cancel := context.WithCancelCause(ctx)
	stream := &sseStream{timeout: m.httpClient.Timeout, cancel: cancel, events: make(chan event, eventBufferSize)}
	resp := stream.sendGET(ctx, m)
	if !resp.fromStream {
		stream.close()
		return resp, nil
	}

	first, err := stream.await(func(event) bool { return true })
	resp.err = err
	if first.name != "endpoint" {
		stream.close()
		return resp, nil
	}
	stream.endpoint = first.data
	return resp, stream
}

// tryStream sends a GET, and reports whether the server starts HTTP+SSE. It closes the stream at
// once.
func (m *mcpClient) tryStream(ctx context.Context) (resp response, opened bool) {
	resp, stream := m.openStream(ctx)
	if stream == nil {
		return resp, false
	}
	stream.close()
	return resp, true
}

// sendGET requests the stream from the client's URL. If the response is an event stream, it sets the
// response's fromStream and reads the events in the background. Any other response is read in full.
func (s *sseStream) sendGET(ctx context.Context, client *mcpClient) response {
	timer := s.startTimeout()
	defer timer.Stop()

	req, err := client.newRequest(ctx, http.MethodGet, "", http.Header{"Accept": {"text/event-stream"}})
	if err != nil {
		return response{method: http.MethodGet, err: err}
	}
	// The stream must stay open for several requests, so each wait has a timeout instead.
	withoutTimeout := *client.httpClient
	withoutTimeout.Timeout = 0
	resp, body := startRequest(&withoutTimeout, req)
	if body == nil {
		return resp
	}

	if !resp.isEventStream() {
		return resp.readBody(body, maxMessageSize, nil)
	}
	resp.fromStream = true
	go s.readEvents(ctx, body)
	return resp
}

// readEvents sends the stream's first event to s.events, and after that each JSON-RPC response.
// When the stream ends, exceeds maxMessageSize or is canceled, it sets s.err and closes both body
// and s.events.
func (s *sseStream) readEvents(ctx context.Context, body io.ReadCloser) {
	defer close(s.events)
	defer func() { _ = body.Close() }()

	isFirst := true
	forward := func(e event) (stop bool) {
		if !isFirst && !e.isRPCResponse() {
			return false
		}
		isFirst = false
		select {
		case s.events <- e:
			return false
		case <-ctx.Done():
			return true
		}
	}
	limited := &io.LimitedReader{R: body, N: maxMessageSize + 1}
	_, err := findEvent(limited, forward)

	switch {
	case limited.N == 0:
		s.err = fmt.Errorf("the stream is larger than %d MiB", maxMessageSize>>20)
	case ctx.Err() != nil:
		s.err = context.Cause(ctx)
	case !errors.Is(err, io.EOF):
		s.err = err
	}
}

// isRPCResponse reports whether e is a message event whose data is a JSON-RPC response with an ID.
func (e event) isRPCResponse() bool {
	isMessage := e.name == "" || e.name == "message"
	return isMessage && parseRPCResponse(e.data).ID != nil
}

// await returns the next event for which isWanted returns true, and discards those before it. If the
// stream ends or the wait times out first, it returns the zero event and s.err, which may be nil.
func (s *sseStream) await(isWanted func(event) bool) (event, error) {
	timer := s.startTimeout()
	defer timer.Stop()

	for e := range s.events {
		if isWanted(e) {
			return e, nil
		}
	}
	return event{}, s.err
}

// startTimeout returns a timer that cancels the whole stream unless it is stopped within s.timeout.
func (s *sseStream) startTimeout() *time.Timer {
	return time.AfterFunc(s.timeout, func() { s.cancel(context.DeadlineExceeded) })
}

// awaitResponse completes resp, the HTTP response to a POST, with the JSON-RPC response that
// arrives on the stream and satisfies isResponse. If the POST got no 2xx status, or its own body is
// a JSON-RPC error, it returns resp unchanged.
func (s *sseStream) awaitResponse(resp response, isResponse func(event) bool) response {
	if !resp.succeeded() || resp.rpc.Error != nil {
		return resp
	}

	received, err := s.await(isResponse)
	resp.fromStream = true
	resp.body = received.data
	resp.rpc = parseRPCResponse(received.data)
	resp.err = err
	return resp
}

// close cancels the stream's request, which also ends readEvents.
func (s *sseStream) close() { s.cancel(nil) }
