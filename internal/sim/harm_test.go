package sim

import (
	"cmp"
	"flag"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"flubber/blk"
	"flubber/internal/sim/diskmodel"
)

const (
	// quickContests is how many are drawn unless more are asked for.
	quickContests = 36
	// Of those, the ones whose guests send more than this are left out, as they take long to simulate.
	quickIOPS = 1500
)

var contests = flag.Int("contests", quickContests, "how many random scenarios to set against no scheduler and the best cap")

// between draws so that each doubling within the range is as likely as another.
func between[T ~float64 | ~int64](r *rand.Rand, least, most T) T {
	return T(float64(least) * math.Pow(float64(most)/float64(least), r.Float64()))
}

// randomDisk returns a model with its parameters drawn afresh.
func randomDisk(t testing.TB, r *rand.Rand, name string) diskmodel.Spec {
	d := preset(t, name)
	d.Rate = between(r, d.Rate*0.6, d.Rate*1.7)
	if d.RPM > 0 {
		d.RPM = pick(r, 5400.0, 7200, 7200, 10000, 15000)
		d.Seek = time.Duration(float64(d.Seek) * 7200 / d.RPM)
		d.Aging = between(r, 0.02, 0.2)
	}
	d.WriteCache = blk.Bytes(float64(d.WriteCache) * between(r, 0.25, 4.0))
	switch {
	case d.Network.IOPS > 0:
		d.Network.IOPS, d.Network.Burst = between[blk.IOPS](r, 1000, 8000), between(r, 20*ms, 2*time.Second)
		d.Network.RoundTrip = between(r, ms/2, 4*ms)
	case d.Flash.Program > 0:
		d.Members, d.Flash.Program, d.Flash.Erase = pick(r, 4, 8, 16), between(r, ms*3/10, ms), between(r, 2*ms, 10*ms)
	case d.Members > 1:
		d.Members, d.Stripe = pick(r, 2, 3, 4, 6, 8, 12), pick(r, 64*blk.KiB, 256*blk.KiB, blk.MiB)
	}
	return d
}

// randomGuest returns a guest with no SLO yet. light is a rate that the disk finds easy.
func randomGuest(r *rand.Rand, light blk.IOPS, fast bool) tenant {
	block, rate := pick(r, 4*blk.KiB, 8*blk.KiB, 16*blk.KiB), light*between[blk.IOPS](r, 0.5, 1.5)
	reader := scattering(block, pick(r, 1, 2, 4, 8), 0)
	stream := Workload{Block: 64 * blk.KiB, Depth: pick(r, 1, 2, 4), Span: 8 * blk.GiB}
	if fast {
		// Without a pause these send more than is quick to simulate.
		reader.Think, stream.Think = time.Duration(reader.Depth)*ms/5, time.Duration(stream.Depth)*ms/2
	}
	rare := committing
	rare.Think = time.Duration(float64(time.Second) / float64(rate))
	return pick(r,
		tenant{name: "committing", load: committing},
		tenant{name: "committing rarely", load: rare},
		tenant{name: "paced", load: paced(block, rate, 0)},
		tenant{name: "paced writing", load: paced(block, rate, 0.3)},
		tenant{name: "waking", load: inSpells(paced(block, rate, 0), between(r, 400*ms, time.Second), between(r, 2*time.Second, 5*time.Second))},
		tenant{name: "reading", load: reader},
		tenant{name: "streaming", load: stream},
	)
}

func randomHog(r *rand.Rand, fast bool) tenant {
	block := pick(r, 4*blk.KiB, 16*blk.KiB, 64*blk.KiB)
	if fast {
		block = pick(r, 64*blk.KiB, 128*blk.KiB)
	}
	hog := pick(r,
		tenant{name: "copy", load: copying},
		tenant{name: "scan", load: scanning},
		tenant{name: "random reads", load: scattering(block, 0, 0)},
		tenant{name: "random writes", load: scattering(max(block, 64*blk.KiB), 0, pick(r, 0.5, 1))},
	)
	hog.load.Depth = pick(r, 8, 16, 32, 64)
	if r.IntN(4) == 0 {
		hog.name += " in storms"
		hog.load = inSpells(hog.load, between(r, 500*ms, 3*time.Second), between(r, time.Second, 4*time.Second))
	}
	return hog
}

// harm counts the contests that a baseline can win, and those of them that Flubber wins too.
type harm struct{ contests, met, matched int }

func (h *harm) add(met, matched bool) {
	h.contests++
	if met {
		h.met++
	}
	if matched {
		h.matched++
	}
}

