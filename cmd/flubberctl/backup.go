package main

import (
	"cmp"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"flubber/blk"
	"flubber/internal/operator/backup"
	"flubber/internal/operator/cli"
	"flubber/internal/operator/columns"
	"flubber/internal/units"
)

// backupJob returns the job for VM and DIR, and the meter to clear when it is over.
func (o *options) backupJob(cmd *cobra.Command, args []string) (backup.Job, *meter) {
	m := newMeter(cmd, "")
	return backup.Job{RunDir: o.runDir, VM: args[0], Dir: args[1], Progress: func(step string, done, total blk.Bytes) {
		m.what = fmt.Sprintf("%s, %s of %s", step, units.FormatBytes(done), units.FormatBytes(total))
		m.show(float64(done) / float64(max(total, 1)))
	}}, m
}

func newBackupCommand(o *options) *cobra.Command {
	var full bool
	hooks := backup.Hooks{Output: os.Stderr}
	cmd := &cobra.Command{
		Use:   "backup VM DIR",
		Short: "Back up a VM at one instant: all of it the first time, and then what has changed",
		Long: `Back up a VM at one instant: all of it the first time, and then what has changed.

The guest may be running. DIR holds this one VM's backups, as chains of qcow2
files. A run that fails or is interrupted leaves them as they were.`,
		Example:           "  flubberctl backup db /backup/db\n  flubberctl backup db /backup/db --freeze 'virsh domfsfreeze db' --thaw 'virsh domfsthaw db'",
		Args:              twoArguments,
		ValidArgsFunction: o.completeVMAndDir,
		RunE: func(cmd *cobra.Command, args []string) error {
			if hooks.Freeze != "" && hooks.Thaw == "" {
				return cli.Usagef("--freeze alone would leave the guest frozen: give --thaw too")
			}
			job, m := o.backupJob(cmd, args)
			point, err := job.Backup(cmd.Context(), full, hooks)
			if m.clear(); err != nil {
				return err
			}
			return show(cmd, o, point, printBackup)
		},
	}
	cmd.Flags().BoolVar(&full, "full", false, "copy everything, so that this point needs no earlier file")
	cmd.Flags().StringVar(&hooks.Freeze, "freeze", "", "shell `command` to run just before the instant")
	cmd.Flags().StringVar(&hooks.Thaw, "thaw", "", "shell `command` to run just after it, and also if anything fails")
	return cmd
}

func (o *options) completeVMAndDir(cmd *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
	if len(args) == 1 {
		return nil, cobra.ShellCompDirectiveFilterDirs
	}
	return completeFirst(o.vmNames)(cmd, args, typed)
}

func kindOf(image backup.Image) string {
	if image.Parent == "" {
		return "full"
	}
	return "increment"
}

func pointTitle(p backup.Point) string {
	return fmt.Sprintf("point %d, of %s", p.Number, p.Created.Local().Format(time.DateTime))
}

func printBackup(w io.Writer, p backup.Point) error {
	lines := []string{"saved " + pointTitle(p)}
	for _, image := range p.Images {
		line := fmt.Sprintf("%s: %s, %s of %s copied to %s", image.Volume, kindOf(image), units.FormatBytes(image.Copied), units.FormatBytes(image.Size), image.File)
		if image.WhyFull != "" {
			line += " (" + image.WhyFull + ")"
		}
		lines = append(lines, line)
	}
	return printLines(w, lines)
}

func newRestoreCommand(o *options) *cobra.Command {
	var point int
	var list bool
	var volumes []string
	cmd := &cobra.Command{
		Use:   "restore VM DIR",
		Short: "Overwrite a stopped VM's volumes with a backup",
		Long: `Overwrite a stopped VM's volumes with a backup.

It refuses while a guest is attached, and checks the backup's files before it
writes anything.`,
		Example:           "  flubberctl restore db /backup/db --list\n  flubberctl restore db /backup/db --point 3\n  flubberctl restore test /backup/db --volume db=test",
		Args:              twoArguments,
		ValidArgsFunction: o.completeVMAndDir,
		RunE: func(cmd *cobra.Command, args []string) error {
			if list {
				chain, err := backup.Read(args[1])
				if err != nil {
					return err
				}
				return show(cmd, o, chain, printChain)
			}
			if cmd.Flags().Changed("point") && point < 1 {
				return cli.Usagef("points are numbered from 1: see them with --list")
			}
			targets := map[string]string{}
			for _, text := range volumes {
				name, target, _ := strings.Cut(text, "=")
				if targets[name] != "" {
					return cli.Usagef("volume %s is named twice: restore it once for each target", name)
				}
				targets[name] = cmp.Or(target, name)
			}
			job, m := o.backupJob(cmd, args)
			restored, err := job.Restore(cmd.Context(), point, targets)
			if m.clear(); err != nil {
				return err
			}
			return show(cmd, o, restored, printRestored)
		},
	}
	cmd.Flags().IntVar(&point, "point", 0, "`number` of the point to bring back (default: the newest)")
	cmd.Flags().BoolVar(&list, "list", false, "list the points, and restore nothing")
	cmd.Flags().StringArrayVar(&volumes, "volume", nil, "restore only this volume, as `NAME[=TARGET]`; may be repeated")
	return cmd
}

func printChain(w io.Writer, chain *backup.Chain) error {
	rows := [][]string{{"POINT", "CREATED", "VOLUME", "KIND", "SIZE", "STORED", "FILE"}}
	for _, p := range chain.Points {
		for _, image := range p.Images {
			file := image.File
			if err := chain.Present(image); err != nil {
				file = "unusable: " + err.Error()
			}
			rows = append(rows, []string{
				strconv.Itoa(p.Number), p.Created.Local().Format(time.DateTime), image.Volume, kindOf(image),
				units.FormatBytes(image.Size), units.FormatBytes(image.FileBytes), file,
			})
		}
	}
	return printLines(w, columns.Lines(rows, 2, make([]columns.Align, len(rows[0]))...))
}

func printRestored(w io.Writer, r backup.Restored) error {
	lines := []string{"restored " + pointTitle(r.Point)}
	for _, v := range r.Volumes {
		if v.ReadOnly {
			lines = append(lines, v.Volume+": read-only, and left as it is")
		} else {
			lines = append(lines, fmt.Sprintf("%s: %s written from %s", v.Volume, units.FormatBytes(v.Written), v.File))
		}
	}
	return printLines(w, lines)
}
