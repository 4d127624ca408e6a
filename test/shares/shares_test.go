// Package shares_test sees mclock, dmClock, maxmin and shared = true at work in
// real daemons, on modelled disks. By default a test waits for one second in
// which the figures are roughly right, which a busy machine only delays. With
// -measure it takes one long window, and holds it to the papers' figures.
package shares_test

import (
	"context"
	"flag"
	"fmt"
	"math"
	"strings"
	"testing"
	"time"

	"flubber/blk"
	"flubber/internal/serve/vhost/frontend"
	"flubber/test/internal/rig"
)

var measure = flag.Bool("measure", false, "hold one long window of real time to the papers' figures")

const (
	imageSize = 4 << 30
	block     = 4 * blk.KiB

	settle, longWindow = 8 * time.Second, 8 * time.Second
	shortWindow        = time.Second
	// roughly is the tolerance of a short window. Each test would miss it without its policy.
	roughly = 0.15
)

var busy = frontend.Load{Op: blk.Read, BlockSize: block, Depth: 32, Random: true, Length: 16 * blk.MiB}

// modelled returns the table of a disk named "model" that carries a rate.
func modelled(rate blk.Bandwidth, keys string) string {
	return fmt.Sprintf("[disk.model]\nmodel = 'ssd'\nmodel_rate = '%.0fB/s'\n%s\n", rate, keys)
}

func inBlocks(capacity blk.IOPS) blk.Bandwidth { return blk.Bandwidth(capacity) * blk.Bandwidth(block) }

// guest returns the tables of a VM with one new volume on the modelled disk.
func guest(t *testing.T, d *rig.Daemon, name string, keys ...string) string {
	return fmt.Sprintf("[vm.%s]\n%s\n[volume.%[1]s]\npath = %[3]q\ndisk = 'model'\n",
		name, strings.Join(keys, "\n"), rig.Image(t, d.Path(name+".img"), imageSize))
}

// vm is the loads on one VM's volumes.
type vm []*frontend.Run

func start(t *testing.T, d *rig.Daemon, load frontend.Load, volumes ...string) (runs vm) {
	for _, volume := range volumes {
		disk, err := frontend.Dial(context.Background(), d.Vhost(volume), frontend.Options{})
		rig.Check(t, err)
		t.Cleanup(disk.Close)
		for _, letter := range volume {
			load.Seed = load.Seed*31 + uint64(letter)
		}
		run, err := disk.Queue(0).Start(load)
		rig.Check(t, err)
		runs = append(runs, run)
	}
	return runs
}

// window returns each VM's IOPS over the time to come. No request may have failed.
func window(t *testing.T, length time.Duration, vms []vm) []float64 {
	rates := make([]float64, len(vms))
	for _, wait := range []time.Duration{0, length} {
		time.Sleep(wait)
		clear(rates)
		for i, runs := range vms {
			for _, run := range runs {
				got := run.Window()
				if rates[i] += float64(got.IOPS()); got.Errors > 0 {
					t.Fatalf("%d requests of VM %d failed", got.Errors, i)
				}
			}
		}
	}
	return rates
}

// judge describes a window's IOPS, and says whether they are right to within a tolerance.
type judge func(iops []float64, tolerance float64) (figures string, right bool)

func expect(t *testing.T, what string, tolerance float64, verdict judge, vms ...vm) {
	t.Helper()
	if !*measure {
		rig.Eventually(t, what, func() bool {
			figures, right := verdict(window(t, shortWindow, vms), roughly)
			t.Logf("%s: %s", what, figures)
			return right
		})
		return
	}
	time.Sleep(settle)
	figures, right := verdict(window(t, longWindow, vms), tolerance)
	if t.Logf("%s: %s", what, figures); !right {
		t.Errorf("%s: missed by more than %.0f%%", what, 100*tolerance)
	}
}

// near wants a figure for each VM, in a unit of which one IOPS is scale.
func near(unit string, scale float64, want ...float64) judge {
	return func(iops []float64, tolerance float64) (string, bool) {
		got, right := make([]float64, len(want)), true
		for i := range want {
			got[i] = iops[i] * scale
			right = right && math.Abs(got[i]-want[i]) <= tolerance*want[i]
		}
		return fmt.Sprintf("%.0f %s, want %.0f", got, unit, want), right
	}
}
