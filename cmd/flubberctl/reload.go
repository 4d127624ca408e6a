package main

import (
	"io"

	"github.com/spf13/cobra"

	"flubber/internal/daemon/control"
)

func newReloadCommand(o *options) *cobra.Command {
	return &cobra.Command{
		Use:   "reload",
		Short: "Have flubberd read its config file again, and say how that went",
		Long: `Have flubberd read its config file again, as SIGHUP does, and say how that went.

If the file has a mistake, nothing changes. What flubberctl has set still
overrides the file.`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			status, err := o.client().ReloadConfig(cmd.Context())
			if err != nil {
				return err
			}
			return show(cmd, o, status, func(w io.Writer, status control.Status) error {
				return printLines(w, append([]string{"reloaded the config"}, warningLines(status.Warnings)...))
			})
		},
	}
}
