package report

import (
	"fmt"
	"io"
	"slices"
	"strings"

	"flubber/internal/operator/columns"
)

const (
	left, right = columns.Left, columns.Right

	nameCells = 32
	maxLines  = 100 // VMs
	missMark  = "!"
)

// WriteText prints the runs side by side. It leaves their warnings to the caller.
func WriteText(w io.Writer, runs []*Run) error {
	var lines []string
	for _, run := range runs {
		lines = append(lines, run.Name+": "+run.summary())
	}
	lines = append(lines, "", fmt.Sprintf("Seek distance (near is up to 5e7 sectors, or %s)", nearLimit))
	lines = append(lines, seekTable(runs)...)
	if vms := compare(runs); len(vms) > 0 {
		unlisted := max(0, len(vms)-maxLines)
		vms = vms[:len(vms)-unlisted]
		lines = append(lines, "", "Throughput")
		lines = append(lines, vmTable(runs, vms, throughputCells, "REQUESTS", "IOPS", "TARGET", "BANDWIDTH", "TARGET")...)
		lines = append(lines, "", "Latency (the mean is queue wait plus device time)")
		lines = append(lines, vmTable(runs, vms, latencyCells, "MEAN", "TARGET", "P50", "P99", "TARGET", "MAX", "QUEUE", "DEVICE")...)
		if unlisted > 0 {
			lines = append(lines, "", fmt.Sprintf("%d more VMs or processes are listed by --json", unlisted))
		}
		if note := untimedNote(runs); note != "" {
			lines = append(lines, "", note)
		}
		if vms[0].missed {
			lines = append(lines, "", missMark+" misses its target by more than 5%")
		}
	}
	_, err := io.WriteString(w, strings.Join(lines, "\n")+"\n")
	return err
}

func seekTable(runs []*Run) []string {
	rows := [][]string{{"TRACE", "SEEKS", "ZERO", "NEAR", "ZERO+NEAR", "FAR", "WAITS PAID"}}
	for i, name := range shortNames(runs) {
		f := runs[i].seekFigures()
		rows = append(rows, []string{columns.Squeeze(name, nameCells), f.Seeks, f.Zero, f.Near, f.Within, f.Far, f.WaitsPaid})
	}
	return columns.Lines(rows, 2, left, right, right, right, right, right, right)
}

func vmTable(runs []*Run, vms []*line, cells func(vmFigures) []string, headings ...string) []string {
	rows, names := [][]string{append([]string{"VM", "TRACE"}, headings...)}, shortNames(runs)
	for _, l := range vms {
		for i, vm := range l.vms {
			if vm != nil {
				who := []string{columns.Squeeze(l.label, nameCells), columns.Squeeze(names[i], nameCells)}
				rows = append(rows, append(who, cells(vm.figures())...))
			}
		}
	}
	aligns := append([]columns.Align{left, left}, slices.Repeat([]columns.Align{right}, len(headings))...)
	if len(runs) == 1 {
		aligns = aligns[1:]
		for i := range rows {
			rows[i] = slices.Delete(rows[i], 1, 2)
		}
	}
	return columns.Lines(rows, 2, aligns...)
}

func throughputCells(f vmFigures) []string {
	return slices.Concat([]string{f.Requests}, f.IOPS.cells(), f.Bandwidth.cells())
}

func latencyCells(f vmFigures) []string {
	return slices.Concat(f.Mean.cells(), []string{f.P50}, f.P99.cells(), []string{f.Max, f.QueueWait, f.DeviceTime})
}

func (f figure) cells() []string {
	switch {
	case f.Target == "":
		return []string{f.Actual, nothing}
	case f.Missed:
		return []string{missMark + f.Actual, f.Target}
	default:
		return []string{f.Actual, f.Target}
	}
}

// shortNames returns the runs' names without the directories that all share.
func shortNames(runs []*Run) []string {
	names := make([]string, len(runs))
	for i, run := range runs {
		names[i] = run.Name
	}
	for len(names) > 0 {
		dir, _, found := strings.Cut(names[0], "/")
		if !found || slices.ContainsFunc(names, func(name string) bool { return !strings.HasPrefix(name, dir+"/") }) {
			break
		}
		for i := range names {
			names[i] = names[i][len(dir)+1:]
		}
	}
	return names
}
