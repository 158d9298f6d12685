// Command demo shows mcp_auth at work. It starts a real Caddy, a development issuer and a sample
// MCP server, all on loopback, and prints a walkthrough of an MCP client that uses them. It then
// keeps running, so that you can connect a client of your own.
//
// With -login it shows mcp_login, with a mock identity provider in place of the development issuer.
//
// Every step checks its own outcome, so CI runs the demo with -once as an end-to-end test.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"
)

// options are the command's flags, which main describes. A port of 0 means any free port.
type options struct {
	once         bool
	login        bool
	port         int
	issuerPort   int
	upstreamPort int
}

func main() {
	var opts options
	flag.BoolVar(&opts.once, "once", false, "exit after the walkthrough, with status 1 if a step fails")
	flag.BoolVar(&opts.login, "login", false, "show mcp_login, with a mock provider in place of the development issuer")
	flag.IntVar(&opts.port, "port", 8700, "Caddy's port; 0 picks a free one")
	flag.IntVar(&opts.issuerPort, "issuer-port", 8701,
		"the port of the development issuer, or of the mock provider; 0 picks a free one")
	flag.IntVar(&opts.upstreamPort, "upstream-port", 0, "the sample MCP server's port; 0, the default, picks a free one")
	flag.Parse()
	if flag.NArg() > 0 {
		fmt.Fprintf(os.Stderr, "demo: unexpected argument %q\n", flag.Arg(0))
		flag.Usage()
		os.Exit(2)
	}

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	// Stop catching signals after the first, so that a second Ctrl-C ends the process at once.
	context.AfterFunc(ctx, stop)
	if err := run(ctx, opts, os.Stdout); err != nil {
		fmt.Fprintln(os.Stderr, "demo:", err)
		os.Exit(1)
	}
}

// run starts the servers and prints the walkthrough to w. Unless opts.once is set, it then keeps
// serving until ctx is done. It stops the servers before it returns.
func run(ctx context.Context, opts options, w io.Writer) (err error) {
	servers, err := startStack(opts)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, servers.stop()) }()

	out := printer{w: w}
	out.line("Caddy is running with this Caddyfile:\n\n%s", servers.caddyfile)
	if err := runWalkthrough(ctx, servers, out); err != nil {
		if ctx.Err() != nil {
			return errors.New("interrupted before the walkthrough finished")
		}
		return err
	}
	out.line("All steps passed.")
	if opts.once {
		return nil
	}

	out.line("\nPoint your own MCP client (Streamable HTTP) at\n\n    %s\n", servers.resource)
	out.line("It can register itself, and the login needs no password. Ctrl-C stops the demo.")
	if opts.login {
		out.line("Sign in with any name: %s may write notes, %s is refused, and all others may read.", writerUser, outsiderUser)
	}
	<-ctx.Done()
	return nil
}
