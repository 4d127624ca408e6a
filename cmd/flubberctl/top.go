package main

import (
	"os"
	"time"

	"github.com/spf13/cobra"

	"flubber/internal/operator/cli"
	"flubber/internal/operator/top"
)

const leastInterval = 100 * time.Millisecond

func newTopCommand(o *options) *cobra.Command {
	interval := time.Second
	cmd := &cobra.Command{
		Use:   "top",
		Short: "Watch each disk and VM: target beside actual, and why a target is missed",
		Long: `Watch each disk and VM over the last one to two seconds.

Each SLO column is the target for the column before it. MEAN is the mean
latency, which is QUEUE, the wait in the scheduler, plus DEV, the time at the
device. P99 is the latency that 99 requests in 100 stay within. DISK is the VM's
share of the disk's time. MISS says why a target is missed.

Into a pipe or a file, or with --json, it prints once and ends.`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if interval < leastInterval {
				return cli.Usagef("--interval must be at least %v", leastInterval)
			}
			if !o.json && top.CanWatch(os.Stdout) {
				return top.Watch(cmd.Context(), os.Stdin, os.Stdout, o.client().Status, interval)
			}
			status, err := o.client().Status(cmd.Context())
			if err != nil {
				return err
			}
			return show(cmd, o, status, top.Print)
		},
	}
	cmd.Flags().Var(durationFlag{&interval}, "interval", "time between updates")
	return cmd
}
