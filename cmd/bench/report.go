package main

import (
	"fmt"
	"os"
	"strings"
	"text/tabwriter"
)

// targetRow is a row of the final table, which compares a measurement with its target.
type targetRow struct {
	label    string
	measured series
	target   target
}

// recordTarget adds a measurement and its target to the table that printTargets prints.
func (b *bench) recordTarget(label string, measured series, want target) {
	b.targetRows = append(b.targetRows, targetRow{label: label, measured: measured, target: want})
}

// recordIfPeerWins adds a line to the final report if peer, an alternative to mcp_auth, has a
// higher median throughput than plugin.
func (b *bench) recordIfPeerWins(peer, plugin *benchCase) {
	if ratios := peer.ratioTo(plugin, rateOf); ratios.median() > 1 {
		b.peerWins = append(b.peerWins, fmt.Sprintf("%s serves %s times the requests of %s", peer.name, ratios, plugin.name))
	}
}

// printTargets prints the final report: whether each recorded target was met, and where an
// alternative was faster than mcp_auth.
func (b *bench) printTargets() {
	fmt.Println("\n== targets")
	table := [][]string{{"work", "measured", "target", "result"}}
	for _, row := range b.targetRows {
		table = append(table, []string{row.label, row.measured.String(), row.target.String(), row.target.evaluate(row.measured)})
	}
	printTable(table)
	fmt.Println(`"Within noise": the target lies in the 95% confidence interval of the median.`)

	if len(b.peerWins) > 0 {
		fmt.Printf("\nWhere an alternative is faster than the plugin:\n  %s\n", strings.Join(b.peerWins, "\n  "))
	} else if b.includesGroup("repeat") {
		fmt.Println("\nNo alternative that was measured is faster than the plugin.")
	}
}

// printProxies prints the throughput and the CPU time of each proxy case, both as measured and as a
// multiple of the first case's.
func printProxies(cases ...*benchCase) {
	table := [][]string{{"proxy", "requests/s", "of the first", "proxy CPU µs/request", "of the first"}}
	for _, c := range cases {
		table = append(table, []string{
			c.name,
			c.series(rateOf).String(),
			c.ratioTo(cases[0], rateOf).String(),
			c.series(cpuOf).String(),
			c.ratioTo(cases[0], cpuOf).String(),
		})
	}
	printTable(table)
}

// printInProcess prints the time and the allocations of one job, for each in-process case.
func printInProcess(cases ...*benchCase) {
	table := [][]string{{"in-process", "µs", "allocations", "bytes allocated"}}
	for _, c := range cases {
		table = append(table, []string{
			c.name,
			c.series(timeOf).String(),
			formatNumber(c.series(allocationsOf).median()),
			formatNumber(c.series(bytesOf).median()),
		})
	}
	printTable(table)
}

// printTable prints rows of cells in aligned columns, and then an empty line. It ignores write
// errors, because there is nowhere to report a failure of standard output.
func printTable(rows [][]string) {
	w := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		_, _ = fmt.Fprintln(w, strings.Join(row, "\t"))
	}
	_ = w.Flush()
	fmt.Println()
}
