package main

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"flubber/blk"
	"flubber/internal/daemon/control"
	"flubber/internal/operator/columns"
	"flubber/internal/units"
	"flubber/tapdisk"
)

const overriddenNote = "* overridden with flubberctl; \"flubberctl slo clear VM\" goes back to the config file"

func newStatusCommand(o *options) *cobra.Command {
	return &cobra.Command{
		Use:   "status [VM]",
		Short: "Show each VM's target beside what it gets, and how much of each disk is promised",
		Long: `Show each VM's target beside what it gets, and how much of each disk is promised.

With a VM, show only that one, with its volumes and what it has sent to each disk.`,
		Args:              cobra.MaximumNArgs(1),
		ValidArgsFunction: completeFirst(o.vmNames),
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 1 {
				status, err := o.client().VMStatus(cmd.Context(), args[0])
				if err != nil {
					return err
				}
				return show(cmd, o, status, printVMStatus)
			}
			status, err := o.client().Status(cmd.Context())
			if err != nil {
				return err
			}
			return show(cmd, o, status, printStatus)
		},
	}
}

func printStatus(w io.Writer, status control.Status) error {
	return printSections(w, vmLines(status.VMs), diskLines(status.Disks), protocolLines(status.Volumes), missLines(status.VMs), warningLines(status.Warnings))
}

func printVMStatus(w io.Writer, status control.Status) error {
	return printSections(w, vmLines(status.VMs), usageLines(status.VMs[0]), volumeLines(status.Volumes), diskLines(status.Disks),
		protocolLines(status.Volumes), missLines(status.VMs), warningLines(status.Warnings))
}

func usageLines(vm control.VM) (lines []string) {
	for _, part := range vm.Disks {
		now, total := part.Actual, part.Total
		lines = append(lines,
			fmt.Sprintf("on %s now: %s of the disk's time, %s promised; queue wait %s, device time %s; %d pending", part.Disk,
				units.FormatShare(blk.Share(now.Share)), units.FormatShare(blk.Share(part.Promised)),
				seconds(now.QueueWaitSeconds), seconds(now.DeviceTimeSeconds), part.Pending),
			fmt.Sprintf("on %s in all: %d reads (%s), %d writes (%s), %d flushes, %d errors", part.Disk,
				total.Requests.Read, units.FormatBytes(blk.Bytes(total.Bytes.Read)),
				total.Requests.Write, units.FormatBytes(blk.Bytes(total.Bytes.Write)), total.Requests.Flush, total.Errors))
	}
	return lines
}

func printSections(w io.Writer, sections ...[]string) error {
	var lines []string
	for _, section := range sections {
		if len(lines) > 0 && len(section) > 0 {
			lines = append(lines, "")
		}
		lines = append(lines, section...)
	}
	return printLines(w, lines)
}

func printLines(w io.Writer, lines []string) error {
	_, err := io.WriteString(w, strings.Join(lines, "\n")+"\n")
	return err
}

func vmLines(vms []control.VM) []string {
	if len(vms) == 0 {
		return []string{noVolumes}
	}
	rows := [][]string{{"VM", "IOPS", "BANDWIDTH", "LATENCY", "P99", "STATE", "TARGET"}}
	for _, vm := range vms {
		rows = append(rows, []string{
			vm.Name, units.FormatIOPS(blk.IOPS(vm.Actual.IOPS)), bandwidth(vm.Actual.BytesPerSecond),
			seconds(vm.Actual.LatencySeconds), seconds(vm.Actual.P99Seconds), condition(vm), target(vm),
		})
	}
	lines := columns.Lines(rows, 2, columns.Left, columns.Right, columns.Right, columns.Right, columns.Right, columns.Left, columns.Left)
	if slices.ContainsFunc(vms, func(vm control.VM) bool { return len(vm.Overridden) > 0 }) {
		lines = append(lines, overriddenNote)
	}
	return lines
}

func condition(vm control.VM) string {
	switch {
	case vm.Failure != "":
		return string(vm.Failure)
	case vm.Miss != "":
		return string(vm.Miss)
	case len(vm.Disks) == 0:
		return "no disk"
	case vm.Actual.IOPS > 0:
		return "ok"
	case vm.Pending > 0:
		return "waiting"
	case !vm.Attached:
		return "not attached"
	}
	return "idle"
}

