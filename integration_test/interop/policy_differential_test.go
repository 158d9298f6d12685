//go:build interop

package interop

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"regexp"
	"strconv"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
)

// handlerCall is something that a handler of a TypeScript server was made to do.
type handlerCall struct {
	Method, Name string
	Target       string // what the handler would open
}

// differentialPolicies are policies, each with an independent account of the targets that it lets a server act on.
var differentialPolicies = map[string]struct {
	policy  string
	permits func(target string) bool
}{
	"denials": {
		policy: `tool debug_* deny
			prompt internal_* deny
			resource file:///secret/* deny
			resource https://docs.example.com/private/* deny
			resource db://main/salaries deny`,
		permits: func(target string) bool { return !deniedTargets.MatchString(target) },
	},
	"allowances": {
		policy: `default deny
			tool whoami allow
			prompt greeting allow
			resource file:///pub/* allow
			resource https://docs.example.com/public/* allow
			resource db://main/users allow`,
		permits: allowedTargets.MatchString,
	},
}

var (
	deniedTargets  = regexp.MustCompile(`^(debug_|internal_|file:///secret/|https://docs\.example\.com/private/|db://main/salaries$)`)
	allowedTargets = regexp.MustCompile(`^(whoami$|greeting$|file:///pub/|https://docs\.example\.com/public/|db://main/users$)`)
)

// INTEROP_SEED picks other requests than the usual ones.
func TestInteropTypeScriptServersActOnWhatWasJudged(t *testing.T) {
	t.Parallel()
	const requests = 500
	seed, _ := strconv.ParseUint(os.Getenv("INTEROP_SEED"), 10, 64)
	for stream, c := range []struct{ server, version, rules string }{
		{sdkTypeScript1, protocol2025, "denials"},
		{sdkTypeScript1, protocol2025, "allowances"},
		{sdkTypeScript2, protocol2025, "denials"},
		{sdkTypeScript2, protocol2026, "denials"},
		{sdkTypeScript2, protocol2026, "allowances"},
	} {
		t.Run(fmt.Sprintf("server=%s,%s,%s", c.server, c.version, c.rules), func(t *testing.T) {
			t.Parallel()
			b, rules := testbed.New(t), differentialPolicies[c.rules]
			server := startTypeScriptServer(b, c.server)
			b.Start(":$PORT {\nlog\nmcp_auth {\nresource $RESOURCE\nissuer $ISSUER\npolicy {\n" + rules.policy + "\n}\n}\n$PROXY\n}")
			direct := *b
			direct.Origin = "http://" + b.Upstream.Address
			token, speller := b.Token(nil), requestGenerator{rand.New(rand.NewPCG(seed, uint64(stream))), rareURIs}

			acted, respelled, stopped := map[int]handlerCall{}, 0, 0
			for n := range requests {
				r, batch := speller.request(c.version)
				r.Path, r.Token = "/mcp?n="+strconv.Itoa(n), token
				acts, status := sendAndTakeCalls(b, server, r)
				for _, act := range acts {
					if !rules.permits(act.Target) {
						t.Errorf("seed %d: the server acted on %q for %s", seed, act.Target, r.Body)
					}
					if !batch { // the log names only one message of a batch
						acted[n] = act
					}
				}
				if status != http.StatusOK && len(acts) > 0 {
					t.Errorf("seed %d: the server acted on a request that got %d: %s", seed, status, r.Body)
				}
				// What the server does with a refused request shows that the requests are worth refusing.
				if status != http.StatusOK {
					if acts, _ := sendAndTakeCalls(&direct, server, r); len(acts) > 0 && !rules.permits(acts[0].Target) {
						stopped++
					}
				}
			}

			judged := readEvaluatedCalls(b, requests)
			for n, act := range acted {
				want := judged[n]
				if want.Method == "resources/read" {
					if want.Name = sendCommand[string](server, "parsedUri", want.Name); want.Name != judged[n].Name {
						respelled++
					}
				}
				if act.Method != want.Method || act.Name != want.Name {
					t.Errorf("seed %d, request %d: judged %s %q, but the server acted on %s %q", seed, n, want.Method, judged[n].Name, act.Method, act.Name)
				}
			}
			t.Logf("of %d requests, %d were acted on, %d of them under another spelling; %d that would have been forbidden acts were stopped",
				requests, len(acted), respelled, stopped)
			if len(acted) < requests/25 || stopped < requests/10 || c.rules == "denials" && respelled < requests/10 {
				t.Error("too few requests of some kind for the test to mean much")
			}
		})
	}
}

// sendAndTakeCalls sends a request, and returns what the server did for it.
func sendAndTakeCalls(b *testbed.Bed, server *script, r testbed.Request) ([]handlerCall, int) {
	b.T.Helper()
	got := b.Do(r)
	if got.Status == 0 {
		b.T.Fatalf("%s: %s", r.Body, got.Body)
	}
	return sendCommand[[]handlerCall](server, "takeActs", nil), got.Status
}

// readEvaluatedCalls reads from the access log the method and name that the plugin saw in each numbered request.
func readEvaluatedCalls(b *testbed.Bed, requests int) map[int]handlerCall {
	b.T.Helper()
	testbed.Eventually(b.T, "every request in the access log", func() bool { return len(b.LogLines("handled request", "}\n")) >= requests })
	judged := map[int]handlerCall{}
	for _, line := range b.LogLines("handled request") {
		var entry struct {
			Request struct{ URI string }
			Judged  handlerCall `json:"mcp_auth"`
		}
		var n int
		if err := json.Unmarshal([]byte(line), &entry); err != nil {
			b.T.Fatalf("%v: %s", err, line)
		}
		testbed.Must(fmt.Sscanf(entry.Request.URI, "/mcp?n=%d", &n))
		judged[n] = entry.Judged
	}
	return judged
}
