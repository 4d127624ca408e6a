package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"flubber/blk"
	"flubber/internal/daemon/config"
	"flubber/internal/daemon/control"
	"flubber/internal/operator/cli"
	"flubber/internal/operator/columns"
	"flubber/internal/units"
)

const noVolumes = `There are no volumes. Add one to the config file, or with "flubberctl volume add".`

func newVolumeCommand(o *options) *cobra.Command {
	cmd := &cobra.Command{Use: "volume", Short: "Add, remove, resize, accept and list volumes"}
	cmd.AddCommand(newVolumeAddCommand(o), newVolumeRemoveCommand(o), newVolumeResizeCommand(o), newVolumeAcceptCommand(o), newVolumeListCommand(o))
	return cmd
}

func newVolumeAddCommand(o *options) *cobra.Command {
	var spec config.Volume
	cmd := &cobra.Command{
		Use:   "add NAME [PATH]",
		Short: "Serve a volume, at once and across restarts",
		Long: `Serve a volume, at once and across restarts.

The flags are the keys of a [volume] table. With only a name, it brings back a
volume of the config file that was removed.`,
		Example: "  flubberctl volume add web /srv/vm/web.img\n  flubberctl volume add db-log /dev/sdb --vm db --offset 100GiB --size 20GiB",
		Args:    arguments(2),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			spec.Name = args[0]
			if spec.Path, err = argumentOrFlag(args, "path", spec.Path); err != nil {
				return err
			}
			if spec.Path != "" && !config.IsURI(spec.Path) {
				if spec.Path, err = filepath.Abs(spec.Path); err != nil {
					return err
				}
			}
			added, err := o.client().AddVolume(cmd.Context(), control.NewVolume(spec))
			if err != nil {
				return err
			}
			status, _ := o.client().VMStatus(cmd.Context(), added.VM) // the volume is added even if this fails
			warn(cmd, status.Warnings)
			return show(cmd, o, added, func(w io.Writer, v control.Volume) error {
				return printLines(w, []string{
					fmt.Sprintf("%s: %s for VM %s on disk %s", v.Name, sizeOf(v), v.VM, v.Disk),
					"vhost-user-blk: " + v.VhostSocket,
					"NBD:            " + v.NBDSocket,
				})
			})
		},
	}
	addKeyFlags(cmd, config.VolumeKeys(), &spec)
	return cmd
}

// argumentOrFlag returns a value that may follow the volume's name or be given as its key's flag.
func argumentOrFlag(args []string, flag, value string) (string, error) {
	switch {
	case len(args) < 2:
		return value, nil
	case value != "":
		return "", cli.Usagef("give the %s once, as an argument or with --%[1]s", flag)
	}
	return args[1], nil
}

func newVolumeRemoveCommand(o *options) *cobra.Command {
	var force bool
	cmd := &cobra.Command{
		Use:               "remove NAME",
		Short:             "Stop serving a volume, and leave its data alone",
		Args:              arguments(1),
		ValidArgsFunction: completeFirst(o.volumeNames),
		RunE: func(cmd *cobra.Command, args []string) error {
			removed, err := o.client().RemoveVolume(cmd.Context(), args[0], force)
			if err != nil {
				return err
			}
			return show(cmd, o, removed, func(w io.Writer, v control.Volume) error {
				return printLines(w, []string{fmt.Sprintf("%s: removed; its data is still in %s", v.Name, v.Path)})
			})
		},
	}
	cmd.Flags().BoolVar(&force, "force", false, "cut off a guest or backup that is using it")
	return cmd
}

