package sim

import (
	"slices"
	"testing"
	"time"

	"flubber/blk"
	"flubber/internal/sim/diskmodel"
	"flubber/tapdisk"
)

func paced(block blk.Bytes, rate blk.IOPS, writes float64) Workload {
	return Workload{Block: block, Random: true, Writes: writes, Depth: 64, Rate: rate, Poisson: true, Span: 4 * blk.GiB}
}

func inSpells(w Workload, on, off time.Duration) Workload {
	w.On, w.Off = on, off
	return w
}

var (
	copying    = Workload{Block: blk.MiB, Writes: 1, Depth: 16, Span: 16 * blk.GiB}
	scanning   = Workload{Block: blk.MiB, Depth: 32, Span: 16 * blk.GiB}
	committing = Workload{Block: 16 * blk.KiB, Writes: 1, FlushEvery: 1}
)

func scattering(block blk.Bytes, depth int, writes float64) Workload {
	return Workload{Block: block, Random: true, Depth: depth, Writes: writes, Span: 8 * blk.GiB}
}

// storageCases are a database, a web server or a desktop beside a hog, on each kind of storage.
func storageCases(t testing.TB) []contest {
	const k = blk.KiB
	vm := func(name string, floor blk.IOPS, latency time.Duration, load Workload) tenant {
		return tenant{name, blk.SLO{IOPS: floor, Latency: latency}, load}
	}
	on := func(name, model string, hog Workload, guests ...tenant) contest {
		return contest{name: name, seed: 1, disk: preset(t, model), guests: guests, hogs: []tenant{{name: "hog", load: hog}}}
	}
	db, web := vm("db", 300, 25*ms, scattering(8*k, 8, 0)), vm("web", 100, 25*ms, paced(4*k, 100, 0))
	tailDB, tailWeb := db, web
	tailDB.slo.P99Latency, tailWeb.slo.P99Latency = 50*ms, 50*ms
	return []contest{
		on("array, random hog", "array", scattering(8*k, 64, 0), vm("web", 150, 15*ms, paced(4*k, 150, 0))),
		on("array, scan", "array", scanning, db, web),
		on("array, scan, p99", "array", scanning, tailDB, tailWeb),
		on("battery, random writes", "array-battery", scattering(64*k, 32, 1), vm("web", 150, 20*ms, paced(8*k, 150, 0.3))),
		on("cache, commits", "hdd-writeback", copying, vm("db", 30, 30*ms, committing)),
		on("cache, desktop", "hdd-writeback", scattering(64*k, 32, 1), vm("desktop", 20, 40*ms, paced(8*k, 20, 0.3))),
		on("cache, waking", "hdd-writeback", scanning, vm("desktop", 20, 40*ms, inSpells(paced(8*k, 20, 0), 400*ms, 3600*ms))),
		on("flash, commits", "flash", copying, vm("db", 200, 4*ms, committing)),
		on("flash, storms", "flash", inSpells(copying, time.Second, 2*time.Second), vm("db", 200, 4*ms, committing)),
		on("flash, reads", "flash", copying, vm("web", 1500, 2500*time.Microsecond, paced(4*k, 1500, 0))),
		on("network, IOPS", "network", scattering(4*k, 64, 0), vm("db", 600, 3*ms, paced(16*k, 600, 0.3))),
		on("network, bytes", "network", scanning, vm("db", 400, 2500*time.Microsecond, scattering(16*k, 1, 0))),
	}
}

// shortfalls are the cases in which the targets hold, but less work is kept than
// the baseline calls for. docs/benchmarks.md says why.
var shortfalls = map[string]float64{"array, scan, p99": 0.6}

func TestTargetsHoldOnEveryKindOfStorage(t *testing.T) {
	for _, c := range storageCases(t) {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			best, got := c.baseline(), c.run(defaults, 0)
			t.Logf("no scheduler: %s", c.describe(best.Unscheduled))
			t.Logf("best cap:     %s", c.describe(best.Results))
			t.Logf("Flubber:      %s", c.describe(got))
			if best.Results == nil {
				t.Fatal("no cap meets the targets, so the case shows nothing")
			}
			if least, known := shortfalls[c.name]; known && c.met(got) && c.kept(best, got) >= least {
				return
			}
			if !c.matches(best, got) {
				t.Error("Flubber does worse than the baseline")
			}
		})
	}
}

