package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"flubber/internal/operator/hotplug"
)

// newXenCommand is the hotplug script's half that needs more than a shell. The
// two are installed together, so it is no interface for operators.
func newXenCommand(o *options) *cobra.Command {
	var disk hotplug.Disk
	connect := &cobra.Command{
		Use:   "connect OWNER [nbd:]VOLUME|SOCKET",
		Short: `Give a disk to a volume, and print "ring" or the NBD device for blkback`,
		Args:  cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			disk.Owner, disk.Target = args[0], args[1]
			route, err := hotplug.Connect(cmd.Context(), o.runDir, disk)
			if err != nil {
				return err
			}
			_, err = fmt.Fprintln(cmd.OutOrStdout(), route)
			return err
		},
	}
	connect.Flags().BoolVar(&disk.ReadOnly, "read-only", false, "refuse writes")
	connect.Flags().BoolVar(&disk.PreferRing, "ring", false, "have flubberd serve the guest's ring, where it can")
	disconnect := &cobra.Command{
		Use:   "disconnect OWNER",
		Short: "Free the owner's ring or NBD device",
		Args:  cobra.ExactArgs(1),
		RunE:  func(cmd *cobra.Command, args []string) error { return hotplug.Disconnect(cmd.Context(), args[0]) },
	}
	cmd := &cobra.Command{Use: "xen", Short: "Do the work of Xen's block-flubber script", Hidden: true}
	cmd.AddCommand(connect, disconnect)
	return cmd
}