// runContests returns the counts where no scheduler is needed, and where a cap is.
func runContests(t *testing.T, tails bool) (free, capped harm) {
	t.Helper()
	var lasting int // the caps that meet the targets again when the guests' requests are drawn afresh
	kinds := map[string]*[2]harm{}
	for seed := range uint64(*contests) {
		c := randomContest(t, seed, tails)
		if *contests == quickContests && c.guestsIOPS > quickIOPS {
			continue
		}
		best := c.baseline()
		if best.Results == nil {
			continue
		}
		got := c.run(defaults, 0)
		met, matched := c.met(got), c.matches(best, got)
		if !matched {
			t.Logf("%s: %.0f%% of the baseline's work: %s", c.name, 100*c.kept(best, got), c.describe(got))
		}
		name := diskmodel.Names()[seed%uint64(len(diskmodel.Names()))]
		kinds[name] = cmp.Or(kinds[name], &[2]harm{})
		if best.Capped {
			if c.seed += 1 << 32; c.met(c.run(unscheduled, best.Caps...)) {
				lasting++
			}
			capped.add(met, matched)
			kinds[name][1].add(met, matched)
		} else {
			free.add(met, matched)
			kinds[name][0].add(met, matched)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(kinds)) {
		t.Logf("%-14s no scheduler needed: %+v; a cap needed: %+v", name, kinds[name][0], kinds[name][1])
	}
	t.Logf("%-14s no scheduler needed: %+v; a cap needed: %+v", "all", free, capped)
	t.Logf("the best cap, on other requests of the same kind, met the targets in %d of %d", lasting, capped.contests)
	return free, capped
}

func expectPart(t *testing.T, what string, count, of int, least float64) {
	t.Helper()
	if !(float64(count)/float64(of) >= least) { // which fails NaN too
		t.Errorf("%s in %d of %d scenarios, want %.0f%%", what, count, of, 100*least)
	}
}

// The parts below are what is reached, to keep it. docs/benchmarks.md sets them beside the aims.
func TestRandomStorageAgainstBothBaselines(t *testing.T) {
	t.Parallel()
	free, capped := runContests(t, false)
	expectPart(t, "with no scheduler needed, the targets held", free.met, free.contests, 0.95)
	expectPart(t, "no scheduler's work was kept too", free.matched, free.contests, 0.75)
	expectPart(t, "with a cap needed, the targets held", capped.met, capped.contests, 0.75)
	expectPart(t, "the cap's work was kept too", capped.matched, capped.contests, 0.6)
}

func TestRandomStorageKeepsAP99Target(t *testing.T) {
	t.Parallel()
	free, capped := runContests(t, true)
	expectPart(t, "the p99 held", free.met+capped.met, free.contests+capped.contests, 0.75)
}

// randomContest draws a disk of any kind, one to three guests and one or two hogs.
// The targets are 1.3 to 30 times what the guests see with no hog.
func randomContest(t testing.TB, seed uint64, tails bool) contest {
	r, names := rand.New(rand.NewPCG(seed, 2)), diskmodel.Names()
	name := names[seed%uint64(len(names))]
	c := contest{seed: seed, disk: randomDisk(t, r, name)}
	c.name = fmt.Sprintf("seed %d, %s", seed, name)
	light, fast := 20*blk.IOPS(max(1, c.disk.Members)), c.disk.RPM == 0 && c.disk.Network.IOPS == 0
	if c.disk.RPM == 0 {
		light = 300
	}
	for range pick(r, 1, 1, 2, 3) {
		c.guests = append(c.guests, randomGuest(r, light, fast))
	}
	alone := newBench(seed, c.disk, unscheduled, c.guests...).measure(time.Second, 8*time.Second)
	lax := between(r, 1.3, 15.0)
	for i, got := range alone {
		c.guestsIOPS += got.IOPS
		vm, times := &c.guests[i], lax*between(r, 1, 2.0)
		vm.slo.Latency = time.Duration(times * float64(max(got.Mean, got.P99/3)))
		if vm.slo.IOPS = vm.load.Rate; vm.load.Rate == 0 {
			// A guest that commits has no depth set, and so asks for a latency alone.
			vm.slo.IOPS = blk.IOPS(between(r, 0.5, 1.0) * float64(vm.load.Depth) / (vm.slo.Latency + vm.load.Think).Seconds())
		}
		if tails {
			vm.slo.P99Latency = time.Duration(math.Sqrt(times) * 1.2 * float64(got.P99))
			vm.slo.Latency *= time.Duration(seed % 2)
		}
	}
	hogs := rand.New(rand.NewPCG(seed, 3))
	for range pick(hogs, 1, 1, 1, 2) {
		c.hogs = append(c.hogs, randomHog(hogs, fast))
	}
	if seed%5 == 0 {
		// A hog may have a target too, which it is far from missing.
		c.hogs[0].slo = blk.SLO{IOPS: 1, Latency: time.Minute}
	}
	return c
}