// A window that was sized for one arm must not keep an array from showing what it can do.
func TestAnArrayIsNotUsedAsOneDiskWhenAllHaveTargets(t *testing.T) {
	log := tenant{"log", blk.SLO{Latency: ms / 5}, Workload{Block: 16 * blk.KiB, Writes: 1, FlushEvery: 1, Think: 20 * ms}}
	reader := tenant{"reader", blk.SLO{IOPS: 100, Latency: time.Second}, scattering(16*blk.KiB, 32, 0)}
	oneDisk := newBench(1, preset(t, "hdd"), defaults, pair...)
	oneDisk.Run(3 * time.Second)
	misled := defaults
	misled.Learned = oneDisk.host.Scheduler.Stats(oneDisk.Now()).Model
	for name, config := range map[string]tapdisk.Config{"cold": defaults, "with the saved model of one disk": misled} {
		t.Run(name, func(t *testing.T) {
			disk := preset(t, "array-battery")
			raw := newBench(1, disk, unscheduled, log, reader).measure(3*time.Second, 5*time.Second)
			got := newBench(1, disk, config, log, reader).measure(3*time.Second, 5*time.Second)
			expectMet(t, []tenant{log, reader}, got)
			expectNear(t, "the reader's rate", got[1].IOPS, raw[1].IOPS, 0.1)
		})
	}
}

// sparse is a disk on which the second image is all hole.
type sparse struct {
	diskmodel.Disk
	holes []*blk.Command
}

func (s *sparse) Start(now blk.Time, c *blk.Command) {
	if blk.Bytes(c.Address)/apart == 1 {
		s.holes = append(s.holes, c)
	} else {
		s.Disk.Start(now, c)
	}
}

func (s *sparse) Next(now blk.Time) (*blk.Command, blk.Time) {
	if len(s.holes) == 0 {
		return s.Disk.Next(now)
	}
	c := s.holes[0]
	s.holes = s.holes[1:]
	return c, now
}

func TestHolesDoNotTeachTheModel(t *testing.T) {
	for name, holes := range map[string]Workload{"scanned": scanning, "scattered": scattering(4*blk.KiB, 4, 0)} {
		t.Run(name, func(t *testing.T) {
			holes.Start, holes.Think = 3*time.Second, 2*ms
			b := benchIn(New(1), &sparse{Disk: diskmodel.New(preset(t, "hdd"))}, defaults, []tenant{randomReader, {load: holes}})
			b.Run(3 * time.Second)
			before := b.host.Scheduler.Stats(b.Now()).Model
			expectMet(t, b.tenants[:1], b.measure(time.Second, 5*time.Second))
			after := b.host.Scheduler.Stats(b.Now()).Model
			for _, size := range []blk.Bytes{4 * blk.KiB, blk.MiB} {
				if was, is := before.Of(blk.Read, size, false), after.Of(blk.Read, size, false); is < was*8/10 {
					t.Errorf("a read of %d bytes cost %v, and now %v", size, was, is)
				}
			}
		})
	}
}

func TestRestraintThatDoesNotHelpIsUndone(t *testing.T) {
	for _, name := range []string{"hdd-ncq", "array", "ssd", "network"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			disk, hog := preset(t, name), tenant{load: scattering(64*blk.KiB, 32, 0)}
			vm := tenant{load: scattering(64*blk.KiB, 2, 0)}
			alone := newBench(1, disk, unscheduled, vm).measure(0, time.Second)[0]
			raw := newBench(1, disk, unscheduled, vm, hog).measure(time.Second, 4*time.Second)[1]
			vm.slo.Latency = alone.Mean / 5
			b := newBench(1, disk, defaults, vm, hog)
			if got := b.measure(6*time.Second, 4*time.Second)[1]; got.IOPS < 0.8*raw.IOPS {
				t.Errorf("the hog gets %.0f IOPS, and %.0f unscheduled", got.IOPS, raw.IOPS)
			}
			if miss := b.host.Scheduler.Stats(b.Now()).VMs[0].Miss; miss != tapdisk.BelowDevice {
				t.Errorf("the reason is %q", miss)
			}
		})
	}
}

