// Package demo shows what Flubber is for, with no set-up: the real daemon on a
// modelled spinning disk, loaded through its real sockets, without and then
// with scheduling.
package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/rs/zerolog"

	"flubber/blk"
	"flubber/internal/daemon"
	"flubber/internal/daemon/config"
	"flubber/internal/serve/vhost/frontend"
)

// imageSize is also how far apart the images lie. They are sparse, and are only read.
const imageSize = 25 * blk.GiB

// guest is a VM with one volume, both of its name.
type guest struct {
	name, does string
	slo        blk.SLO
	load       frontend.Load
}

var guests = [...]guest{
	{
		"sequential", "reads 16KiB blocks in order, 16 at a time",
		blk.SLO{IOPS: 1000, Latency: 80 * time.Millisecond},
		frontend.Load{Op: blk.Read, BlockSize: 16 * blk.KiB, Depth: 16},
	},
	{
		"random", "reads 16KiB blocks all over 1GiB, 8 at a time",
		blk.SLO{IOPS: 100, Latency: 80 * time.Millisecond},
		frontend.Load{Op: blk.Read, BlockSize: 16 * blk.KiB, Depth: 8, Random: true, Length: blk.GiB, Seed: 1},
	},
}

// archive is the volume that the backup copies. By its name it lies before the guests'.
const archive = "archive"

// round is one run of the same load, on a daemon that has just started.
type round struct {
	name, policies  string
	settle, measure int // seconds
}

var rounds = [...]round{
	{"unscheduled", "vbc = 'none'\nvlc = 'fifo'\n", 1, 4},
	{"scheduled", "", 2, 8},
}

// outcome is what the clients saw over some time.
type outcome struct {
	guests [len(guests)]frontend.Result
	backup blk.Bandwidth
}

// Run prints the demo to out. The daemon's warnings go to log.
func Run(ctx context.Context, out io.Writer, log zerolog.Logger) (err error) {
	dir, err := makeDir()
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()

	introduce(out)
	var outcomes [len(rounds)]outcome
	for i, r := range rounds {
		fmt.Fprintf(out, "\n%s, for %d s:\n", r.name, r.settle+r.measure)
		if outcomes[i], err = r.run(ctx, filepath.Join(dir, r.name), out, log.Level(zerolog.ErrorLevel)); ctx.Err() != nil {
			return errors.New("the demo was interrupted")
		} else if err != nil {
			return fmt.Errorf("demo: %w", err)
		}
	}
	conclude(out, outcomes)
	return nil
}

// makeDir avoids a TMPDIR so deep that no socket fits under it.
func makeDir() (string, error) {
	const longestParent = 40
	parent, err := filepath.Abs(os.TempDir())
	if err != nil || len(parent) > longestParent {
		parent = "/tmp"
	}
	dir, err := os.MkdirTemp(parent, "flubber-demo")
	if err != nil {
		return "", fmt.Errorf("the demo needs a directory: %w; set TMPDIR to one that you may write", err)
	}
	return dir, nil
}

// prepare writes the images and the config file, as an operator would.
func (r round) prepare(dir string) (*config.Config, error) {
	if err := os.Mkdir(dir, 0o700); err != nil {
		return nil, err
	}
	var text strings.Builder
	text.WriteString("run_dir = '.'\nstate_dir = '.'\n[disk.demo]\nmodel = 'hdd'\n" + r.policies)
	volumes := []string{archive}
	for _, g := range guests {
		fmt.Fprintf(&text, "[vm.%s]\niops = %v\nlatency = '%v'\n", g.name, g.slo.IOPS, g.slo.Latency)
		volumes = append(volumes, g.name)
	}
	for _, name := range volumes {
		fmt.Fprintf(&text, "[volume.%s]\npath = '%[1]s.img'\ndisk = 'demo'\n", name)
		image := filepath.Join(dir, name+".img")
		if err := errors.Join(os.WriteFile(image, nil, 0o600), os.Truncate(image, int64(imageSize))); err != nil {
			return nil, fmt.Errorf("%w; set TMPDIR to a file system that has sparse files", err)
		}
	}
	file := filepath.Join(dir, "flubber.toml")
	if err := os.WriteFile(file, []byte(text.String()), 0o600); err != nil {
		return nil, err
	}
	return config.Load(file)
}

func (r round) run(ctx context.Context, dir string, out io.Writer, log zerolog.Logger) (_ outcome, err error) {
	c, err := r.prepare(dir)
	if err != nil {
		return outcome{}, err
	}
	d, err := daemon.Start(ctx, c, log)
	if err != nil {
		return outcome{}, err
	}
	defer func() { err = errors.Join(err, d.Close()) }()

	var runs [len(guests)]*frontend.Run
	for i, g := range guests {
		disk, dialErr := frontend.Dial(ctx, c.Volumes[g.name].VhostSocket(c.RunDir), frontend.Options{})
		if dialErr != nil {
			return outcome{}, dialErr
		}
		defer disk.Close()
		if runs[i], err = disk.Queue(0).Start(g.load); err != nil {
			return outcome{}, err
		}
		defer func() { err = errors.Join(err, runs[i].Stop()) }()
	}
	copying, err := startBackup(ctx, config.BackgroundSocket(c.RunDir), archive)
	if err != nil {
		return outcome{}, err
	}
	defer func() { err = errors.Join(err, copying.stop()) }()
	return r.watch(ctx, out, runs, copying)
}

// watch prints each second's figures, and returns those of all the seconds after settling.
func (r round) watch(ctx context.Context, out io.Writer, runs [len(guests)]*frontend.Run, copying *backup) (whole outcome, _ error) {
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	for second := 1; second <= r.settle+r.measure; second++ {
		select {
		case <-ctx.Done():
			return whole, ctx.Err()
		case <-ticker.C:
		}
		last := outcome{backup: copying.window()}
		for i, run := range runs {
			if last.guests[i] = run.Window(); last.guests[i].Errors > 0 {
				return whole, fmt.Errorf("guest %s got I/O errors", guests[i].name)
			}
		}
		progress(out, second, last)
		if second > r.settle {
			whole.backup += last.backup / blk.Bandwidth(r.measure)
			for i, result := range last.guests {
				whole.guests[i] = join(whole.guests[i], result)
			}
		}
	}
	return whole, nil
}

// join gives the rate and mean latency of two windows together.
func join(a, b frontend.Result) frontend.Result {
	both := frontend.Result{Elapsed: a.Elapsed + b.Elapsed, Requests: a.Requests + b.Requests}
	if both.Requests > 0 {
		both.Mean = (a.Mean*time.Duration(a.Requests) + b.Mean*time.Duration(b.Requests)) / time.Duration(both.Requests)
	}
	return both
}
