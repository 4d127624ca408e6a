package main

import (
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"time"

	"github.com/spf13/cobra"

	"flubber/internal/operator/cli"
	"flubber/internal/operator/trace"
)

func newTraceCommand(o *options) *cobra.Command {
	cmd := &cobra.Command{Use: "trace", Short: "Record what a disk does in blktrace's format, and report on traces"}
	cmd.AddCommand(newTraceRecordCommand(o), newTraceReportCommand(o))
	return cmd
}

// recording is the flags of trace record.
type recording struct {
	disk, prefix string
	duration     time.Duration
	force        bool
}

func newTraceRecordCommand(o *options) *cobra.Command {
	r := recording{duration: 10 * time.Second}
	cmd := &cobra.Command{
		Use:   "record -o PREFIX",
		Short: "Record a disk's requests into PREFIX.blktrace.0",
		Long: `Record a disk's requests into PREFIX.blktrace.0, which trace report, blkparse,
btt and iowatcher read. A request takes 144 bytes. Ctrl-C ends the recording
early and keeps it.`,
		Example: "  flubberctl trace record --duration 30s -o slow-morning",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if r.prefix == "" {
				return cli.Usagef("name the trace with -o PREFIX")
			} else if r.duration <= 0 {
				return cli.Usagef("--duration must be positive, such as 30s")
			}
			saved, err := r.run(cmd, o)
			if err != nil {
				return err
			}
			if saved.Dropped > 0 {
				cmd.PrintErrf("warning: %d events were dropped because they came faster than they could be saved; record to a faster disk or to /dev/shm\n", saved.Dropped)
			}
			return show(cmd, o, saved, printSaved)
		},
	}
	cmd.Flags().Var(durationFlag{&r.duration}, "duration", "how long to record")
	cmd.Flags().StringVarP(&r.prefix, "output", "o", "", "write `PREFIX`.blktrace.0")
	cmd.Flags().StringVar(&r.disk, "disk", "", "the disk's `NAME`, where there are several")
	cmd.Flags().BoolVar(&r.force, "force", false, "replace an earlier trace of that name")
	return cmd
}

func (r recording) run(cmd *cobra.Command, o *options) (trace.Saved, error) {
	other := trace.FileName(r.prefix, 1)
	if _, err := os.Stat(other); err == nil {
		return trace.Saved{}, fmt.Errorf("%s exists and would be read as part of this trace; choose another prefix", other)
	}
	if info, err := os.Stat(trace.FileName(r.prefix, 0)); err == nil && info.Size() > 0 && !r.force {
		return trace.Saved{}, fmt.Errorf("%s exists: choose another prefix, or replace it with --force", trace.FileName(r.prefix, 0))
	}
	query := url.Values{"disk": {r.disk}, "duration": {r.duration.String()}}
	response, err := o.client().Do(cmd.Context(), http.MethodGet, "/v1/trace?"+query.Encode(), nil)
	if err != nil {
		return trace.Saved{}, err
	}
	defer response.Body.Close()

	meter, began := newMeter(cmd, "recording"), time.Now()
	defer meter.clear()
	return trace.Save(cmd.Context(), trace.FileName(r.prefix, 0), response.Body, func() {
		meter.show(time.Since(began).Seconds() / r.duration.Seconds())
	})
}

func printSaved(w io.Writer, s trace.Saved) error {
	_, err := fmt.Fprintf(w, "%s: %d events, %d dropped\n", s.Path, s.Events, s.Dropped)
	return err
}
