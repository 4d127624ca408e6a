package sim

import (
	"fmt"
	"math"
	"testing"
	"time"

	"flubber/blk"
	"flubber/internal/sim/diskmodel"
	"flubber/tapdisk"
	"flubber/vbc"
	"flubber/vlc"
)

var unscheduled = tapdisk.Config{VBC: vbc.None, VLC: vlc.FIFO}

func onEachDisk(t *testing.T, test func(t *testing.T, disk diskmodel.Spec)) {
	t.Helper()
	for _, name := range singleDisks {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, preset(t, name))
		})
	}
}

// window is long enough for a disk to do some thousands of requests.
func window(disk diskmodel.Spec) time.Duration {
	if disk.RPM == 0 {
		return time.Second
	}
	return 20 * time.Second
}

func expectNear[T ~float64](t *testing.T, what string, got, want T, tolerance float64) {
	t.Helper()
	if !(math.Abs(float64(got-want)) <= tolerance*float64(want)) { // which fails NaN too
		t.Errorf("%s is %.3f, want %.3f within %.1f%%", what, got, want, 100*tolerance)
	}
}

// needing returns a VM with its floor set to need a part of a disk.
func needing(part float64, disk diskmodel.Spec, vm tenant) tenant {
	probe := vm
	probe.load.Rate = 1000
	vm.slo.IOPS = blk.IOPS(part * 1000 / needs{disk, 6}.of(probe))
	return vm
}

// overbooking returns two modest VMs, and four greedy ones that bring what is
// promised to so many disks.
func overbooking(times float64, disk diskmodel.Spec) (modest, greedy []tenant) {
	modest = []tenant{
		needing(0.1, disk, tenant{"desktop", blk.SLO{Latency: 100 * ms}, Workload{Block: 64 * blk.KiB, Random: true}}),
		needing(0.1, disk, tenant{"paced", blk.SLO{Latency: 50 * ms}, Workload{Block: 8 * blk.KiB, Random: true, Depth: 64}}),
	}
	modest[1].load.Rate = modest[1].slo.IOPS
	for i, load := range []Workload{
		{Block: 4 * blk.KiB, Random: true, Depth: 256},
		{Block: 16 * blk.KiB, Random: true, Writes: 1, Depth: 32},
		{Block: blk.MiB, Depth: 32},
		{Block: 16 * blk.KiB, Depth: 64},
	} {
		greedy = append(greedy, needing((times-0.2)/4, disk, tenant{fmt.Sprint("greedy ", i), blk.SLO{Latency: 20 * ms}, load}))
	}
	return modest, greedy
}

func TestOverbookingSparesThoseWithinTheirShare(t *testing.T) {
	onEachDisk(t, func(t *testing.T, disk diskmodel.Spec) {
		for _, times := range []float64{2, 10} {
			modest, greedy := overbooking(times, disk)
			all := append(append(modest, greedy...), backup, tenant{"best effort", blk.SLO{}, randomReader.load})
			all[0].slo.Weight, all[1].slo.Weight = 1.5, 1.5
			results := newBench(1, disk, defaults, all...).measure(3*time.Second, max(4*time.Second, window(disk)))
			expectMet(t, modest, results)

			var useful float64 // the part of the disk's time that the requests need
			for i, got := range results {
				if got.LongestGap > 2*time.Second {
					t.Errorf("%s went unserved for %v", all[i].name, got.LongestGap)
				}
				probe := tenant{slo: blk.SLO{Latency: time.Hour}, load: all[i].load}
				probe.load.Rate = got.IOPS
				useful += needs{disk, len(all)}.of(probe)
			}
			if t.Logf("%v times over, %.0f%% of the disk's time is useful", times, useful*100); useful < 0.7 {
				t.Error("throughput collapsed")
			}
		}
	})
}

func TestTheOthersRecoverWithinTwoSeconds(t *testing.T) {
	const at = 10 * time.Second
	stream := Workload{Block: 64 * blk.KiB, Depth: 32}
	scatter := Workload{Block: 4 * blk.KiB, Depth: 32, Random: true, Start: at}
	steady := []tenant{
		{"sequential", blk.SLO{IOPS: 600, Latency: 80 * ms}, sequentialReader.load},
		{"random", blk.SLO{IOPS: 50, Latency: 80 * ms}, Workload{Block: 16 * blk.KiB, Depth: 4, Random: true}},
	}
	until := func(w Workload) Workload { w.Stop = at; return w }
	for name, loads := range map[string][]Workload{
		"arrives":      {scatter},
		"leaves":       {until(stream)},
		"turns random": {until(stream), scatter},
	} {
		t.Run(name, func(t *testing.T) {
			onEachDisk(t, func(t *testing.T, disk diskmodel.Spec) {
				b := newBench(1, disk, defaults, steady...)
				b.host.AddGuest(blk.SLO{IOPS: 300, Latency: 200 * ms}, blk.Address(2*apart), loads...)
				expectMet(t, steady, b.measure(at+2*time.Second, 4*time.Second)) // ten of the longest turns
			})
		})
	}
}

