package sim

import (
	"slices"
	"testing"
	"time"

	"flubber/blk"
	"flubber/internal/sim/diskmodel"
	"flubber/tapdisk"
)

func TestAMissIsGivenItsReason(t *testing.T) {
	random := func(depth int) Workload { return Workload{Block: 4 * blk.KiB, Random: true, Depth: depth} }
	light := random(8)
	light.Rate = 20
	for _, c := range []struct {
		name string
		slo  blk.SLO
		load Workload
		want tapdisk.Miss
	}{
		{"on target", blk.SLO{IOPS: 50, Latency: 100 * ms}, random(4), ""},
		{"asks for less", blk.SLO{IOPS: 60, Latency: 100 * ms}, light, ""},
		{"overbooked", blk.SLO{IOPS: 400}, random(8), tapdisk.Overbooked},
		{"capped", blk.SLO{Latency: 100 * ms, MaxIOPS: 20}, random(8), tapdisk.Capped},
		{"deep queue", blk.SLO{IOPS: 50, Latency: 60 * ms}, random(64), tapdisk.DeepQueue},
		{"below the device", blk.SLO{Latency: ms}, random(1), tapdisk.BelowDevice},
	} {
		t.Run(c.name, func(t *testing.T) {
			b := newBench(1, preset(t, "hdd"), defaults, tenant{slo: c.slo, load: c.load}, tenant{slo: blk.SLO{IOPS: 40}, load: random(8)})
			b.Run(5 * time.Second)
			for range 20 {
				b.Run(370 * ms)
				stats := b.host.Scheduler.Stats(b.Now())
				if vm := stats.VMs[0]; vm.Miss != c.want {
					t.Fatalf("at %v the reason is %q, want %q: %+v", time.Duration(b.Now()), vm.Miss, c.want, vm.Recent)
				}
				if overbooked := stats.Promised > 1; overbooked != (c.want == tapdisk.Overbooked) {
					t.Fatalf("%.0f%% of the disk is promised", stats.Promised*100)
				}
			}
		})
	}
}

func TestANeighboursHarmIsPutDownToIt(t *testing.T) {
	for _, c := range storageCases(t) {
		for _, config := range []tapdisk.Config{unscheduled, defaults} {
			t.Run(c.name+"/"+string(config.VBC), func(t *testing.T) {
				t.Parallel()
				b, hog := newBench(1, c.disk, config, slices.Concat(c.guests, c.hogs)...), blk.VMID(len(c.guests))
				b.Run(2 * time.Second)
				for range 20 {
					b.Run(370 * ms)
					for _, vm := range b.host.Scheduler.Stats(b.Now()).VMs[:hog] {
						if vm.Miss != "" && (vm.Miss != tapdisk.Neighbour || vm.Cause != hog && len(c.guests) == 1) {
							t.Fatalf("at %v the reason is %q, by VM %d: %+v", time.Duration(b.Now()), vm.Miss, vm.Cause, vm.Recent)
						}
					}
				}
			})
		}
	}
}

func TestAVMWithNoTargetThatWaitsForSecondsIsStarved(t *testing.T) {
	b := newBench(1, preset(t, "hdd"), defaults, needing(0.95, preset(t, "hdd"), randomReader), tenant{load: scanning})
	b.Run(10 * time.Second)
	if vm := b.host.Scheduler.Stats(b.Now()).VMs[1]; vm.Miss != tapdisk.Starved || vm.Cause != 0 {
		t.Errorf("the reason is %q, by VM %d: %+v", vm.Miss, vm.Cause, vm.Recent)
	}
}

func TestALateTailIsAMiss(t *testing.T) {
	vm := tenant{slo: blk.SLO{P99Latency: 15 * ms}, load: paced(4*blk.KiB, 300, 0)}
	b := newBench(1, preset(t, "array"), unscheduled, vm, tenant{load: scattering(4*blk.KiB, 4, 0)})
	b.Run(5 * time.Second)
	if got := b.host.Scheduler.Stats(b.Now()).VMs[0]; got.Recent.Latency > 15*ms || got.Miss != tapdisk.Neighbour {
		t.Errorf("the reason is %q: %+v", got.Miss, got.Recent)
	}
}

