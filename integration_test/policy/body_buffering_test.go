package policy

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed/assert"
)

// publicToolPolicy makes the plugin read every body, and lets anyone call the tool "open".
const publicToolPolicy = "policy {\ntool open public\n}"

// callWithText returns a call of the tool "open" whose arguments are env, set to "prod", and text.
func callWithText(text string) string {
	return toolCallWithArguments("open", `{"env":"prod","text":"`+text+`"}`)
}

// postJSON sends a POST that declares this length, and whose body may arrive slowly. It sends no
// Authorization header if token is empty.
func postJSON(client *http.Client, url, token string, body io.Reader, length int) (status int, responseBody string, err error) {
	req := testbed.Must(http.NewRequest(http.MethodPost, url, body))
	req.ContentLength = int64(length)
	req.Header.Set("Content-Type", "application/json")
	if token != "" {
		req.Header.Set("Authorization", "Bearer "+token)
	}

	resp, err := client.Do(req)
	if err != nil {
		return 0, "", err
	}
	defer func() { _ = resp.Body.Close() }()
	data, err := io.ReadAll(resp.Body)
	return resp.StatusCode, string(data), err
}

func TestSlowBodiesAreCappedWhileOtherRequestsAreServed(t *testing.T) {
	t.Parallel()
	// The bodies of anonymous callers share 64 MiB, and each slow body here takes 1 MiB.
	const (
		slowCallers      = 80
		callersThatFit   = 64
		wantRefusals     = slowCallers - callersThatFit
		bytesBeforeStall = 600 << 10
	)
	for _, version := range []string{"HTTP/1.1", "HTTP/2"} {
		t.Run(version, func(t *testing.T) {
			b := testbed.New(t)
			b.GlobalOptions = "servers {\nprotocols h1 h2c\n}"
			b.Start(testbed.Site("", publicToolPolicy))
			protocols := new(http.Protocols)
			protocols.SetHTTP1(version == "HTTP/1.1")
			protocols.SetUnencryptedHTTP2(version == "HTTP/2")
			client := &http.Client{Transport: &http.Transport{Protocols: protocols}, Timeout: 4 * testbed.Timeout}
			largeCall := callWithText(strings.Repeat("x", 1_000_000))

			// startSlowCall sends the start of largeCall, and the rest only when finish is called.
			// The response's status, body and error go to results as one text.
			startSlowCall := func(token string, results chan<- string) (finish func()) {
				body, bodyWriter := io.Pipe()
				t.Cleanup(func() { _ = bodyWriter.Close() })
				go func() {
					status, responseBody, err := postJSON(client, b.Resource, token, body, len(largeCall))
					results <- fmt.Sprint(status, responseBody, err)
				}()
				testbed.Must(io.WriteString(bodyWriter, largeCall[:bytesBeforeStall]))
				return func() {
					testbed.Must(io.WriteString(bodyWriter, largeCall[bytesBeforeStall:]))
					_ = bodyWriter.Close()
				}
			}

			// One slow caller with a token comes first, and then too many without one.
			userResult := make(chan string, 1)
			finishUserCall := startSlowCall(b.Token(nil), userResult)
			anonymousResults := make(chan string, slowCallers)
			for range slowCallers {
				startSlowCall("", anonymousResults)
			}

			testbed.Eventually(t, "the refusals", func() bool { return len(anonymousResults) >= wantRefusals })
			assert.Equal(t, "refusals", len(anonymousResults), wantRefusals)
			for range wantRefusals {
				assert.Contains(t, "the response", <-anonymousResults, "503{", "temporarily_unavailable", "too slow")
			}
			b.WantLog(`"level":"warn"`, `"reason":"too_many_bodies"`)

			// Calls that arrive promptly are still served, with or without a token.
			for _, token := range []string{"", b.Token(nil)} {
				for _, call := range []string{testbed.ToolCall("open"), largeCall} {
					status, _, err := postJSON(client, b.Resource, token, strings.NewReader(call), len(call))
					assert.Equal(t, "the error of a prompt call", err, nil)
					assert.Equal(t, "the status of a prompt call", status, 200)
					assert.Equal(t, "the upstream's body is the same", b.Upstream.LastRequest().Body == call, true)
				}
			}

			finishUserCall()
			assert.Contains(t, "the oldest body, which has a token", <-userResult, "200{")
		})
	}
}

// The plugin reuses the buffers of bodies. If it did so as soon as the response began, an upstream
// that is still reading would get another caller's bytes.
func TestBodiesStayIntactWhenTheUpstreamRespondsBeforeReadingThem(t *testing.T) {
	t.Parallel()
	echo := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		controller := http.NewResponseController(w)
		testbed.Must(0, controller.EnableFullDuplex())
		_ = controller.Flush()
		body, _ := io.ReadAll(r.Body) // After an error, the caller notices that bytes are missing.
		_, _ = w.Write(body)
	}))
	defer echo.Close()
	b := testbed.New(t)
	b.Upstream.Address = echo.Listener.Addr().String()
	b.Start(testbed.Site("", publicToolPolicy))
	token := b.Token(nil)

	var callers sync.WaitGroup
	for _, letter := range strings.Split("abcdef", "") {
		callers.Go(func() {
			for _, size := range []int{5000, 100_000, 2_000_000, 1_500_000, 70_000, 2_000_000} {
				call := callWithText(strings.Repeat(letter, size))
				status, echoed, err := postJSON(b.Client, b.Resource, token, strings.NewReader(call), len(call))
				if err != nil || echoed != call {
					t.Errorf("%d bytes of %s came back changed, with status %d: %v", size, letter, status, err)
				}
			}
		})
	}
	callers.Wait()
}

// A log or a template reads a placeholder after the response has begun, when the body's buffer may
// already be reused.
func TestArgumentPlaceholdersWorkAfterALargeBodyIsForwarded(t *testing.T) {
	t.Parallel()
	site := testbed.Site("", publicToolPolicy)
	call := testbed.Request{Body: callWithText(strings.Repeat("x", 100_000))}

	b := testbed.New(t).Start(beforeProxy(site, "log\nlog_append env {http.mcp_auth.arguments.env}"))
	b.Want(t, 200, call)
	b.WantLog("handled request", `"env":"prod"`)

	// Here the placeholder appears only in the upstream's response, and nowhere in the config.
	b.Upstream.SetHandler(testbed.RespondJSON(`{{placeholder "http.mcp_auth.arguments.env"}}`))
	b.Reload(beforeProxy(site, "templates {\nmime application/json\n}"))
	got := b.Want(t, 200, call)
	assert.Equal(t, "the template", got.Body, "prod")
}
