// Command bench measures mcp_auth against its targets, beside plain
// reverse_proxy, the Go SDK's middleware and HAProxy. All traffic stays on
// loopback. It fails on a wrong answer, never on a missed target.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/caddyserver/caddy/v2"
	_ "github.com/caddyserver/caddy/v2/modules/standard"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/dev/caddyproc"
)

type options struct {
	rounds, connections, tokens, streams, tricklers int
	turnLength                                      time.Duration
	groups, profileDir                              string
	noHAProxy                                       bool
}

// A group is a set of rows that are measured together.
type group struct {
	name string
	run  func(*bench, context.Context) error
}

var groups = []group{
	{"repeat", (*bench).measureRepeatedToken},
	{"policy", (*bench).measurePolicyAndSession},
	{"paths", (*bench).measureOtherPaths},
	{"odd", (*bench).measureCostlyPaths},
	{"sizes", (*bench).measureRealSizes},
	{"tokens", (*bench).measureManyTokens},
	{"handler", (*bench).measureHandlerAlone},
	{"login", (*bench).measureLoginTokens},
	{"scale", (*bench).measureScaling},
	{"streams", (*bench).measureIdleStreams},
	{"slow", (*bench).measureSlowCallers},
}

func main() {
	caddyproc.RunIfChild()
	opts, err := parseFlags()
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(2)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // so that a second Ctrl-C ends the process at once
	if err := run(ctx, opts); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func parseFlags() (o options, err error) {
	var names []string
	for _, g := range groups {
		names = append(names, g.name)
	}
	flag.IntVar(&o.rounds, "rounds", 36, "rounds, in each of which every contender has one turn")
	flag.DurationVar(&o.turnLength, "time", 200*time.Millisecond, "length of a turn; a quarter of it for rows that run in-process")
	flag.StringVar(&o.groups, "groups", strings.Join(names, ","), "groups of rows to run")
	flag.IntVar(&o.connections, "connections", 16, "connections to each proxy, with one request in flight on each")
	flag.IntVar(&o.tokens, "tokens", 10000, "live tokens in the group tokens")
	flag.IntVar(&o.streams, "streams", 1000, "idle streams in the group streams")
	flag.IntVar(&o.tricklers, "tricklers", 2000, "connections that trickle a body in the group slow")
	flag.StringVar(&o.profileDir, "profile", "", "save CPU profiles in this `directory`, from extra turns that don't count")
	flag.BoolVar(&o.noHAProxy, "no-haproxy", false, "leave HAProxy out")
	quick := flag.Bool("quick", false, "a smoke run, whose figures mean little; other flags still hold")
	flag.Parse()
	if *quick {
		o.rounds, o.turnLength, o.tokens, o.streams, o.tricklers = 2, 40*time.Millisecond, 200, 100, 100
		flag.Parse() // again, so that explicit flags win
	}

	if flag.NArg() > 0 {
		return o, fmt.Errorf("unexpected argument %q", flag.Arg(0))
	}
	if min(o.rounds, o.connections, o.tokens, o.streams, o.tricklers) < 1 || o.turnLength <= 0 {
		return o, errors.New("-rounds, -time, -connections, -tokens, -streams and -tricklers must be above zero")
	}
	for name := range strings.SplitSeq(o.groups, ",") {
		if !slices.Contains(names, name) {
			return o, fmt.Errorf("there is no group %q; choose from %s", name, strings.Join(names, ","))
		}
	}
	return o, nil
}

func (o options) includesGroup(group string) bool {
	return slices.Contains(strings.Split(o.groups, ","), group)
}

func run(ctx context.Context, opts options) error {
	_, caddyVersion := caddy.Version()
	caddyVersion, _, _ = strings.Cut(caddyVersion, " ")
	software := fmt.Sprintf("%s, Caddy %s", runtime.Version(), caddyVersion)
	if opts.includesGroup("repeat") && !opts.noHAProxy {
		about, err := exec.CommandContext(ctx, "haproxy", "-v").Output()
		if err != nil {
			return fmt.Errorf("%w; install HAProxy 2.5 or later (Debian puts it in /usr/sbin), or pass -no-haproxy", err)
		}
		version, _, _ := strings.Cut(string(about), " - ")
		software += ", " + version
	}
	fmt.Printf("Hardware: %s, %d CPUs, %s/%s\nSoftware: %s\n", cpuModel(), runtime.NumCPU(), runtime.GOOS, runtime.GOARCH, software)
	fmt.Printf("Method: %d rounds of %s turns, %d connections; the load and the upstream share the CPUs with the proxy.\n", opts.rounds, opts.turnLength, opts.connections)
	fmt.Println("Figures are medians over the rounds, with quartiles in brackets. Ratios are taken within each round.")

	b, err := newBench(opts)
	if err != nil {
		return err
	}
	defer b.close()
	for _, g := range groups {
		if !opts.includesGroup(g.name) {
			continue
		}
		fmt.Printf("\n== %s\n", g.name)
		if err := g.run(b, ctx); err != nil {
			return fmt.Errorf("%s: %w", g.name, err)
		}
		b.endGroup()
	}
	b.printTargets()
	return nil
}
