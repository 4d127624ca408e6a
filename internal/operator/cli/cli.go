// Package cli holds what flubberd's and flubberctl's command lines share: the
// version, and the exit status.
package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"
)

// Version is the release. The Makefile may set it at link time.
var Version = "0.1.0"

// The exit statuses.
const (
	done = iota
	failed
	wrongUsage
)

type usageError struct{ error }

// Usagef returns an error that makes the exit status 2.
func Usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

// Run executes root with a context that SIGINT and SIGTERM end, and returns
// the exit status. Whatever fails before a command's RunE is wrong usage.
func Run(root *cobra.Command) int {
	root.Version = Version
	root.SetVersionTemplate("{{.Name}} {{.Version}}\n")
	root.SilenceErrors, root.SilenceUsage = true, true
	root.InitDefaultCompletionCmd()
	began := false
	noteBeginning(root, &began)

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop) // so that a second signal kills
	cmd, err := root.ExecuteContextC(ctx)
	if err == nil {
		return done
	}
	root.PrintErrf("%s: %v\n", root.Name(), err)
	if _, usage := errors.AsType[usageError](err); began && !usage {
		return failed
	}
	root.PrintErrf("Run '%s --help' for usage.\n", cmd.CommandPath())
	return wrongUsage
}

func noteBeginning(cmd *cobra.Command, began *bool) {
	if run := cmd.RunE; run != nil {
		cmd.RunE = func(cmd *cobra.Command, args []string) error {
			*began = true
			return run(cmd, args)
		}
	} else if cmd.HasSubCommands() {
		cmd.RunE = needSubcommand
	}
	for _, child := range cmd.Commands() {
		noteBeginning(child, began)
	}
}

// needSubcommand stands in for cobra, which would print help and succeed.
func needSubcommand(cmd *cobra.Command, args []string) error {
	if len(args) > 0 {
		return Usagef("unknown command %q for %q", args[0], cmd.CommandPath())
	}
	cmd.PrintErrln(cmd.UsageString())
	return Usagef("name a command")
}
