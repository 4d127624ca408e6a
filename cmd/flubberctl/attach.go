package main

import (
	"context"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"flubber/blk"
	"flubber/internal/daemon/control"
	"flubber/internal/operator/attach"
	"flubber/internal/operator/cli"
	"flubber/internal/units"
)

func newAttachCommand(o *options) *cobra.Command {
	var hypervisor, memory string
	var domain libvirtGuest
	choices := strings.Join(attach.Hypervisors(), ", ")
	cmd := &cobra.Command{
		Use:   "attach VOLUME... --for HYPERVISOR",
		Short: "Print what to paste into a guest's configuration",
		Long: "Print the configuration that gives one guest these volumes, with shared memory and reconnection set.\n" +
			"The snippet goes to standard output and advice to standard error. Nothing is changed.",
		Example:           "  qemu-system-x86_64 -enable-kvm $(flubberctl attach db db-log --for qemu --memory 4GiB)",
		Args:              cobra.MinimumNArgs(1),
		ValidArgsFunction: completeEach(o.volumeNames),
		RunE: func(cmd *cobra.Command, names []string) error {
			if !slices.Contains(attach.Hypervisors(), hypervisor) {
				return cli.Usagef("--for takes one of %s", choices)
			}
			forLibvirt := strings.HasPrefix(hypervisor, "libvirt")
			if !forLibvirt && domain != (libvirtGuest{}) {
				return cli.Usagef("--domain and --connect are for libvirt")
			}
			guest, err := describeGuest(cmd.Context(), o.client(), names, memory)
			if err != nil {
				return err
			}
			var warnings []string
			if hypervisor == "qemu" {
				guest.QEMU = attach.InstalledQEMU(cmd.Context())
			} else if forLibvirt {
				if warnings, err = domain.describe(cmd.Context(), o.client(), &guest); err != nil {
					return err
				}
			}
			snippet, err := attach.Write(attach.Hypervisor(hypervisor), guest)
			if err != nil {
				return err
			}
			snippet.Notes = append(snippet.Notes, warningLines(warnings)...)
			return show(cmd, o, snippet, func(w io.Writer, s attach.Snippet) error {
				_, err := io.WriteString(w, s.Text)
				cmd.PrintErrln("#", strings.Join(s.Notes, "\n# "))
				return err
			})
		},
	}
	cmd.Flags().StringVar(&hypervisor, "for", "", "the hypervisor: "+choices)
	cmd.Flags().StringVar(&memory, "memory", "1GiB", "the guest's memory, for the snippets that must state it")
	cmd.Flags().StringVar(&domain.domain, "domain", "", "the `name` of the libvirt domain that the disks are for, to find free targets in it")
	addConnectFlag(cmd, &domain.client)
	return cmd
}

func describeGuest(ctx context.Context, client *control.Client, names []string, memory string) (attach.Guest, error) {
	size, err := units.ParseBytes(memory)
	guest := attach.Guest{Memory: size}
	if err != nil || guest.Memory <= 0 || guest.Memory%blk.MiB != 0 {
		return guest, cli.Usagef("--memory takes a whole number of MiB, such as 512MiB or 4GiB, not %q", memory)
	}
	for n, name := range names {
		if slices.Contains(names[:n], name) {
			return guest, cli.Usagef("volume %s is named twice", name)
		}
		volume, err := servedVolume(ctx, client, name)
		if err != nil {
			return guest, err
		}
		guest.Volumes = append(guest.Volumes, volume)
	}
	return guest, nil
}

func servedVolume(ctx context.Context, client *control.Client, name string) (control.Volume, error) {
	volume, err := client.Volume(ctx, name)
	if err == nil && volume.Error != "" {
		err = fmt.Errorf("volume %s is not being served: %s", name, volume.Error)
	}
	return volume, err
}
