//go:build interop

package interop

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"regexp"
	"strconv"
	"testing"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
)

const requestsPerPolicy = 500

// differentialPolicy is a policy, with an independent statement of what it permits.
type differentialPolicy struct {
	rules string

	// permits reports whether a server's handler may open a target under the rules.
	permits func(target string) bool
}

var (
	deniedTargets  = regexp.MustCompile(`^(debug_|internal_|file:///secret/|https://docs\.example\.com/private/|db://main/salaries$)`)
	allowedTargets = regexp.MustCompile(`^(whoami$|greeting$|file:///pub/|https://docs\.example\.com/public/|db://main/users$)`)
)

var differentialPolicies = map[string]differentialPolicy{
	"denylist": {
		rules: `tool debug_* deny
			prompt internal_* deny
			resource file:///secret/* deny
			resource https://docs.example.com/private/* deny
			resource db://main/salaries deny`,
		permits: func(target string) bool { return !deniedTargets.MatchString(target) },
	},
	"allowlist": {
		rules: `default deny
			tool whoami allow
			prompt greeting allow
			resource file:///pub/* allow
			resource https://docs.example.com/public/* allow
			resource db://main/users allow`,
		permits: allowedTargets.MatchString,
	},
}

// handlerCall is a TypeScript server's record that it ran the handler of a tool, prompt or resource.
type handlerCall struct {
	Method string

	// Name is the name or the URI that the SDK gave the handler.
	Name string

	// Target is what a real handler would open for that name.
	Target string
}

// evaluatedCall is the method, and the name or URI, on which the plugin evaluated its policy.
type evaluatedCall struct {
	Method string
	Name   string
}

// A policy protects a server only if the plugin and the server parse each request alike. This test
// sends requests that two parsers might disagree on, and compares the access log with what the
// server's handlers got. The environment variable INTEROP_SEED picks other requests.
func TestInteropTypeScriptServersRunExactlyWhatThePolicyEvaluated(t *testing.T) {
	t.Parallel()
	seed, _ := strconv.ParseUint(os.Getenv("INTEROP_SEED"), 10, 64)
	for stream, tc := range []struct {
		server  string
		version string
		policy  string
	}{
		{sdkTypeScript1, protocol2025, "denylist"},
		{sdkTypeScript1, protocol2025, "allowlist"},
		{sdkTypeScript2, protocol2025, "denylist"},
		{sdkTypeScript2, protocol2026, "denylist"},
		{sdkTypeScript2, protocol2026, "allowlist"},
	} {
		t.Run(fmt.Sprintf("server=%s,%s,%s", tc.server, tc.version, tc.policy), func(t *testing.T) {
			t.Parallel()
			run := startDifferentialRun(t, tc.server, differentialPolicies[tc.policy], seed)
			generator := newRequestGenerator(seed, uint64(stream))

			served, prevented := run.sendRequests(generator, tc.version)
			normalized := run.wantServedAsEvaluated(served)

			t.Logf("of %d requests, %d were served, %d of them under a normalized URI; %d forbidden calls were prevented",
				requestsPerPolicy, len(served), normalized, prevented)
			tooFewServed := len(served) < requestsPerPolicy/25
			tooFewPrevented := prevented < requestsPerPolicy/10
			tooFewNormalized := tc.policy == "denylist" && normalized < requestsPerPolicy/10
			if tooFewServed || tooFewPrevented || tooFewNormalized {
				t.Error("too few requests of some kind for the test to mean much")
			}
		})
	}
}

// differentialRun is a TypeScript server behind a Caddy that has one policy and an access log.
type differentialRun struct {
	t      *testing.T
	bed    *testbed.Bed
	server *script
	policy differentialPolicy

	// seed is named in each failure, so that the failure can be reproduced.
	seed uint64
}

// startDifferentialRun starts a TypeScript SDK's server, and a Caddy with policy in front of it.
func startDifferentialRun(t *testing.T, sdk string, policy differentialPolicy, seed uint64) differentialRun {
	t.Helper()
	b := testbed.New(t)
	server := startTypeScriptServer(b, sdk)
	b.Start(`:$PORT {
		log
		mcp_auth {
			resource $RESOURCE
			issuer $ISSUER
			policy {
				` + policy.rules + `
			}
		}
		$PROXY
	}`)
	return differentialRun{t: t, bed: b, server: server, policy: policy, seed: seed}
}

