package demo

import (
	"fmt"
	"io"
	"strings"
	"time"

	"flubber/blk"
	"flubber/internal/operator/columns"
	"flubber/internal/serve/vhost/frontend"
	"flubber/internal/units"
)

// margin is how far from its target a guest may be over a few seconds.
const margin = 0.05

func introduce(out io.Writer) {
	fmt.Fprintln(out, "Two guests and a backup share one modelled 7200 rpm disk, through a real flubberd.")
	for _, g := range guests {
		fmt.Fprintf(out, "  %-10s  %s, over vhost-user-blk\n", g.name, g.does)
	}
	fmt.Fprintf(out, "  %-10s  copies a third volume, over NBD on the background socket\n", "backup")
}

func progress(out io.Writer, second int, o outcome) {
	fmt.Fprintf(out, "%4d s", second)
	for i, result := range o.guests {
		fmt.Fprintf(out, "  %s %4.0f IOPS %4dms", guests[i].name, result.IOPS(), result.Mean.Milliseconds())
	}
	fmt.Fprintf(out, "  backup %3.0fMB/s\n", o.backup/1e6)
}

func conclude(out io.Writer, outcomes [len(rounds)]outcome) {
	header, backup := []string{"", "target"}, []string{"backup", "what is left"}
	for i, r := range rounds {
		header = append(header, r.name)
		backup = append(backup, units.FormatBandwidth(outcomes[i].backup))
	}
	rows := [][]string{header}
	for i, g := range guests {
		row := []string{g.name, figures(g.slo.IOPS, g.slo.Latency)}
		for _, o := range outcomes {
			row = append(row, figures(o.guests[i].IOPS(), o.guests[i].Mean)+" "+verdict(o.guests[i], g.slo))
		}
		rows = append(rows, row)
	}
	table := columns.Lines(append(rows, backup), 3, make([]columns.Align, len(header))...)
	fmt.Fprintf(out, "\n%s\n\nLatencies are means, and a target counts as met within %s.\n"+
		"The scheduler was told the targets and nothing about the disk.\n", strings.Join(table, "\n"), units.FormatShare(margin))
}

func figures(rate blk.IOPS, latency time.Duration) string {
	return fmt.Sprintf("%.0f IOPS, %dms", rate, latency.Round(time.Millisecond).Milliseconds())
}

func verdict(actual frontend.Result, target blk.SLO) string {
	if actual.IOPS() < target.IOPS*(1-margin) || actual.Mean.Seconds() > target.Latency.Seconds()*(1+margin) {
		return "MISSED"
	}
	return "met"
}
