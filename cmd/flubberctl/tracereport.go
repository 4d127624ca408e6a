package main

import (
	"io"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"flubber/internal/operator/cli"
	"flubber/internal/operator/report"
	"flubber/internal/operator/trace"
)

// traceReport is the JSON of trace report.
type traceReport struct {
	Traces []*report.Run `json:"traces"`
}

func newTraceReportCommand(o *options) *cobra.Command {
	var page string
	cmd := &cobra.Command{
		Use:   "report FILE...",
		Short: "Sum up traces: seek distances, waits, and each VM's throughput and latency",
		Long: `Sum up traces: seek distances, waits, and each VM's throughput and latency.

A FILE comes from trace record, blktrace, blkparse (its text or its dump) or
fio's --write_iolog. PREFIX, or any one of PREFIX.blktrace.N, stands for all
those files, and - for standard input. Several traces are set side by side. No
daemon is needed.`,
		Example: "  flubberctl trace report before after --html compared.html",
		Args:    cobra.MinimumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			traces, err := trace.Find(args...)
			if err != nil {
				return err
			} else if holds(traces, page) {
				return cli.Usagef("--html would overwrite the trace %s", page)
			}
			runs, err := analyze(cmd, traces)
			if err != nil {
				return err
			}
			err = show(cmd, o, traceReport{runs}, func(w io.Writer, r traceReport) error { return report.WriteText(w, r.Traces) })
			if err != nil || page == "" {
				return err
			}
			return report.SaveHTML(page, "Flubber trace report", runs)
		},
	}
	cmd.Flags().StringVar(&page, "html", "", "also write a page with charts to `OUT`")
	return cmd
}

func holds(traces []trace.Files, path string) bool {
	target, err := os.Stat(path)
	return err == nil && slices.ContainsFunc(traces, func(t trace.Files) bool {
		return slices.ContainsFunc(t.Paths, func(path string) bool {
			info, err := os.Stat(path)
			return err == nil && os.SameFile(info, target)
		})
	})
}

func analyze(cmd *cobra.Command, traces []trace.Files) (all []*report.Run, _ error) {
	for _, files := range traces {
		meter := newMeter(cmd, "reading "+trace.Printable(files.Name))
		runs, err := report.Analyze(cmd.Context(), files, meter.show)
		meter.clear()
		if err != nil {
			return nil, err
		}
		for _, run := range runs {
			for _, warning := range run.Warnings {
				cmd.PrintErrln("warning:", warning)
			}
		}
		all = append(all, runs...)
	}
	return all, nil
}
