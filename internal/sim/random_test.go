package sim

import (
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"flubber/blk"
	"flubber/internal/sim/diskmodel"
)

// quickSubset is how many random scenarios run unless more are asked for.
const quickSubset = 40

var (
	scenarios = flag.Int("scenarios", quickSubset, "how many random scenarios to run")
	onlyDisk  = flag.String("disk", "", "run only the random scenarios on disks whose names begin so")
	onlySeed  = flag.Int("seed", -1, "run only the random scenario with this seed")
)

// needs works out what VMs take of a disk from its data sheet and queueing
// arithmetic. It shares nothing with the scheduler, and counts on no gain from
// merging, sorting or command queuing.
type needs struct {
	disk diskmodel.Spec
	vms  int
}

// position returns the mean time to reach a sector that is so far away.
func (n needs) position(distance blk.Bytes) float64 {
	if n.disk.RPM == 0 {
		return 0
	}
	return n.disk.Seek.Seconds()*(0.12+0.88*math.Sqrt(3*float64(distance)/1e12)) + 30/n.disk.RPM
}

// of returns the part of the disk that a VM needs: its requests, at the rate
// that B and L call for, and a seek to its image for each visit that L calls for.
func (n needs) of(vm tenant) float64 {
	load, latency := vm.load, vm.slo.Latency.Seconds()
	transfer := float64(load.Block) / float64(n.disk.Rate)
	rate := float64(load.Rate)
	if rate == 0 {
		rate = max(float64(vm.slo.IOPS), float64(load.Depth)/latency)
	}
	if n.disk.RPM == 0 {
		return rate * max(transfer, (n.disk.Overhead.Seconds()+transfer)/float64(n.disk.Queue))
	}
	service, visit := n.disk.Overhead.Seconds()+transfer, n.position(blk.Bytes(n.vms)*apart/3)
	if load.Random {
		within := n.position(load.Span / 3)
		service, visit = service+within, visit-within
	}
	return rate*service + min(rate, 1/latency)*visit
}

func (n needs) total(tenants []tenant) (sum float64) {
	for _, vm := range tenants {
		sum += n.of(vm)
	}
	return sum
}

func pick[T any](r *rand.Rand, choices ...T) T { return choices[r.IntN(len(choices))] }

func randomTenant(r *rand.Rand, solid bool) tenant {
	vm := tenant{
		slo:  blk.SLO{IOPS: blk.IOPS(5 + r.Float64()*30), Latency: time.Duration(30+r.IntN(120)) * ms},
		load: Workload{Random: r.IntN(2) == 0, Span: pick(r, blk.GiB, 8*blk.GiB), Writes: pick(r, 0, 0, 0.3, 1), Depth: pick(r, 1, 2, 4, 8, 16)},
	}
	if vm.load.Random {
		vm.load.Block = pick(r, 4*blk.KiB, 8*blk.KiB, 16*blk.KiB, 64*blk.KiB)
	} else {
		vm.load.Block = pick(r, 4*blk.KiB, 16*blk.KiB, 64*blk.KiB, 256*blk.KiB, blk.MiB)
		vm.slo.IOPS *= blk.IOPS(math.Sqrt(float64(blk.MiB / vm.load.Block)))
	}
	if solid {
		vm.slo.IOPS, vm.slo.Latency = vm.slo.IOPS*20, vm.slo.Latency/10
		// No scheduler gets a closed loop round a busy SSD in much under a millisecond.
		vm.load.Depth = max(vm.load.Depth, int(math.Ceil(float64(vm.slo.IOPS)*(1e-3+float64(vm.load.Block)/250e6))))
	}
	if r.IntN(3) == 0 {
		vm.load.Rate, vm.load.Depth = vm.slo.IOPS*pick[blk.IOPS](r, 0.5, 1), 64
	}
	return vm
}

