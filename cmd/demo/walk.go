package main

import (
	"context"
	"fmt"
	"net/http"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/loginclient"
)

const walkTimeout = time.Minute

// step is one of a walk's. They run in order, and each builds on those before it.
type step struct {
	title string
	run   func(*walk, context.Context) error
}

var steps = []step{
	{"Public tool: the client connects and calls it with no login", (*walk).publicTool},
	{"401: any other tool needs a token", (*walk).noToken},
	{"Metadata: the challenge leads to the issuer", (*walk).metadata},
	{"Login: the client meets that 401, registers, and asks the user", (*walk).login},
	{"Tool call: the server learns who called, and never sees the token", (*walk).toolCall},
	{"Wrong audience: the same issuer's token for another server is refused", (*walk).wrongAudience},
	{"Missing scope: the refusal says what to ask for", (*walk).missingScope},
	{"Step-up: the client meets that 403, and asks the user for more", (*walk).stepUp},
	{"Denied tool: it is not listed, and no scope unlocks it", (*walk).deniedTool},
}

// walk is what the steps share.
type walk struct {
	*stack
	log  *transcript
	http *http.Client

	client      *client // set by publicTool or providerLogin
	metadataURL string  // set by noToken or noTokenYet

	plain  *loginclient.Client // set by readerLogin,
	tokens *loginclient.Reply  // with its latest tokens
}

// runWalk prints each step with its exchanges, and stops at one that goes wrong.
func runWalk(ctx context.Context, s *stack, out printer) error {
	ctx, cancel := context.WithTimeout(ctx, walkTimeout)
	defer cancel()
	log := &transcript{}
	w := &walk{stack: s, log: log, http: &http.Client{Transport: log}}
	defer w.close()

	for n, step := range s.steps {
		out.line("%d. %s", n+1, step.title)
		err := step.run(w, ctx)
		for _, entry := range log.take() {
			out.indented(entry)
		}
		out.line("")
		if err != nil {
			return fmt.Errorf("step %d went wrong: %w", n+1, err)
		}
	}
	return nil
}

func (w *walk) close() {
	if w.client != nil {
		_ = w.client.session.Close() // the walk's verdict is already in
	}
	w.log.transport.CloseIdleConnections()
}