func newVolumeResizeCommand(o *options) *cobra.Command {
	var sizeFlag string
	cmd := &cobra.Command{
		Use:   "resize NAME [[+]SIZE]",
		Short: "Grow a volume, also under a running guest",
		Long: `Grow a volume, also under a running guest.

An image file is extended. A block device or an NBD export must be large enough
already. With no size, the volume takes up what its file or device has gained.`,
		Example:           "  flubberctl volume resize db 40GiB\n  flubberctl volume resize db +10GiB",
		Args:              arguments(2),
		ValidArgsFunction: completeFirst(o.volumeNames),
		RunE: func(cmd *cobra.Command, args []string) error {
			text, err := argumentOrFlag(args, "size", sizeFlag)
			if err != nil {
				return err
			}
			size, err := wantedSize(cmd.Context(), o.client(), args[0], text)
			if err != nil {
				return err
			}
			resized, err := o.client().ResizeVolume(cmd.Context(), args[0], control.Resize{SizeBytes: int64(size)})
			if err != nil {
				return err
			}
			return show(cmd, o, resized, func(w io.Writer, v control.Volume) error {
				return printLines(w, []string{v.Name + ": " + sizeOf(v)})
			})
		},
	}
	cmd.Flags().StringVar(&sizeFlag, "size", "", "the new `size`, in place of the argument")
	return cmd
}

func wantedSize(ctx context.Context, client *control.Client, volume, text string) (blk.Bytes, error) {
	if text == "" {
		return 0, nil
	}
	size, err := units.ParseBytes(text)
	switch {
	case err != nil:
		return 0, cli.Usagef("size: %v", err)
	case strings.HasPrefix(strings.TrimSpace(text), "+"):
		now, err := client.Volume(ctx, volume)
		return blk.Bytes(now.SizeBytes) + size, err
	case size == 0:
		return 0, cli.Usagef("size: a volume can only grow, so give more than it has")
	}
	return size, nil
}

func newVolumeAcceptCommand(o *options) *cobra.Command {
	return &cobra.Command{
		Use:   "accept NAME",
		Short: "Serve what is at a volume's path now, also to a running guest",
		Long: `Serve what is at a volume's path now, also to a running guest.

This is for a volume whose image was replaced or truncated, or whose flushes
fail. A running guest is not told, and what it has cached may not fit the disk:
unless the new file is a true copy, stop the guest instead.`,
		Args:              arguments(1),
		ValidArgsFunction: completeFirst(o.volumeNames),
		RunE: func(cmd *cobra.Command, args []string) error {
			accepted, err := o.client().AcceptVolume(cmd.Context(), args[0])
			if err != nil {
				return err
			}
			return show(cmd, o, accepted, func(w io.Writer, v control.Volume) error {
				return printLines(w, []string{fmt.Sprintf("%s: serving %s from %s", v.Name, sizeOf(v), v.Path)})
			})
		},
	}
}

func newVolumeListCommand(o *options) *cobra.Command {
	return &cobra.Command{
		Use:   "list",
		Short: "List the volumes",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			volumes, err := o.client().Volumes(cmd.Context())
			if err != nil {
				return err
			}
			return show(cmd, o, volumes, printVolumes)
		},
	}
}

func printVolumes(w io.Writer, volumes []control.Volume) error {
	if len(volumes) == 0 {
		return printLines(w, []string{noVolumes})
	}
	return printLines(w, volumeLines(volumes))
}

func volumeLines(volumes []control.Volume) []string {
	if len(volumes) == 0 {
		return nil
	}
	rows := [][]string{{"VOLUME", "VM", "DISK", "SIZE", "ACCESS", "STATE", "FROM", "PATH"}}
	var failures []string
	for _, v := range volumes {
		access, state, from, path := "rw", "free", "config", v.Path
		if v.ReadOnly {
			access = "ro"
		}
		switch {
		case v.Error != "":
			state, failures = "down", append(failures, v.Name+" is down: "+v.Error)
		case v.Failure() != "":
			state = string(v.Failure())
		case v.Attached:
			state = "attached"
		}
		for _, p := range v.Problems {
			failures = append(failures, v.Name+": "+p.Message)
		}
		if v.Added {
			from = "flubberctl"
		}
		if v.OffsetBytes > 0 {
			path += " from " + units.FormatBytes(blk.Bytes(v.OffsetBytes))
		}
		rows = append(rows, []string{v.Name, v.VM, cmp.Or(v.Disk, "-"), sizeOf(v), access, state, from, path})
	}
	aligns := make([]columns.Align, len(rows[0]))
	aligns[slices.Index(rows[0], "SIZE")] = columns.Right
	return append(columns.Lines(rows, 2, aligns...), failures...)
}

func sizeOf(v control.Volume) string { return units.FormatBytes(blk.Bytes(v.SizeBytes)) }