// It sends about thirty requests in a run, so one seed would show little.
func TestAVMThatSeldomWakesKeepsItsTargetsOnMostSeeds(t *testing.T) {
	t.Parallel()
	const seeds = 100
	all, met := storageCases(t), 0
	c := all[slices.IndexFunc(all, func(c contest) bool { return c.name == "cache, waking" })]
	for c.seed = 1; c.seed <= seeds; c.seed++ {
		if c.met(c.run(defaults, 0)) {
			met++
		}
	}
	expectPart(t, "the targets held", met, seeds, 0.9)
}

func TestRestraintEbbsWhenThereIsRoom(t *testing.T) {
	web := tenant{"web", blk.SLO{IOPS: 150, Latency: 15 * ms}, paced(4*blk.KiB, 150, 0)}
	b := newBench(1, preset(t, "array"), defaults, web, tenant{load: scattering(8*blk.KiB, 64, 0)})
	held := b.measure(5*time.Second, 2*time.Second)[1].IOPS
	b.host.Scheduler.SetSLO(b.Now(), 0, blk.SLO{IOPS: 150, Latency: 200 * ms})
	if free := b.measure(time.Second, 2*time.Second)[1].IOPS; free < 1.6*held {
		t.Errorf("the hog got %.0f IOPS beside a tight target, and %.0f beside a lax one", held, free)
	}
}

// The greedy VMs are owed all that they send, so there is no loan to pace.
func TestOverbookingSparesTheModestOnAParallelDevice(t *testing.T) {
	for name, latency := range map[string]time.Duration{"array": 50 * ms, "ssd": 3 * ms, "network": 10 * ms} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			web := tenant{"web", blk.SLO{IOPS: 100, Latency: latency}, paced(4*blk.KiB, 100, 0)}
			greedy := tenant{"greedy", blk.SLO{IOPS: 20000}, scattering(64*blk.KiB, 128, 0)}
			expectMet(t, []tenant{web}, newBench(1, preset(t, name), defaults, web, greedy, greedy).measure(5*time.Second, 5*time.Second))
		})
	}
}

func TestACachedWriteDoesNotWaitBehindABackupsReads(t *testing.T) {
	log := tenant{"log", blk.SLO{IOPS: 50, Latency: ms / 5}, Workload{Block: 16 * blk.KiB, Writes: 1, FlushEvery: 1, Think: 10 * ms}}
	job := tenant{"backup", backup.slo, scattering(64*blk.KiB, 64, 0)}
	b := newBench(1, preset(t, "array-battery"), defaults, log, job)
	got := b.measure(5*time.Second, 5*time.Second)
	expectMet(t, []tenant{log}, got)
	if got[0].P99 > log.slo.Latency || got[1].IOPS < 1000 {
		t.Errorf("the log's p99 is %v, and the backup got %.0f IOPS", got[0].P99, got[1].IOPS)
	}
}

func TestRestraintOutlastsPausesButNotADeparture(t *testing.T) {
	const pause, leaves = 20 * time.Second, 2 * time.Minute
	load := inSpells(paced(4*blk.KiB, 150, 0), 2*time.Second, pause)
	load.Stop = leaves
	web, hog := tenant{"web", blk.SLO{IOPS: 150, Latency: 15 * ms}, load}, tenant{load: scattering(8*blk.KiB, 64, 0)}
	b := newBench(1, preset(t, "array"), defaults, web, hog)
	b.Run(3*pause + 3*time.Second)
	b.host.Scheduler.SetSLO(b.Now(), 0, web.slo) // as a reload does
	awaited := b.measure(0, 2*time.Second)[1].IOPS
	expectMet(t, []tenant{{web.name, blk.SLO{Latency: web.slo.Latency}, load}}, b.measure(0, 50*time.Second))
	if free := b.measure(3*pause, 2*time.Second)[1].IOPS; free < 1.6*awaited {
		t.Errorf("the hog got %.0f IOPS while the VM paused, and %.0f once it had gone", awaited, free)
	}
}
