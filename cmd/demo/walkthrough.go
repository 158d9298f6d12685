package main

import (
	"context"
	"fmt"
	"net/http"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loginclient"
)

const walkthroughTimeout = time.Minute

// step is one of a walk's. They run in order, and each builds on those before it.
type step struct {
	title string
	run   func(*walkthrough, context.Context) error
}

var issuerSteps = []step{
	{"Public tool: the client connects and calls it with no login", (*walkthrough).callPublicTool},
	{"401: any other tool needs a token", (*walkthrough).callWithoutToken},
	{"Metadata: the challenge leads to the issuer", (*walkthrough).fetchResourceMetadata},
	{"Login: the client meets that 401, registers, and asks the user", (*walkthrough).logInAtIssuer},
	{"Tool call: the server learns who called, and never sees the token", (*walkthrough).callAsIssuerUser},
	{"Wrong audience: the same issuer's token for another server is refused", (*walkthrough).callWithWrongAudience},
	{"Missing scope: the refusal says what to ask for", (*walkthrough).callWithMissingScope},
	{"Step-up: the client meets that 403, and asks the user for more", (*walkthrough).stepUpAndCall},
	{"Denied tool: it is not listed, and no scope unlocks it", (*walkthrough).callDeniedTool},
}

// walkthrough is what the steps share.
type walkthrough struct {
	*stack
	transcript *transcript
	httpClient *http.Client

	client      *mcpClient // set by publicTool or providerLogin
	metadataURL string     // set by noToken or noTokenYet

	oauthClient *loginclient.Client // set by readerLogin,
	tokens      *loginclient.Reply  // with its latest tokens
}

// runWalkthrough prints each step with its exchanges, and stops at one that goes wrong.
func runWalkthrough(ctx context.Context, s *stack, out printer) error {
	ctx, cancel := context.WithTimeout(ctx, walkthroughTimeout)
	defer cancel()
	log := &transcript{}
	w := &walkthrough{stack: s, transcript: log, httpClient: &http.Client{Transport: log}}
	defer w.close()

	for n, step := range s.steps {
		out.line("%d. %s", n+1, step.title)
		err := step.run(w, ctx)
		for _, entry := range log.takeEntries() {
			out.indented(entry)
		}
		out.line("")
		if err != nil {
			return fmt.Errorf("step %d went wrong: %w", n+1, err)
		}
	}
	return nil
}

func (w *walkthrough) close() {
	if w.client != nil {
		_ = w.client.session.Close() // the walk's verdict is already in
	}
	w.transcript.transport.CloseIdleConnections()
}