func TestSpareTimeGoesByWeight(t *testing.T) {
	onEachDisk(t, func(t *testing.T, disk diskmodel.Spec) {
		load := Workload{Block: 64 * blk.KiB, Random: true, Depth: 64}
		b := newBench(1, disk, defaults, tenant{load: load}, tenant{slo: blk.SLO{Weight: 3}, load: load})
		got := b.measure(time.Second, window(disk))
		vms := b.host.Scheduler.Stats(b.Now()).VMs
		expectNear(t, "the ratio of their disk times", vms[1].Total.DiskTime.Seconds()/vms[0].Total.DiskTime.Seconds(), 3, 0.05)
		// A disk that reorders does more in a longer turn.
		expectNear(t, "the ratio of their rates", got[1].IOPS/got[0].IOPS, 3, 0.25)
	})
}

func TestBothFloorsAreOwed(t *testing.T) {
	onEachDisk(t, func(t *testing.T, disk diskmodel.Spec) {
		video := tenant{"video", blk.SLO{IOPS: 10, Bandwidth: disk.Rate * 0.6}, Workload{Block: 256 * blk.KiB, Depth: 16}}
		hog := tenant{"hog", blk.SLO{Weight: 10}, Workload{Block: 64 * blk.KiB, Random: true, Depth: 64}}
		expectMet(t, []tenant{video}, newBench(1, disk, defaults, video, hog).measure(2*time.Second, window(disk)))
	})
}

func TestACapBindsBesideOthersAndIsReached(t *testing.T) {
	onEachDisk(t, func(t *testing.T, disk diskmodel.Spec) {
		capped := tenant{slo: blk.SLO{MaxIOPS: 500}, load: sequentialReader.load}
		got := newBench(1, disk, defaults, capped, tenant{load: randomReader.load}).measure(2*time.Second, window(disk))
		expectNear(t, "the capped rate", got[0].IOPS, 500, 0.02)
	})
}

func TestALoneVMGetsTheRawDevice(t *testing.T) {
	onEachDisk(t, func(t *testing.T, disk diskmodel.Spec) {
		for _, load := range []Workload{
			{Block: 4 * blk.KiB, Random: true, Depth: 1},
			{Block: 4 * blk.KiB, Random: true, Depth: 32},
			{Block: blk.MiB, Depth: 8, Writes: 1},
			{Block: 16 * blk.KiB, Depth: 16},
			{Block: 16 * blk.KiB, Depth: 16, Think: ms / 2},
		} {
			vm := tenant{slo: blk.SLO{IOPS: 50, Latency: 20 * ms}, load: load}
			raw := newBench(1, disk, unscheduled, vm).measure(time.Second, window(disk))[0]
			if got := newBench(1, disk, defaults, vm).measure(time.Second, window(disk))[0]; got.IOPS < 0.97*raw.IOPS {
				t.Errorf("%+v gets %.0f IOPS, and %.0f unscheduled", load, got.IOPS, raw.IOPS)
			}
		}
	})
}

func TestAWrongModelIsSoonCorrected(t *testing.T) {
	learn := func(name string) blk.CostModel {
		b := newBench(1, preset(t, name), defaults, pair...)
		b.Run(3 * time.Second)
		return b.host.Scheduler.Stats(b.Now()).Model
	}
	config := defaults
	config.Learned = learn("ssd")
	expectMet(t, pair, newBench(1, preset(t, "hdd"), config, pair...).measure(3*time.Second, 5*time.Second))

	config.Learned = learn("hdd")
	right := newBench(1, preset(t, "ssd"), defaults, pair...).measure(time.Second, time.Second)
	wrong := newBench(1, preset(t, "ssd"), config, pair...).measure(time.Second, time.Second)
	expectNear(t, "the SSD's rate", wrong[0].IOPS+wrong[1].IOPS, right[0].IOPS+right[1].IOPS, 0.05)
}

func TestTheCostModelIsLearned(t *testing.T) {
	disk := preset(t, "hdd")
	b := newBench(1, disk, defaults, crowd...)
	b.Run(5 * time.Second)
	stats := b.host.Scheduler.Stats(b.Now())
	if !stats.Measured || !stats.Seeks {
		t.Errorf("measured: %t, seeks: %t; want both", stats.Measured, stats.Seeks)
	}
	expectNear(t, "the rate", stats.Model.Read.Rate, disk.Rate, 0.1)
	expectNear(t, "the seek in seconds", stats.Model.Read.Position.Seconds(), needs{disk: disk}.position(apart), 0.2)
}

