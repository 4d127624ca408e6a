package main

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"flubber/blk"
	"flubber/internal/daemon/config"
	"flubber/internal/daemon/control"
	"flubber/internal/operator/cli"
	"flubber/internal/units"
)

func newSLOCommand(o *options) *cobra.Command {
	cmd := &cobra.Command{Use: "slo", Short: "Choose, show and change a VM's service-level objective: what it is owed and held to"}
	cmd.AddCommand(newSLOSuggestCommand(o), newSLOShowCommand(o), newSLOSetCommand(o), newSLOClearCommand(o))
	return cmd
}

func newSLOSetCommand(o *options) *cobra.Command {
	var slo blk.SLO
	cmd := &cobra.Command{
		Use:   "set VM",
		Short: "Override keys of a VM's SLO, at once and across restarts",
		Long: `Override keys of a VM's SLO, at once and across restarts.

Keys that are not given stay as they are. A value of 0 removes a floor, a cap or
a latency target. The config file is never rewritten.`,
		Example:           "  flubberctl slo set db --iops 120 --latency 60ms\n  flubberctl slo set db --max-bandwidth 100MB/s",
		Args:              arguments(1),
		ValidArgsFunction: completeFirst(o.vmNames),
		RunE: func(cmd *cobra.Command, args []string) error {
			patch := control.NewSLOPatch(slo, cmd.Flags().Changed)
			if patch == (control.SLOPatch{}) {
				return cli.Usagef("give at least one key to set, such as --iops 120")
			}
			result, err := o.client().SetSLO(cmd.Context(), args[0], patch)
			if err != nil {
				return err
			}
			return show(cmd, o, result, printSLOResult)
		},
	}
	addKeyFlags(cmd, config.SLOKeys(), &slo)
	return cmd
}

func newSLOShowCommand(o *options) *cobra.Command {
	return &cobra.Command{
		Use:               "show VM",
		Short:             "Show a VM's SLO, where each key comes from, and what cannot work in it",
		Args:              arguments(1),
		ValidArgsFunction: completeFirst(o.vmNames),
		RunE: func(cmd *cobra.Command, args []string) error {
			result, err := o.client().SLO(cmd.Context(), args[0])
			if err != nil {
				return err
			}
			return show(cmd, o, result, printSLOResult)
		},
	}
}

func newSLOClearCommand(o *options) *cobra.Command {
	return &cobra.Command{
		Use:               "clear VM",
		Short:             "Drop a VM's overrides, so that the config file holds again",
		Args:              arguments(1),
		ValidArgsFunction: completeFirst(o.vmNames),
		RunE: func(cmd *cobra.Command, args []string) error {
			result, err := o.client().ClearSLO(cmd.Context(), args[0])
			if err != nil {
				return err
			}
			return show(cmd, o, result, printSLOResult)
		},
	}
}

func printSLOResult(w io.Writer, result control.SLOResult) error {
	lines := []string{result.VM.Name + ": " + target(result.VM)}
	if len(result.VM.Overridden) > 0 {
		lines = append(lines, overriddenNote)
	}
	for _, disk := range result.Disks {
		if disk.Measured || disk.Seeks {
			lines = append(lines, fmt.Sprintf("disk %s: %s promised", disk.Name, units.FormatShare(blk.Share(disk.Promised))))
		} else {
			lines = append(lines, fmt.Sprintf(`disk %s: not measured yet, so "flubberctl slo show %s" can say whether this fits only after some work`, disk.Name, result.VM.Name))
		}
	}
	if len(result.Disks) == 0 {
		lines = append(lines, "none of its volumes is being served, so this has no effect yet")
	}
	return printLines(w, append(lines, warningLines(result.Warnings)...))
}