// target writes an SLO by its config keys, and marks those that are overridden.
func target(vm control.VM) string {
	var parts []string
	add := func(key string, set bool, value string) {
		if !set {
			value = "off"
		}
		if slices.Contains(vm.Overridden, key) {
			parts = append(parts, key+" "+value+"*")
		} else if set {
			parts = append(parts, key+" "+value)
		}
	}
	exact := func(n float64) string { return strconv.FormatFloat(n, 'f', -1, 64) }
	t := vm.Target
	add("iops", t.IOPS > 0, exact(t.IOPS))
	add("bandwidth", t.BytesPerSecond > 0, bandwidth(t.BytesPerSecond))
	add("latency", t.LatencySeconds > 0, seconds(t.LatencySeconds))
	add("p99_latency", t.P99Seconds > 0, seconds(t.P99Seconds))
	add("weight", t.Weight > 0, exact(t.Weight))
	add("max_iops", t.MaxIOPS > 0, exact(t.MaxIOPS))
	add("max_bandwidth", t.MaxBytesPerSecond > 0, bandwidth(t.MaxBytesPerSecond))
	add("max_read_iops", t.MaxReadIOPS > 0, exact(t.MaxReadIOPS))
	add("max_write_iops", t.MaxWriteIOPS > 0, exact(t.MaxWriteIOPS))
	add("max_read_bandwidth", t.MaxReadBytesPerSecond > 0, bandwidth(t.MaxReadBytesPerSecond))
	add("max_write_bandwidth", t.MaxWriteBytesPerSecond > 0, bandwidth(t.MaxWriteBytesPerSecond))
	add("burst", t.Burst > 0, strconv.Itoa(t.Burst))
	add("background", t.Background, "on")
	return cmp.Or(strings.Join(parts, ", "), "best effort")
}

func diskLines(disks []control.Disk) []string {
	if len(disks) == 0 {
		return nil
	}
	rows := [][]string{{"DISK", "POLICY", "PROMISED", "BUSY", "BACKGROUND"}}
	var costs []string
	for _, k := range disks {
		policy := k.VBC + "+" + k.VLC
		if k.Shared {
			policy += ", shared"
		}
		if !k.Responding {
			rows = append(rows, []string{k.Name, policy, "?", "?", "?"})
			continue
		}
		promised := units.FormatShare(blk.Share(k.Promised))
		if !k.Measured && !k.Seeks && k.Promised > 0 {
			promised += "?"
		}
		rows = append(rows, []string{
			k.Name, policy, promised, units.FormatShare(blk.Share(k.Busy)),
			bandwidth(k.Background.Actual.BytesPerSecond),
		})
		costs = append(costs, costLine(k))
	}
	return append(columns.Lines(rows, 2, columns.Left, columns.Left, columns.Right, columns.Right, columns.Right), costs...)
}

func costLine(k control.Disk) string {
	transfer := func(c control.TransferCost) string {
		return fmt.Sprintf("%s + %s to position + %s", seconds(c.OverheadSeconds), seconds(c.PositionSeconds), bandwidth(c.BytesPerSecond))
	}
	basis := "a first guess"
	if k.Measured {
		basis = "measured"
	}
	return fmt.Sprintf("costs on %s (%s): read %s; write %s; flush %s",
		k.Name, basis, transfer(k.Model.Read), transfer(k.Model.Write), seconds(k.Model.FlushSeconds))
}

func missLines(vms []control.VM) (lines []string) {
	for _, vm := range vms {
		if vm.Miss == tapdisk.Starved {
			lines = append(lines, vm.Name+" is starved: "+vm.Advice)
		} else if vm.Miss != "" {
			lines = append(lines, vm.Name+" misses its target: "+vm.Advice)
		}
	}
	return lines
}

func warningLines(warnings []string) (lines []string) {
	for _, warning := range warnings {
		lines = append(lines, "warning: "+warning)
	}
	return lines
}

func warn(cmd *cobra.Command, warnings []string) {
	for _, line := range warningLines(warnings) {
		cmd.PrintErrln(line)
	}
}

func bandwidth(bytesPerSecond float64) string {
	return units.FormatBandwidth(blk.Bandwidth(bytesPerSecond))
}

func seconds(s float64) string { return units.FormatDuration(control.Duration(s)) }
