// Command chart prints the README's picture: the Flubber paper's two readers on
// a modelled 7200 rpm disk, unscheduled and then under the default policies.
package main

import (
	"fmt"
	"os"
	"time"

	"flubber/blk"
	"flubber/internal/operator/report"
	"flubber/internal/sim"
	"flubber/internal/sim/diskmodel"
	"flubber/tapdisk"
	"flubber/vbc"
	"flubber/vlc"
)

var readers = []struct {
	name string
	slo  blk.SLO
	base blk.Bytes
	load sim.Workload
}{
	{"sequential reader", blk.SLO{IOPS: 1000, Latency: 80 * time.Millisecond}, 0, sim.Workload{Block: 16 * blk.KiB, Depth: 16, Span: 2 * blk.GiB}},
	{"random reader", blk.SLO{IOPS: 120, Latency: 60 * time.Millisecond}, 25 * blk.GiB, sim.Workload{Block: 16 * blk.KiB, Depth: 8, Random: true}},
}

func simulate(name string, config tapdisk.Config) *report.Run {
	disk, _ := diskmodel.Preset("hdd")
	world, collector := sim.New(1), report.NewCollector(name)
	host := world.AddDisk(diskmodel.New(disk)).AddHost(config)
	host.Scheduler.Trace(collector)
	for _, r := range readers {
		collector.Describe(host.AddGuest(r.slo, blk.Address(r.base), r.load).ID, r.name, r.slo)
	}
	world.Run(30 * time.Second)
	return collector.Finish()
}

func main() {
	runs := []*report.Run{
		simulate("Unscheduled", tapdisk.Config{VBC: vbc.None, VLC: vlc.FIFO}),
		simulate("With Flubber", tapdisk.Config{BackgroundShare: tapdisk.DefaultBackgroundShare}),
	}
	if err := report.WriteSVG(os.Stdout, "Two VMs against their targets on a simulated disk", runs); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}
