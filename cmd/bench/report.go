package main

import (
	"fmt"
	"os"
	"strings"
	"text/tabwriter"
)

// targetRow is a line of the table of targets.
type targetRow struct {
	label    string
	measured series
	target   target
}

func (b *bench) recordTarget(work string, measured series, t target) {
	b.targetRows = append(b.targetRows, targetRow{work, measured, t})
}

// recordIfPeerWins notes the peer if it beats the plugin.
func (b *bench) recordIfPeerWins(peer, plugin *benchCase) {
	if ratios := peer.ratioTo(plugin, rateOf); ratios.median() > 1 {
		b.peerWins = append(b.peerWins, fmt.Sprintf("%s serves %s times the requests of %s", peer.name, ratios, plugin.name))
	}
}

func (b *bench) printTargets() {
	fmt.Println("\n== targets")
	lines := [][]string{{"work", "measured", "target", "verdict"}}
	for _, r := range b.targetRows {
		lines = append(lines, []string{r.label, r.measured.String(), r.target.String(), r.target.evaluate(r.measured)})
	}
	printTable(lines)
	fmt.Println(`"Within noise": the target lies in the 95% confidence interval of the median.`)
	if len(b.peerWins) > 0 {
		fmt.Printf("\nWhere a peer wins:\n  %s\n", strings.Join(b.peerWins, "\n  "))
	} else if b.includesGroup("repeat") {
		fmt.Println("\nNo peer that ran beat the plugin.")
	}
}

// printProxies compares each with the first.
func printProxies(all ...*benchCase) {
	lines := [][]string{{"proxy", "requests/s", "of the first", "proxy CPU µs/request", "of the first"}}
	for _, c := range all {
		lines = append(lines, []string{c.name, c.series(rateOf).String(), c.ratioTo(all[0], rateOf).String(), c.series(cpuOf).String(), c.ratioTo(all[0], cpuOf).String()})
	}
	printTable(lines)
}

func printInProcess(all ...*benchCase) {
	lines := [][]string{{"in-process", "µs", "allocations", "bytes allocated"}}
	for _, c := range all {
		lines = append(lines, []string{c.name, c.series(timeOf).String(), formatNumber(c.series(allocationsOf).median()), formatNumber(c.series(bytesOf).median())})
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