// sendRequests sends requestsPerPolicy numbered requests through Caddy. It fails the test if the
// server runs a handler for a forbidden target, or for a request that was refused.
//
// served has the handler call of each request that was not a batch, by the request's number.
// prevented counts the refused requests that reach a forbidden target when they are sent straight
// to the server, which shows that the requests are worth refusing.
func (r differentialRun) sendRequests(generator *requestGenerator, version string) (served map[int]handlerCall, prevented int) {
	withoutCaddy := *r.bed
	withoutCaddy.Origin = "http://" + r.bed.Upstream.Address
	token := r.bed.Token(nil)

	served = map[int]handlerCall{}
	for number := range requestsPerPolicy {
		request, isBatch := generator.request(version)
		request.Path = "/mcp?n=" + strconv.Itoa(number)
		request.Token = token

		calls, status := r.sendAndTakeCalls(r.bed, request)
		for _, call := range calls {
			if !r.policy.permits(call.Target) {
				r.t.Errorf("seed %d: the server opened %q for %s", r.seed, call.Target, request.Body)
			}
			if !isBatch { // The access log names only one message of a batch.
				served[number] = call
			}
		}
		if status == http.StatusOK {
			continue
		}

		if len(calls) > 0 {
			r.t.Errorf("seed %d: the server ran a handler for a request that got %d: %s", r.seed, status, request.Body)
		}
		directCalls, _ := r.sendAndTakeCalls(&withoutCaddy, request)
		if len(directCalls) > 0 && !r.policy.permits(directCalls[0].Target) {
			prevented++
		}
	}
	return served, prevented
}

// sendAndTakeCalls sends a request to the origin of b. It returns the handler calls that the server
// made for the request, and the response's status.
func (r differentialRun) sendAndTakeCalls(b *testbed.Bed, request testbed.Request) ([]handlerCall, int) {
	r.t.Helper()
	response := b.Do(request)
	if response.Status == 0 {
		r.t.Fatalf("%s: %s", request.Body, response.Body)
	}
	return sendCommand[[]handlerCall](r.server, "takeHandlerCalls", nil), response.Status
}

// wantServedAsEvaluated checks that each handler got the method and the name that the plugin
// evaluated. A URI is compared as the SDK parses it. The result is the number of URIs that the SDK
// changed in parsing.
func (r differentialRun) wantServedAsEvaluated(served map[int]handlerCall) (normalized int) {
	evaluatedCalls := r.readEvaluatedCalls()
	for number, call := range served {
		evaluated := evaluatedCalls[number]
		wantName := evaluated.Name
		if evaluated.Method == "resources/read" {
			wantName = sendCommand[string](r.server, "parsedUri", evaluated.Name)
		}
		if wantName != evaluated.Name {
			normalized++
		}

		if call.Method != evaluated.Method || call.Name != wantName {
			r.t.Errorf("seed %d, request %d: the plugin evaluated %s %q, but the server ran %s %q",
				r.seed, number, evaluated.Method, evaluated.Name, call.Method, call.Name)
		}
	}
	return normalized
}

// readEvaluatedCalls waits until the access log has every request. It returns what the plugin
// evaluated for each, by the request's number.
func (r differentialRun) readEvaluatedCalls() map[int]evaluatedCall {
	r.t.Helper()
	testbed.Eventually(r.t, "every request in the access log", func() bool {
		completeLines := r.bed.LogLines("handled request", "}\n")
		return len(completeLines) >= requestsPerPolicy
	})

	calls := map[int]evaluatedCall{}
	for _, line := range r.bed.LogLines("handled request") {
		var entry struct {
			Request   struct{ URI string }
			Evaluated evaluatedCall `json:"mcp_auth"`
		}
		if err := json.Unmarshal([]byte(line), &entry); err != nil {
			r.t.Fatalf("%v: %s", err, line)
		}
		var number int
		testbed.Must(fmt.Sscanf(entry.Request.URI, "/mcp?n=%d", &number))
		calls[number] = entry.Evaluated
	}
	return calls
}
