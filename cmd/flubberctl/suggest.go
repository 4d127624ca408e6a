package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/spf13/cobra"

	"flubber/internal/daemon/config"
	"flubber/internal/daemon/control"
	"flubber/internal/operator/cli"
	"flubber/internal/operator/suggest"
	"flubber/internal/operator/trace"
)

// suggesting is the flags of slo suggest.
type suggesting struct{ trace, process string }

func newSLOSuggestCommand(o *options) *cobra.Command {
	var s suggesting
	cmd := &cobra.Command{
		Use:   "suggest VM",
		Short: "Propose a floor and a latency that fit the VM's work and its disk",
		Long: `Propose a floor and a latency that fit the VM's work and its disk.

It goes by the busiest times since flubberd began to serve the VM, or by a
trace, for which no daemon is needed. It says why, and prints the command that
would set them. Nothing is changed.`,
		Example:           "  flubberctl slo suggest db\n  flubberctl slo suggest db --trace monday --process qemu-system-x86",
		Args:              arguments(1),
		ValidArgsFunction: completeFirst(o.vmNames),
		RunE: func(cmd *cobra.Command, args []string) error {
			from := s.fromDaemon
			if s.trace != "" {
				from = s.fromTrace
			} else if s.process != "" {
				return cli.Usagef("--process picks from a trace: give one with --trace")
			}
			suggestion, err := from(cmd, o.client(), args[0])
			if err != nil {
				return err
			}
			return show(cmd, o, suggestion, func(w io.Writer, s suggest.Suggestion) error {
				return printSections(w, s.Reasons, warningLines(s.Warnings), []string{s.Command})
			})
		},
	}
	cmd.Flags().StringVar(&s.trace, "trace", "", "go by a `FILE` that trace report reads")
	cmd.Flags().StringVar(&s.process, "process", "", "the `NAME` or PID that stands for the VM in the trace, or * for all (default: the VM's name)")
	return cmd
}

func (suggesting) fromDaemon(cmd *cobra.Command, client *control.Client, vm string) (suggest.Suggestion, error) {
	present, loads, err := placeOf(cmd, client, vm)
	if err != nil {
		return suggest.Suggestion{}, err
	}
	return suggest.For(vm, present.SLO(), loads)
}

func (s suggesting) fromTrace(cmd *cobra.Command, client *control.Client, vm string) (none suggest.Suggestion, _ error) {
	if err := config.CheckName(vm); err != nil {
		return none, cli.Usagef("%v", err)
	}
	workload, err := trace.LoadWorkload(s.trace, cmp.Or(s.process, vm), 0, 0)
	if errors.Is(err, trace.ErrNoRequest) {
		return none, fmt.Errorf("%w; choose one with --process, or all with --process '*'", err)
	} else if err != nil {
		return none, err
	}
	warnings, load := workload.Warnings, suggest.Unplaced()
	present, loads, err := placeOf(cmd, client, vm)
	switch {
	case err != nil:
		warnings = append(warnings, "this takes the disk to be the traced one, with no other VM on it, because "+err.Error())
	case len(loads) == 0:
		warnings = append(warnings, "this takes the disk to be the traced one, with no other VM on it, because none of the VM's volumes is being served")
	default:
		load = suggest.Busiest(loads)
	}
	if load, err = suggest.FromTrace(workload, load); err != nil {
		return none, err
	}
	suggestion, err := suggest.For(vm, present.SLO(), []suggest.Load{load})
	suggestion.Warnings = slices.Insert(suggestion.Warnings, 0, warnings...)
	return suggestion, err
}

// placeOf returns a VM's present SLO and its load on each of its disks.
func placeOf(cmd *cobra.Command, client *control.Client, vm string) (control.SLO, []suggest.Load, error) {
	present, err := client.SLO(cmd.Context(), vm)
	if err != nil {
		return control.SLO{}, nil, err
	}
	status, err := client.Status(cmd.Context())
	return present.VM.Target, suggest.Loads(status, vm), err
}
