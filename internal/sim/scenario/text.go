package scenario

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"time"

	"flubber/blk"
	"flubber/internal/operator/columns"
	"flubber/internal/operator/report"
	"flubber/internal/units"
	"flubber/tapdisk"
)

const (
	left, right = columns.Left, columns.Right

	nothing   = "-"
	missMark  = "!"
	nameCells = 32
)

var explanations = map[tapdisk.Miss]string{
	tapdisk.Overbooked:  "the targets need more than this policy gets out of the disk",
	tapdisk.Capped:      "the VM's caps hold it back",
	tapdisk.DeepQueue:   "the VM has its floor, and queues more than that serves in time",
	tapdisk.BelowDevice: "the disk alone takes longer than the target allows",
	tapdisk.SlowDevice:  "the disk takes longer for the same work than it did earlier",
	tapdisk.Neighbour:   "another VM's work delays it",
	tapdisk.Starved:     "the VM has no latency target, and its requests wait for seconds",
	behind:              "the VM held requests back, and that wait is in none of its latencies",
	unexplained:         "the VM fell behind in spells too short for status to say why",
}

// WriteText prints a line for each policy, and then each VM's target beside what it got.
func WriteText(w io.Writer, c *Comparison) error {
	heading := fmt.Sprintf("%s: %s on a modelled %s, after %s of warm-up", c.Scenario, seconds(c.Seconds), c.Model, seconds(c.WarmUpSeconds))
	lines := slices.Concat([]string{heading, ""}, c.summary(), c.details(), c.legend(), c.warnings())
	_, err := io.WriteString(w, strings.Join(lines, "\n")+"\n")
	return err
}

// met counts the VMs that met all their targets, and those that have any.
func (o Outcome) met() (met, of int) {
	for _, vm := range o.VMs {
		if owed(vm.Target) {
			of++
		}
	}
	return of - len(o.Misses), of
}

func owed(t report.Target) bool {
	return t.IOPS > 0 || t.Bandwidth > 0 || t.LatencySeconds > 0 || t.P99Seconds > 0
}

func (c *Comparison) summary() []string {
	rows := [][]string{{"POLICY", "SLOS MET", "IOPS", "BANDWIDTH", "ZERO SEEKS", "WAITS PAID"}}
	for _, o := range c.Outcomes {
		var iops blk.IOPS
		var bandwidth blk.Bandwidth
		for _, vm := range o.VMs {
			iops, bandwidth = iops+vm.IOPS, bandwidth+vm.Bandwidth
		}
		met, of := o.met()
		waits := nothing
		if n := o.Waits.Paid + o.Waits.Failed; n > 0 {
			waits = fmt.Sprintf("%s of %d", units.FormatShare(blk.Share(o.Waits.PaidShare)), n)
		}
		rows = append(rows, []string{
			o.Name, fmt.Sprintf("%d of %d", met, of), units.FormatIOPS(iops), units.FormatBandwidth(bandwidth),
			units.FormatShare(blk.Share(o.Seeks.ZeroShare)), waits,
		})
	}
	return columns.Lines(rows, 2, left, right, right, right, right, right)
}

// details lays out all the policies' tables as one, so that their columns line up.
func (c *Comparison) details() (lines []string) {
	var rows [][]string
	for _, o := range c.Outcomes {
		rows = append(rows, []string{"VM", "IOPS", "TARGET", "BANDWIDTH", "TARGET", "MEAN", "TARGET", "P99", "TARGET", "STATE"})
		for _, vm := range o.VMs {
			rows = append(rows, o.row(vm))
		}
	}
	table := columns.Lines(rows, 2, left, right, right, right, right, right, right, right, right, left)
	for _, o := range c.Outcomes {
		lines = append(append(lines, "", o.Name), table[:1+len(o.VMs)]...)
		table = table[1+len(o.VMs):]
	}
	return lines
}

func (o Outcome) row(vm *report.VM) []string {
	state, p99 := "ok", beside(vm.P99Seconds, vm.Target.P99Seconds, vm.Missed.P99, seconds)
	mean := beside(vm.LatencySeconds, vm.Target.LatencySeconds, vm.Missed.Latency, seconds)
	if vm.IOPS == 0 {
		state, mean[0], p99[0] = "idle", nothing, nothing
	}
	if _, short := o.Behind[vm.Name]; short {
		state = string(behind)
	}
	return slices.Concat(
		[]string{columns.Squeeze(vm.Name, nameCells)},
		beside(vm.IOPS, vm.Target.IOPS, vm.Missed.IOPS, units.FormatIOPS),
		beside(vm.Bandwidth, vm.Target.Bandwidth, vm.Missed.Bandwidth, units.FormatBandwidth),
		mean,
		p99,
		[]string{cmp.Or(string(o.Misses[vm.Name]), state)},
	)
}

// beside returns the cells for a figure and its target.
func beside[F ~float64](actual, target F, missed bool, format func(F) string) []string {
	cells := []string{format(actual), nothing}
	if missed {
		cells[0] = missMark + cells[0]
	}
	if target > 0 {
		cells[1] = format(target)
	}
	return cells
}

func (c *Comparison) legend() []string {
	var misses []tapdisk.Miss
	for _, o := range c.Outcomes {
		misses = slices.AppendSeq(misses, maps.Values(o.Misses))
	}
	if len(misses) == 0 {
		return nil
	}
	slices.Sort(misses)
	lines := []string{"", missMark + " misses its target by more than 5%"}
	for _, miss := range slices.Compact(misses) {
		lines = append(lines, fmt.Sprintf("%s: %s", miss, explanations[miss]))
	}
	return lines
}

func (c *Comparison) warnings() (lines []string) {
	for _, o := range c.Outcomes {
		lines = append(lines, o.Warnings...)
	}
	if len(lines) == 0 {
		return nil
	}
	return append([]string{""}, lines...)
}

func seconds(s float64) string { return units.FormatDuration(time.Duration(s * float64(time.Second))) }
