package main

import (
	"fmt"
	"os"
	"strings"
	"text/tabwriter"
)

// row is a line of the table of targets.
type row struct {
	work     string
	measured series
	target   target
}

func (b *bench) record(work string, measured series, t target) {
	b.rows = append(b.rows, row{work, measured, t})
}

// comparePeer notes the peer if it beats the plugin.
func (b *bench) comparePeer(peer, plugin *contender) {
	if ratios := peer.over(plugin, rateOf); ratios.median() > 1 {
		b.peers = append(b.peers, fmt.Sprintf("%s serves %s times the requests of %s", peer.name, ratios, plugin.name))
	}
}

func (b *bench) printTargets() {
	fmt.Println("\n== targets")
	lines := [][]string{{"work", "measured", "target", "verdict"}}
	for _, r := range b.rows {
		lines = append(lines, []string{r.work, r.measured.String(), r.target.String(), r.target.verdict(r.measured)})
	}
	printTable(lines)
	fmt.Println(`"Within noise": the target lies in the 95% confidence interval of the median.`)
	if len(b.peers) > 0 {
		fmt.Printf("\nWhere a peer wins:\n  %s\n", strings.Join(b.peers, "\n  "))
	} else if b.wants("repeat") {
		fmt.Println("\nNo peer that ran beat the plugin.")
	}
}

// printProxies compares each with the first.
func printProxies(all ...*contender) {
	lines := [][]string{{"proxy", "requests/s", "of the first", "proxy CPU µs/request", "of the first"}}
	for _, c := range all {
		lines = append(lines, []string{c.name, c.series(rateOf).String(), c.over(all[0], rateOf).String(), c.series(cpuOf).String(), c.over(all[0], cpuOf).String()})
	}
	printTable(lines)
}

func printInProcess(all ...*contender) {
	lines := [][]string{{"in-process", "µs", "allocations", "bytes allocated"}}
	for _, c := range all {
		lines = append(lines, []string{c.name, c.series(timeOf).String(), figure(c.series(allocationsOf).median()), figure(c.series(bytesOf).median())})
	}
	printTable(lines)
}

func printTable(lines [][]string) {
	// There is nowhere to report a failure of standard output.
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	for _, line := range lines {
		_, _ = fmt.Fprintln(table, strings.Join(line, "\t"))
	}
	_ = table.Flush()
	fmt.Println()
}
