// Slo measures in real time, through the real daemon and its sockets, whether
// each VM gets its SLO. It prints target beside actual as a Markdown table and
// exits with status 1 on a miss. The runs on a FUSE file need root.
package main

import (
	"flag"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"

	"flubber/test/internal/cases"
	"flubber/test/internal/rig"
)

var (
	pattern  = flag.String("run", "", "run only what matches this regular expression, such as 'crowd/hdd$'")
	list     = flag.Bool("list", false, "print the names of the runs and exit")
	parallel = flag.Int("parallel", 6, "how many runs on modelled disks go side by side")
	overNBD  = flag.Bool("nbd", false, "have the VMs on modelled disks use fio over NBD in place of vhost-user")
	warmUp   = flag.Duration("warm-up", 10*time.Second, "time from a cold start to the window")
	window   = flag.Duration("window", 10*time.Second, "how long to measure")
)

// run is one start of the daemon and what is measured on it.
type run struct {
	name    string
	alone   bool // it needs the machine's CPUs or disk to itself
	measure func(rig.T) []line
}

// line is a row of the table.
type line struct {
	vm, target, actual string
	met                bool
}

func main() {
	flag.Parse()
	rig.Main(func(t rig.T) {
		runs := chosen(t)
		if *list {
			for _, r := range runs {
				fmt.Println(r.name)
			}
			return
		}
		rig.Binary(t, "flubberd") // so that no run is measured beside the compiler

		fmt.Println(cases.Heading("run", "VM", "target", "actual", "result"))
		missed := 0
		for _, batch := range batches(runs) {
			missed += measure(t, batch)
		}
		if missed > 0 {
			t.Fatalf("%d of %d runs missed a target; the machine's load average is %s, and other work spoils the timing",
				missed, len(runs), strings.Fields(rig.ReadFile(t, "/proc/loadavg"))[0])
		}
	})
}

func chosen(t rig.T) []run {
	match, err := regexp.Compile(*pattern)
	rig.Check(t, err)
	runs := slices.Concat(spindleRuns(), rogueRuns(), checkpointRuns(), []run{realDiskRun()})
	runs = slices.DeleteFunc(runs, func(r run) bool { return !match.MatchString(r.name) })
	if len(runs) == 0 {
		t.Fatalf("no run matches %q; -list names them", *pattern)
	}
	return runs
}

// batches groups the runs that go side by side.
func batches(runs []run) [][]run {
	var all [][]run
	for i, r := range runs {
		if i == 0 || r.alone || runs[i-1].alone || len(all[len(all)-1]) >= *parallel {
			all = append(all, nil)
		}
		all[len(all)-1] = append(all[len(all)-1], r)
	}
	return all
}

// measure prints the rows of a batch, and returns how many of its runs missed or failed.
func measure(t rig.T, batch []run) (missed int) {
	results := make([][]line, len(batch))
	var running sync.WaitGroup
	for i, r := range batch {
		running.Go(func() {
			if err := rig.Try(func(t rig.T) { results[i] = r.measure(t) }); err != nil {
				t.Logf("%s: %v", r.name, err)
				results[i] = append(results[i], line{actual: "the run failed"})
			}
		})
	}
	running.Wait()

	for i, lines := range results {
		for _, l := range lines {
			result := "met"
			if !l.met {
				result = "**MISSED**"
			}
			fmt.Println(cases.Row(batch[i].name, l.vm, l.target, l.actual, result))
		}
		if slices.ContainsFunc(lines, func(l line) bool { return !l.met }) {
			missed++
		}
	}
	return missed
}

func judge(outcomes []cases.Outcome) []line {
	var lines []line
	for _, o := range outcomes {
		lines = append(lines, line{vm: o.Name, target: o.Target(), actual: o.Actual(), met: o.Met()})
	}
	return lines
}
