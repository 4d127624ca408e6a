package operator

import (
	"fmt"
	"testing"
	"time"

	"flubber/blk"
	"flubber/internal/daemon/control"
	"flubber/internal/operator/suggest"
	"flubber/internal/sim"
	"flubber/internal/sim/diskmodel"
	"flubber/tapdisk"
	"flubber/vbc"
	"flubber/vlc"
)

// watch runs a host, and returns the status that a daemon would then give. The VMs are named by their IDs.
func watch(world *sim.World, host *sim.Host, length time.Duration) (status control.Status) {
	const every = 2 * time.Second
	histories := map[blk.VMID]*suggest.History{}
	for _, vm := range host.Scheduler.Stats(world.Now()).VMs {
		histories[vm.ID] = suggest.NewHistory(world.Now())
	}
	for range length / every {
		world.Run(every)
		stats := host.Scheduler.Stats(world.Now())
		status = control.Status{Disks: []control.Disk{{
			Name: "d", VBC: "credit", VLC: "bdedf", Measured: stats.Measured, Seeks: stats.Seeks, Model: control.NewCostModel(stats.Model),
		}}}
		for _, vm := range stats.VMs {
			status.VMs = append(status.VMs, control.VM{Name: fmt.Sprint(vm.ID), Disks: []control.VMDisk{
				{Disk: "d", Promised: float64(vm.Promised), Demand: histories[vm.ID].Observe(world.Now(), &vm.Total)},
			}})
		}
	}
	return status
}

// This runs in virtual time. It is here because the race detector would slow it tenfold.
func TestASuggestedSLOHoldsBesideAHog(t *testing.T) {
	hog := sim.Workload{Block: 256 * blk.KiB, Depth: 32, Random: true}
	for _, model := range []string{"hdd", "hdd-ncq", "array", "flash", "network"} {
		for name, workload := range map[string]sim.Workload{
			"paced":  {Block: 8 * blk.KiB, Random: true, Writes: 0.3, Rate: 30, Poisson: true, Depth: 16},
			"deep":   {Block: 64 * blk.KiB, Random: true, Depth: 8},
			"stream": {Block: 256 * blk.KiB, Rate: 40, Depth: 4},
		} {
			for _, hogged := range []bool{false, true} {
				spec, _ := diskmodel.Preset(model)
				world := sim.New(1)
				host := world.AddDisk(diskmodel.New(spec)).AddHost(tapdisk.Config{VBC: vbc.Credit, VLC: vlc.BDEDF})
				guest := host.AddGuest(blk.SLO{}, 0, workload)
				neighbour := host.AddGuest(blk.SLO{}, blk.Address(100*blk.GiB))
				if hogged {
					neighbour.Start(hog)
				}
				loads := suggest.Loads(watch(world, host, 10*time.Second), "0")
				loads[0].Disk.Rotational = spec.RPM > 0
				s, err := suggest.For("0", blk.SLO{}, loads)
				if err != nil {
					t.Fatal(err)
				}
				slo, before := s.Target.SLO(), guest.Take()
				if host.Scheduler.SetSLO(world.Now(), guest.ID, slo); !hogged {
					neighbour.Start(hog)
				}
				world.Run(5 * time.Second)
				guest.Take()
				world.Run(10 * time.Second)
				got := guest.Take()
				owed := max(slo.IOPS, blk.IOPS(slo.Bandwidth)/blk.IOPS(workload.Block))
				if workload.Rate > 0 {
					owed = min(owed, 0.9*workload.Rate)
				}
				report := t.Logf
				if got.Mean > slo.Latency*105/100 || got.IOPS < 0.95*owed || suggest.Doubts(slo, loads) != nil {
					report = t.Errorf
				}
				report("%s on %s, hogged %t: had %.0f IOPS at %v; %q gives %.0f at %v %q",
					name, model, hogged, before.IOPS, before.Mean, s.Command, got.IOPS, got.Mean, suggest.Doubts(slo, loads))
			}
		}
	}
}
