// Guests boots two Linux guests on one modelled disk. On ext4, one commits small
// writes while the other copies gigabytes through its page cache. It prints what
// each gets with no scheduler and with Flubber, and exits with status 1 if Flubber misses.
package main

import (
	"flag"
	"fmt"
	"regexp"
	"time"

	"flubber/blk"
	"flubber/test/internal/cases"
	"flubber/test/internal/rig"
)

var (
	pattern   = flag.String("run", "", "run only what matches this regular expression, such as 'array/Flubber'")
	gibibytes = flag.Int64("size", 2, "what is copied, in GiB")
)

// target is the committing guest's.
var target = cases.VM{IOPS: 30, Latency: 30 * time.Millisecond}

// disk is a model and the rate of each of its platters. That is low, so that an
// emulated CPU can outrun the disk, as a real one does.
type disk struct {
	model string
	rate  blk.Bandwidth
}

var disks = []disk{{"hdd-writeback", 30e6}, {"array", 5e6}}

// scheduler is the keys of the disk's table.
type scheduler struct{ name, keys string }

var (
	none    = scheduler{"none", "vbc = 'none'\nvlc = 'fifo'"}
	flubber = scheduler{"Flubber", ""}
)

func main() {
	flag.Parse()
	rig.Main(func(t rig.T) {
		match, err := regexp.Compile(*pattern)
		rig.Check(t, err)
		if *gibibytes < 1 {
			t.Fatalf("-size must be 1 or more")
		}
		fmt.Println(cases.Heading("disk", "scheduler", "target", "requests", "commits a second", "commit, mean", "commit, p99", "copy", "result"))
		ran, missed := 0, 0
		for _, k := range disks {
			for _, s := range []scheduler{none, flubber} {
				if !match.MatchString(k.model + "/" + s.name) {
					continue
				}
				var got result
				rig.Check(t, rig.Try(func(t rig.T) { got = measure(t, k, s) }))
				fmt.Println(got.row(k.model, s.name))
				if ran++; s == flubber && !got.met() {
					missed++
				}
			}
		}
		if ran == 0 {
			t.Fatalf("no run matches %q: they are named DISK/SCHEDULER", *pattern)
		} else if missed > 0 {
			t.Fatalf("Flubber missed the target on %d of the disks; other work on the machine spoils the timing", missed)
		}
	})
}

// result is what the guests got while the copy lasted.
type result struct {
	requests  cases.Outcome // the committing guest's, as the daemon counts them
	commits   int64
	mean, p99 time.Duration // of a commit, as the guest times it
	copied    blk.Bandwidth
}

// met also holds the guest's own clock to the target: a commit may take that long for each of its requests.
func (r result) met() bool {
	allowed := r.requests.Latency * time.Duration(r.requests.Got.Requests) / time.Duration(r.commits)
	return r.requests.Met() && r.mean <= allowed
}

func (r result) row(disk, scheduler string) string {
	verdict := "met"
	if !r.met() {
		verdict = "**MISSED**"
	}
	return cases.Row(disk, scheduler, r.requests.Target(), r.requests.Actual(), fmt.Sprintf("%.1f", 1/r.mean.Seconds()),
		cases.Milliseconds(r.mean), cases.Milliseconds(r.p99), cases.Megabytes(r.copied), verdict)
}