// ailing is a disk that can be swapped for a slower one.
type ailing struct {
	healthy, sick diskmodel.Disk
	ill           bool
}

func (a *ailing) Start(now blk.Time, c *blk.Command) {
	if a.ill {
		a.sick.Start(now, c)
	} else {
		a.healthy.Start(now, c)
	}
}

func (a *ailing) Next(now blk.Time) (*blk.Command, blk.Time) {
	c, again := a.healthy.Next(now)
	if c != nil {
		return c, again
	}
	c, other := a.sick.Next(now)
	return c, min(again, other)
}

func TestADeviceThatSlowsDownIsNamed(t *testing.T) {
	slow := preset(t, "hdd")
	slow.RPM, slow.Seek, slow.Rate = slow.RPM/3, slow.Seek*3, slow.Rate/3
	disk, world := &ailing{healthy: diskmodel.New(preset(t, "hdd")), sick: diskmodel.New(slow)}, New(1)
	host := world.AddDisk(disk).AddHost(defaults)
	host.AddGuest(randomReader.slo, 0, randomReader.load)
	world.Run(10 * time.Second)
	disk.ill = true
	world.Run(4 * time.Second)
	if got := host.Scheduler.Stats(world.Now()).VMs[0].Miss; got != tapdisk.SlowDevice {
		t.Errorf("the reason is %q, want %q", got, tapdisk.SlowDevice)
	}
}

func TestStatsAgreeWithTheGuests(t *testing.T) {
	b := newBench(1, preset(t, "hdd"), defaults, pair...)
	got := b.measure(4*time.Second, 1990*ms)
	stats := b.host.Scheduler.Stats(b.Now())
	for i, vm := range stats.VMs {
		expectNear(t, "the rate", vm.Recent.IOPS, got[i].IOPS, 0.01)
		expectNear(t, "the mean in seconds", vm.Recent.Latency.Seconds(), got[i].Mean.Seconds(), 0.01)
		expectNear(t, "the p99 in seconds", vm.Recent.P99.Seconds(), got[i].P99.Seconds(), 0.1)
	}
	expectNear(t, "the sum of their shares", stats.VMs[0].Recent.Share+stats.VMs[1].Recent.Share, 1, 0.02)
}

func TestABacklogIsTimed(t *testing.T) {
	b := newBench(1, preset(t, "ssd"), defaults, tenant{slo: blk.SLO{MaxIOPS: 10}, load: Workload{Block: 4 * blk.KiB, Depth: 250}})
	b.Run(5 * time.Second)
	expectNear(t, "the backlog in seconds", b.host.Scheduler.Stats(b.Now()).VMs[0].Backlog.Seconds(), 25, 0.1)
}

func TestOneSLOCoversAVMsDisks(t *testing.T) {
	for _, c := range []struct {
		name string
		slo  blk.SLO
	}{{"floor", blk.SLO{IOPS: 160, Weight: 0.001}}, {"cap", blk.SLO{MaxIOPS: 160, Weight: 100}}} {
		t.Run(c.name, func(t *testing.T) {
			world, account := New(1), &tapdisk.Account{}
			var parts []*Guest
			for range 2 {
				host := world.AddDisk(diskmodel.New(preset(t, "hdd"))).AddHost(defaults)
				g := host.AddGuest(c.slo, 0, randomReader.load)
				host.Scheduler.Join(g.ID, account)
				host.AddGuest(blk.SLO{}, blk.Address(apart), randomReader.load)
				parts = append(parts, g)
			}
			total := func() blk.IOPS { return parts[0].Take().IOPS + parts[1].Take().IOPS }
			world.Run(3 * time.Second)
			total()
			world.Run(20 * time.Second)
			expectNear(t, "the total rate", total(), 160, 0.05)
		})
	}
}