func TestNobodyIsWaitedForOnAnSSD(t *testing.T) {
	b := newBench(1, preset(t, "ssd"), defaults, crowd...)
	b.Run(2 * time.Second)
	for _, vm := range b.host.Scheduler.Stats(b.Now()).VMs {
		if vm.Total.Waits > 0 {
			t.Errorf("the disk waited %d times for %s", vm.Total.Waits, crowd[vm.ID].name)
		}
	}
}

func TestATargetOutOfReachThrottlesNobody(t *testing.T) {
	onEachDisk(t, func(t *testing.T, disk diskmodel.Spec) {
		rate := func(latency time.Duration) blk.IOPS {
			dreamer := tenant{slo: blk.SLO{Latency: latency}, load: Workload{Block: 4 * blk.KiB, Random: true, Think: 20 * ms}}
			return newBench(1, disk, defaults, dreamer, tenant{load: Workload{Block: 64 * blk.KiB, Random: true, Depth: 32}}).measure(2*time.Second, window(disk))[1].IOPS
		}
		if beside, usual := rate(10*time.Microsecond), rate(0); beside < 0.9*usual {
			t.Errorf("its neighbour gets %.0f IOPS, and %.0f if it has no target", beside, usual)
		}
	})
}

func TestANeighboursFlushesAreChargedToIt(t *testing.T) {
	flusher := tenant{"flusher", blk.SLO{}, Workload{Block: 4 * blk.KiB, Random: true, Writes: 1, Depth: 8, FlushEvery: 4}}
	reader := tenant{"reader", blk.SLO{IOPS: 80, Latency: 60 * ms}, Workload{Block: 4 * blk.KiB, Random: true, Depth: 4}}
	onEachDisk(t, func(t *testing.T, disk diskmodel.Spec) {
		expectMet(t, []tenant{reader}, newBench(1, disk, defaults, reader, flusher).measure(2*time.Second, window(disk)))
	})
}

func TestAFlushIsNotChargedForANeighboursCachedWrites(t *testing.T) {
	journal := tenant{"journal", blk.SLO{IOPS: 20, Latency: 100 * ms}, Workload{Block: 4 * blk.KiB, Writes: 1, FlushEvery: 1}}
	scribbler := tenant{"scribbler", blk.SLO{IOPS: 1000}, Workload{Block: 4 * blk.KiB, Random: true, Writes: 1, Depth: 8}}
	reader := tenant{"reader", blk.SLO{IOPS: 10}, randomReader.load}
	b := newBench(1, preset(t, "hdd-cache"), defaults, journal, scribbler, reader)
	expectMet(t, []tenant{journal}, b.measure(2*time.Second, 20*time.Second))
	if vm := b.host.Scheduler.Stats(b.Now()).VMs[0]; vm.Promised > 0.33 {
		t.Errorf("the journal's floor is said to take %.0f%% of the disk", vm.Promised*100)
	}
}

func TestBurstsAndRandomArrivalsKeepTheirLatency(t *testing.T) {
	tenants := []tenant{
		{"poisson", blk.SLO{IOPS: 30, Latency: 50 * ms}, Workload{Block: 8 * blk.KiB, Random: true, Depth: 64, Rate: 30, Poisson: true}},
		{"bursty", blk.SLO{Latency: 100 * ms}, Workload{Block: 8 * blk.KiB, Random: true, Depth: 4, On: 200 * ms, Off: 800 * ms}},
		{"thinker", blk.SLO{IOPS: 10, Latency: 30 * ms}, Workload{Block: 4 * blk.KiB, Random: true, Think: 30 * ms}},
		{"hog", blk.SLO{}, Workload{Block: blk.MiB, Depth: 32}},
	}
	onEachDisk(t, func(t *testing.T, disk diskmodel.Spec) {
		expectMet(t, tenants, newBench(1, disk, defaults, tenants...).measure(2*time.Second, 40*time.Second))
	})
}

func TestAVMThatWakesBesideABackupKeepsItsLatency(t *testing.T) {
	desktop := tenant{"desktop", blk.SLO{IOPS: 20, Latency: 40 * ms}, inSpells(paced(8*blk.KiB, 20, 0), 400*ms, 4*time.Second)}
	job := tenant{"backup", backup.slo, scanning}
	for _, name := range diskmodel.Names() {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			got := newBench(1, preset(t, name), defaults, desktop, job).measure(10*time.Second, 30*time.Second)
			if got[0].Mean > desktop.slo.Latency || got[0].P99 > 3*desktop.slo.Latency {
				t.Error("MISSED", desktop.describe(got[0]))
			}
		})
	}
}
