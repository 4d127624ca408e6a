// Flubberctl sets SLOs on a running flubberd and shows what its disks are doing.
package main

import (
	"cmp"
	"encoding/json"
	"io"
	"os"

	"github.com/spf13/cobra"

	"flubber/internal/daemon/config"
	"flubber/internal/daemon/control"
	"flubber/internal/operator/cli"
)

// options are the flags that every command takes.
type options struct {
	runDir string
	json   bool
}

func main() { os.Exit(cli.Run(newRoot())) }

func newRoot() *cobra.Command {
	o := &options{}
	root := &cobra.Command{
		Use:   "flubberctl",
		Short: "Set SLOs on a running flubberd and see what its disks are doing",
	}
	root.PersistentFlags().StringVar(&o.runDir, "run-dir", cmp.Or(os.Getenv("FLUBBER_RUN_DIR"), config.DefaultRunDir),
		"the daemon's run_dir, also taken from $FLUBBER_RUN_DIR")
	root.PersistentFlags().BoolVar(&o.json, "json", false, "print data as JSON")
	root.AddCommand(
		newStatusCommand(o),
		newTopCommand(o),
		newSLOCommand(o),
		newVolumeCommand(o),
		newBackupCommand(o),
		newRestoreCommand(o),
		newCheckpointCommand(o),
		newReloadCommand(o),
		newTraceCommand(o),
		newSimulateCommand(o),
		newAttachCommand(o),
		newAdoptCommand(o),
		newManualCommand(),
		newXenCommand(o),
	)
	o.completeFlags(root)
	return root
}

func (o *options) client() *control.Client { return control.NewClient(o.runDir) }

// show prints data as JSON if that was asked for, and otherwise through text.
func show[Data any](cmd *cobra.Command, o *options, data Data, text func(io.Writer, Data) error) error {
	if !o.json {
		return text(cmd.OutOrStdout(), data)
	}
	encoder := json.NewEncoder(cmd.OutOrStdout())
	encoder.SetIndent("", "  ")
	encoder.SetEscapeHTML(false)
	return encoder.Encode(data)
}
