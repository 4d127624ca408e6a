package main

import (
	"cmp"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"
	"github.com/spf13/pflag"

	"flubber/internal/operator/cli"
)

// newManualCommand is for packaging, which makes the man pages from the help texts.
func newManualCommand() *cobra.Command {
	return &cobra.Command{
		Use:    "manual DIR",
		Short:  "Write the man pages into a directory",
		Hidden: true,
		Args:   cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			cmd.Root().DisableAutoGenTag = true
			nameValues(cmd.Root())
			header := &doc.GenManHeader{Section: "8", Source: "Flubber " + cli.Version, Manual: "Flubber"}
			return doc.GenManTree(cmd.Root(), header, args[0])
		},
	}
}

// nameValues makes the pages say --iops=REQUESTS, where cobra would put the default after the sign.
func nameValues(cmd *cobra.Command) {
	cmd.InitDefaultHelpFlag()
	cmd.LocalFlags().VisitAll(func(flag *pflag.Flag) {
		name, usage := pflag.UnquoteUsage(flag)
		if !slices.Contains([]string{"", "0", "false", "[]"}, flag.DefValue) {
			usage += " (default " + flag.DefValue + ")"
		}
		flag.Value, flag.DefValue, flag.Usage = unquoted{flag.Value}, strings.ToUpper(cmp.Or(name, "bool")), usage
	})
	for _, child := range cmd.Commands() {
		nameValues(child)
	}
}

// unquoted hides that a value is a string, which cobra would put in quotes.
type unquoted struct{ pflag.Value }

func (unquoted) Type() string { return "value" }
