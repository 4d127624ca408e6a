// Compare runs the SLO cases under Flubber and under Linux's BFQ and io.cost,
// on the same modelled disk, and prints a Markdown table for each.
//
// All run as fio jobs in one emulated guest. For Flubber each job has its own
// volume. For the others the guest has the whole disk, which flubberd serves
// unscheduled, and each job has its own cgroup. Each of the others is tried
// with many settings, and measured afresh with those that came nearest the
// targets.
package main

import (
	"flag"
	"fmt"
	"regexp"
	"time"

	"flubber/internal/sim/diskmodel"
	"flubber/test/internal/cases"
	"flubber/test/internal/rig"
)

var (
	pattern = flag.String("run", "", "run only what matches this regular expression, such as 'crowd/hdd$'")
	noPeers = flag.Bool("no-peers", false, "measure only Flubber")
	rounds  = flag.Int("rounds", 3, "how often to adjust a peer's weights towards the targets")
)

var (
	loneTiming  = cases.Timing{WarmUp: time.Second, Window: time.Second}
	trialTiming = cases.Timing{WarmUp: 2 * time.Second, Window: 4 * time.Second}
	finalTiming = cases.Timing{WarmUp: 10 * time.Second, Window: 10 * time.Second}
)

func main() {
	flag.Parse()
	rig.Main(func(t rig.T) {
		match, err := regexp.Compile(*pattern)
		rig.Check(t, err)
		ran := false
		for _, model := range []string{"hdd", "hdd-ncq"} {
			for _, c := range cases.All() {
				if name := c.Name + "/" + model; match.MatchString(name) {
					rig.Check(t, rig.Try(func(t rig.T) { compare(t, name, c, model) }))
					ran = true
				}
			}
		}
		if !ran {
			t.Fatalf("nothing matches %q", *pattern)
		}
	})
}

func compare(t rig.T, name string, c cases.Case, model string) {
	b := newBench(t, c, model)
	heading, targets := []string{"scheduler"}, []string{"target"}
	for _, vm := range c.VMs {
		heading, targets = append(heading, vm.Name), append(targets, vm.Target())
	}
	fmt.Printf("### %s\n\n", name)
	fmt.Println(cases.Heading(append(heading, "guest CPU", "settings")...))
	fmt.Println(cases.Row(append(targets, "", "")...))

	fmt.Println(row("Flubber", b.runFlubber(finalTiming), "the targets"))
	if !*noPeers {
		fmt.Println(row("each VM alone", b.runEachAlone(), "no scheduler"))
		spec, _ := diskmodel.Preset(model)
		for _, best := range b.bestSettings(needs(c, spec), spec) {
			fmt.Println(row(best.name, b.runPeer(best, finalTiming), best.String()))
		}
	}
	fmt.Println()
}

// row shows each miss in bold.
func row(scheduler string, r result, settings string) string {
	cells := []string{scheduler}
	for _, o := range r.outcomes {
		mark := ""
		if !o.Met() {
			mark = "**"
		}
		cells = append(cells, mark+o.Actual()+mark)
	}
	return cases.Row(append(cells, fmt.Sprintf("%.0f%%", 100*r.cpu), settings)...)
}
