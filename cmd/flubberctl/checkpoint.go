package main

import (
	"context"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"flubber/blk"
	"flubber/internal/daemon/config"
	"flubber/internal/daemon/control"
	"flubber/internal/operator/columns"
	"flubber/internal/units"
)

func newCheckpointCommand(o *options) *cobra.Command {
	cmd := &cobra.Command{Use: "checkpoint", Short: "Keep a VM's volumes readable as they were at one instant"}
	cmd.AddCommand(
		checkpointAction(o, "create", "Make a checkpoint of all of a VM's volumes, and serve it on background.sock",
			func(c *control.Client, ctx context.Context, vm, name string) (control.Checkpoint, error) {
				return c.CreateCheckpoint(ctx, vm, control.NewCheckpoint{Name: name})
			},
			func(c control.Checkpoint) (lines []string) {
				for _, v := range c.Volumes {
					lines = append(lines, fmt.Sprintf("nbd+unix:///%s?socket=%s", v.Export, config.BackgroundSocket(o.runDir)))
				}
				return lines
			}),
		checkpointAction(o, "release", "Give up a checkpoint's data, and go on tracking changes since it", (*control.Client).ReleaseCheckpoint,
			func(c control.Checkpoint) []string {
				return append([]string{fmt.Sprintf("%s: %s", c.Name, c.State)}, checkpointReason(c)...)
			}),
		checkpointAction(o, "remove", "Forget a checkpoint, and free its scratch space", (*control.Client).RemoveCheckpoint,
			func(c control.Checkpoint) []string { return []string{c.Name + ": removed"} }),
		newCheckpointListCommand(o),
	)
	return cmd
}

func checkpointAction(
	o *options, verb, short string,
	act func(*control.Client, context.Context, string, string) (control.Checkpoint, error), tell func(control.Checkpoint) []string,
) *cobra.Command {
	return &cobra.Command{
		Use:               verb + " VM NAME",
		Short:             short,
		Args:              twoArguments,
		ValidArgsFunction: completeFirst(o.vmNames),
		RunE: func(cmd *cobra.Command, args []string) error {
			c, err := act(o.client(), cmd.Context(), args[0], args[1])
			if err != nil {
				return err
			}
			return show(cmd, o, c, func(w io.Writer, c control.Checkpoint) error { return printLines(w, tell(c)) })
		},
	}
}

func twoArguments(cmd *cobra.Command, args []string) error {
	if len(args) != 2 {
		args = nil
	}
	return arguments(2)(cmd, args)
}

func newCheckpointListCommand(o *options) *cobra.Command {
	return &cobra.Command{
		Use:               "list [VM]",
		Short:             "List the checkpoints, and say why any has failed",
		Args:              cobra.MaximumNArgs(1),
		ValidArgsFunction: completeFirst(o.vmNames),
		RunE: func(cmd *cobra.Command, args []string) error {
			list, err := o.client().Checkpoints(cmd.Context())
			if err != nil {
				return err
			}
			if len(args) > 0 {
				if !slices.Contains(o.vmNames(cmd), args[0]) {
					return fmt.Errorf("no VM is named %q: see flubberctl status", args[0])
				}
				list = slices.DeleteFunc(list, func(c control.Checkpoint) bool { return c.VM != args[0] })
			}
			return show(cmd, o, list, printCheckpoints)
		},
	}
}

func printCheckpoints(w io.Writer, list []control.Checkpoint) error {
	if len(list) == 0 {
		return printLines(w, []string{`There are no checkpoints. Make one with "flubberctl checkpoint create VM NAME".`})
	}
	rows := [][]string{{"VM", "CHECKPOINT", "CREATED", "STATE", "SCRATCH"}}
	var reasons []string
	for _, c := range list {
		rows = append(rows, []string{c.VM, c.Name, c.Created.Local().Format(time.DateTime), string(c.State), units.FormatBytes(blk.Bytes(c.ScratchBytes))})
		reasons = append(reasons, checkpointReason(c)...)
	}
	return printLines(w, append(columns.Lines(rows, 2, make([]columns.Align, len(rows[0]))...), reasons...))
}

func checkpointReason(c control.Checkpoint) []string {
	if c.Reason == "" {
		return nil
	}
	return []string{fmt.Sprintf("%s of %s is %s: %s", c.Name, c.VM, c.State, c.Reason)}
}
