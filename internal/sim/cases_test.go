package sim

import (
	"fmt"
	"testing"
	"time"

	"flubber/blk"
	"flubber/internal/sim/diskmodel"
	"flubber/tapdisk"
)

const (
	ms    = time.Millisecond
	apart = 25 * blk.GiB // from one image to the next
)

var defaults = tapdisk.Config{BackgroundShare: tapdisk.DefaultBackgroundShare}

// singleDisks are the models whose capacity follows from a data sheet.
var singleDisks = []string{"hdd", "hdd-ncq", "hdd-cache", "ssd"}

// tenant is a VM and what it does.
type tenant struct {
	name string
	slo  blk.SLO
	load Workload
}

var (
	sequentialReader = tenant{"sequential", blk.SLO{IOPS: 1000, Latency: 80 * ms}, Workload{Block: 16 * blk.KiB, Depth: 16, Span: 2 * blk.GiB}}
	randomReader     = tenant{"random", blk.SLO{IOPS: 120, Latency: 60 * ms}, Workload{Block: 16 * blk.KiB, Depth: 8, Random: true}}
	backup           = tenant{"backup", blk.SLO{Background: true}, Workload{Block: blk.MiB, Depth: 4, Span: 12 * blk.GiB}}

	pair       = []tenant{sequentialReader, randomReader}
	withBackup = []tenant{sequentialReader, {"random", blk.SLO{IOPS: 100, Latency: 80 * ms}, randomReader.load}, backup}
	crowd      = []tenant{
		{"database", blk.SLO{IOPS: 50, Latency: 80 * ms}, Workload{Block: 8 * blk.KiB, Depth: 4, Random: true, Writes: 0.3}},
		{"desktop", blk.SLO{IOPS: 15, Latency: 50 * ms}, Workload{Block: 4 * blk.KiB, Depth: 1, Random: true}},
		{"video", blk.SLO{IOPS: 60, Latency: 100 * ms}, Workload{Block: 256 * blk.KiB, Depth: 4}},
		{"log", blk.SLO{IOPS: 200, Latency: 50 * ms}, Workload{Block: 4 * blk.KiB, Depth: 2, Writes: 1}},
		{"hog", blk.SLO{IOPS: 5, Latency: 10 * time.Second}, Workload{Block: blk.MiB, Depth: 32, Span: 8 * blk.GiB}},
	}
)

func preset(t testing.TB, name string) diskmodel.Spec {
	t.Helper()
	spec, ok := diskmodel.Preset(name)
	if !ok {
		t.Fatalf("no disk model %q", name)
	}
	return spec
}

// bench is tenants on one disk.
type bench struct {
	*World
	host    *Host
	tenants []tenant
	guests  []*Guest
}

func newBench(seed uint64, spec diskmodel.Spec, config tapdisk.Config, tenants ...tenant) *bench {
	return benchIn(New(seed), diskmodel.New(spec), config, tenants)
}

func benchIn(world *World, disk diskmodel.Disk, config tapdisk.Config, tenants []tenant) *bench {
	b := &bench{World: world, host: world.AddDisk(disk).AddHost(config)}
	for _, vm := range tenants {
		b.add(vm)
	}
	return b
}

func (b *bench) add(vm tenant) {
	b.guests = append(b.guests, b.host.AddGuest(vm.slo, blk.Address(blk.Bytes(len(b.guests))*apart), vm.load))
	b.tenants = append(b.tenants, vm)
}

// measure returns what each guest sees for length, after a pause.
func (b *bench) measure(pause, length time.Duration) []Result {
	b.Run(pause)
	for _, g := range b.guests {
		g.Take()
	}
	b.Run(length)
	results := make([]Result, len(b.guests))
	for i, g := range b.guests {
		results[i] = g.Take()
	}
	return results
}

// met reports whether a VM has 95% of its B, or of what it asks if that is
// less, and a mean latency within 105% of its L.
func (vm tenant) met(got Result) bool {
	floor := vm.slo.IOPS
	if vm.load.Rate > 0 {
		// The window may end just before a request does.
		floor = min(floor, vm.load.Rate) * blk.IOPS(got.Requests) / blk.IOPS(got.Requests+1)
	}
	return got.IOPS >= 0.95*floor && got.Bandwidth >= 0.95*vm.slo.Bandwidth &&
		(vm.slo.Latency == 0 || got.Mean <= vm.slo.Latency*105/100)
}

func (vm tenant) describe(got Result) string {
	return fmt.Sprintf("%-10s %7.1f of %5.0f IOPS, %5.1f MB/s, mean %6.1f of %5.1f ms, p99 %6.1f ms",
		vm.name, got.IOPS, vm.slo.IOPS, got.Bandwidth/1e6, got.Mean.Seconds()*1e3, vm.slo.Latency.Seconds()*1e3, got.P99.Seconds()*1e3)
}

func expectMet(t *testing.T, tenants []tenant, results []Result) {
	t.Helper()
	for i, vm := range tenants {
		if vm.met(results[i]) {
			t.Log(vm.describe(results[i]))
		} else {
			t.Error("MISSED", vm.describe(results[i]))
		}
	}
}
