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

func callWithText(text string) string {
	return testbed.RPC("tools/call", `{"name":"open","arguments":{"env":"prod","text":"`+text+`"}}`)
}

func postJSON(client *http.Client, url, token string, body io.Reader, length int) (int, string, error) {
	r := testbed.Must(http.NewRequest(http.MethodPost, url, body))
	r.ContentLength = int64(length)
	r.Header.Set("Content-Type", "application/json")
	if token != "" {
		r.Header.Set("Authorization", "Bearer "+token)
	}
	resp, err := client.Do(r)
	if err != nil {
		return 0, "", err
	}
	defer func() { _ = resp.Body.Close() }()
	answer, err := io.ReadAll(resp.Body)
	return resp.StatusCode, string(answer), err
}

func TestSlowBodiesAreCappedWhileOtherRequestsAreServed(t *testing.T) {
	t.Parallel()
	// Each takes 1 MiB of the 64 for callers without a token.
	const tricklers, fit, sent = 80, 64, 600 << 10
	for _, version := range []string{"HTTP/1.1", "HTTP/2"} {
		t.Run(version, func(t *testing.T) {
			b := testbed.New(t)
			b.GlobalOptions = "servers {\nprotocols h1 h2c\n}"
			b.Start(testbed.Site("", "policy {\ntool open public\n}"))
			protocols := new(http.Protocols)
			protocols.SetHTTP1(version == "HTTP/1.1")
			protocols.SetUnencryptedHTTP2(version == "HTTP/2")
			client := &http.Client{Transport: &http.Transport{Protocols: protocols}, Timeout: 4 * testbed.Timeout}
			large := callWithText(strings.Repeat("x", 1_000_000))

			// trickle sends the start of a call, and then nothing until finish.
			trickle := func(token string, answers chan<- string) (finish func()) {
				body, feed := io.Pipe()
				t.Cleanup(func() { _ = feed.Close() })
				go func() {
					status, answer, err := postJSON(client, b.Resource, token, body, len(large))
					answers <- fmt.Sprint(status, answer, err)
				}()
				testbed.Must(io.WriteString(feed, large[:sent]))
				return func() {
					testbed.Must(io.WriteString(feed, large[sent:]))
					_ = feed.Close()
				}
			}
			ofUser, ofOthers := make(chan string, 1), make(chan string, tricklers)
			finish := trickle(b.Token(nil), ofUser)
			for range tricklers {
				trickle("", ofOthers)
			}
			testbed.Eventually(t, "the refusals", func() bool { return len(ofOthers) >= tricklers-fit })
			assert.Equal(t, "refusals", len(ofOthers), tricklers-fit)
			for range tricklers - fit {
				assert.Contains(t, "the answer", <-ofOthers, "503{", "temporarily_unavailable", "too slow")
			}
			b.WantLog(`"level":"warn"`, `"reason":"too_many_bodies"`)

			for _, token := range []string{"", b.Token(nil)} {
				for _, call := range []string{testbed.ToolCall("open"), large} {
					status, _, err := postJSON(client, b.Resource, token, strings.NewReader(call), len(call))
					assert.Equal(t, "a good call", fmt.Sprint(status, err, b.Upstream.LastRequest().Body == call), "200 <nil> true")
				}
			}
			finish()
			assert.Contains(t, "the oldest body, which has a token", <-ofUser, "200{")
		})
	}
}

func TestBodiesStayIntactWhenTheUpstreamRespondsBeforeReadingThem(t *testing.T) {
	t.Parallel()
	echo := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		control := http.NewResponseController(w)
		testbed.Must(0, control.EnableFullDuplex())
		_ = control.Flush()
		body, _ := io.ReadAll(r.Body) // the caller sees what is missing
		_, _ = w.Write(body)
	}))
	defer echo.Close()
	b := testbed.New(t)
	b.Upstream.Address = echo.Listener.Addr().String()
	b.Start(testbed.Site("", "policy {\ntool open public\n}"))
	token := b.Token(nil)
	var callers sync.WaitGroup
	for _, letter := range strings.Split("abcdef", "") {
		callers.Go(func() {
			for _, size := range []int{5000, 100_000, 2_000_000, 1_500_000, 70_000, 2_000_000} {
				call := callWithText(strings.Repeat(letter, size))
				if status, answer, err := postJSON(b.Client, b.Resource, token, strings.NewReader(call), len(call)); err != nil || answer != call {
					t.Errorf("%d bytes of %s came back changed, with status %d: %v", size, letter, status, err)
				}
			}
		})
	}
	callers.Wait()
}

func TestArgumentPlaceholdersWorkAfterALargeBodyIsForwarded(t *testing.T) {
	t.Parallel()
	const policy = "policy {\ntool open public\n}"
	call := testbed.Request{Body: callWithText(strings.Repeat("x", 100_000))}

	b := testbed.New(t).Start(strings.Replace(testbed.Site("", policy), "$PROXY", "log\nlog_append env {http.mcp_auth.arguments.env}\n$PROXY", 1))
	b.Want(t, 200, call)
	b.WantLog("handled request", `"env":"prod"`)

	// This config does not name the placeholder.
	b.Upstream.SetHandler(testbed.RespondJSON(`{{placeholder "http.mcp_auth.arguments.env"}}`))
	b.Reload(strings.Replace(testbed.Site("", policy), "$PROXY", "templates {\nmime application/json\n}\n$PROXY", 1))
	assert.Equal(t, "the template", b.Want(t, 200, call).Body, "prod")
}