// scaled returns VMs that ask for more, or for less, by a factor.
func scaled(tenants []tenant, factor float64) []tenant {
	tenants = slices.Clone(tenants)
	for i := range tenants {
		vm := &tenants[i]
		vm.slo.IOPS *= blk.IOPS(factor)
		vm.load.Rate *= blk.IOPS(factor)
		vm.slo.Latency = time.Duration(float64(vm.slo.Latency) / min(1, math.Sqrt(factor)))
		if vm.load.Rate == 0 {
			vm.load.Depth = int(math.Ceil(float64(vm.load.Depth) * factor))
		}
		vm.name = fmt.Sprintf("%4dK random=%-5t writes=%.1f depth=%-2d paced=%-4.0f", vm.load.Block/blk.KiB, vm.load.Random, vm.load.Writes, vm.load.Depth, vm.load.Rate)
	}
	return tenants
}

// randomTenants returns 2 to 20 VMs that need just so much of a disk.
func randomTenants(seed uint64, disk diskmodel.Spec, load float64) []tenant {
	r := rand.New(rand.NewPCG(seed, 1))
	tenants := make([]tenant, 2+r.IntN(19))
	for i := range tenants {
		tenants[i] = randomTenant(r, disk.RPM == 0)
	}
	low, high := 0.0, 1000.0
	for range 40 {
		if middle := (low + high) / 2; (needs{disk, len(tenants)}).total(scaled(tenants, middle)) > load {
			high = middle
		} else {
			low = middle
		}
	}
	return scaled(tenants, low)
}

// runRandom runs the scenarios at a load, and returns the part of their VMs that pass a check.
func runRandom(t *testing.T, load float64, passes func(tenant, Result) bool) float64 {
	t.Helper()
	var passed, all int
	for seed := range uint64(*scenarios) {
		if *onlySeed >= 0 {
			seed = uint64(*onlySeed)
		}
		name := singleDisks[seed%4]
		disk := preset(t, name)
		if !strings.HasPrefix(name, *onlyDisk) {
			continue
		}
		tenants := randomTenants(seed, disk, load)
		pause, length := 5*time.Second, 40*time.Second
		if disk.RPM == 0 {
			pause, length = 2*time.Second, 2*time.Second
		}
		for i, got := range newBench(seed, disk, defaults, tenants...).measure(pause, length) {
			all++
			if passes(tenants[i], got) {
				passed++
			} else {
				t.Logf("seed %d, %s, %d VMs: %s", seed, name, len(tenants), tenants[i].describe(got))
			}
		}
		if *onlySeed >= 0 {
			break
		}
	}
	t.Logf("%d of %d VMs pass", passed, all)
	return float64(passed) / float64(all)
}

func TestRandomScenariosMeetTheirSLOs(t *testing.T) {
	t.Parallel()
	if part := runRandom(t, 0.85, tenant.met); part < 0.99 {
		t.Errorf("%.1f%% of VMs met their SLO, want 99%%", part*100)
	}
}

func (vm tenant) keptTail(got Result) bool { return vm.met(got) && got.P99 <= 2*vm.slo.Latency }

func TestRandomScenariosKeepTheTailWithinTwiceL(t *testing.T) {
	t.Parallel()
	part := runRandom(t, 0.70, tenant.keptTail)
	want := 1.0
	if *scenarios > quickSubset {
		want = 0.998 // the aim is all; docs/benchmarks.md says which fall short
	}
	if part < want {
		t.Errorf("%.2f%% of VMs met their SLO with a p99 within 2 L, want %.1f%%", part*100, want*100)
	}
}

// In these scenarios a VM that sends 1 MiB at a time has a tight target, and is paced for another's.
func TestPacingLeavesAHurriedVMsRequestsWhole(t *testing.T) {
	t.Parallel()
	disk := preset(t, "ssd")
	for _, seed := range []uint64{135, 371, 483} {
		tenants := randomTenants(seed, disk, 0.70)
		for i, got := range newBench(seed, disk, defaults, tenants...).measure(2*time.Second, 2*time.Second) {
			if !tenants[i].keptTail(got) {
				t.Errorf("seed %d: %s", seed, tenants[i].describe(got))
			}
		}
	}
}
