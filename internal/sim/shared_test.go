package sim

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"flubber/blk"
	"flubber/internal/sim/diskmodel"
	"flubber/tapdisk"
	"flubber/vbc"
)

// timedDisk watches a disk from the array's side.
type timedDisk struct {
	diskmodel.Disk
	started         map[*blk.Command]blk.Time
	idleSince       blk.Time
	idle, latencies time.Duration
	completed       int
}

func (d *timedDisk) Start(now blk.Time, c *blk.Command) {
	if len(d.started) == 0 {
		d.idle += now.Sub(d.idleSince)
	}
	d.started[c] = now
	d.Disk.Start(now, c)
}

func (d *timedDisk) Next(now blk.Time) (*blk.Command, blk.Time) {
	c, again := d.Disk.Next(now)
	if c != nil {
		d.latencies, d.completed, d.idleSince = d.latencies+now.Sub(d.started[c]), d.completed+1, now
		delete(d.started, c)
	}
	return c, again
}

// sharedArray is hosts that know nothing of each other.
type sharedArray struct {
	*bench
	timed     *timedDisk
	disk      *Disk
	threshold time.Duration
	hosts     []*Host
}

func newSharedArray(model diskmodel.Disk) *sharedArray {
	a := &sharedArray{bench: &bench{World: New(1)}, timed: &timedDisk{Disk: model, started: map[*blk.Command]blk.Time{}}}
	a.disk, a.threshold = a.AddDisk(a.timed), 30*ms
	return a
}

// addHost adds a host with a VM of each weight.
func (a *sharedArray) addHost(policy vbc.Kind, load Workload, weights ...float64) {
	a.host = a.disk.AddHost(tapdisk.Config{VBC: policy, SharedLatency: a.threshold})
	a.hosts = append(a.hosts, a.host)
	for _, weight := range weights {
		a.add(tenant{slo: blk.SLO{Weight: weight}, load: load})
	}
}

// expectShares checks each VM's part of the IOPS against its weight, and that
// the array is busy at a latency near the threshold.
func (a *sharedArray) expectShares(t *testing.T, settle, length time.Duration) {
	t.Helper()
	a.Run(settle)
	a.timed.idle, a.timed.latencies, a.timed.completed = 0, 0, 0
	got := iopsOf(a.measure(0, length))

	var total, weight float64
	for i, vm := range a.tenants {
		total, weight = total+got[i], weight+vm.slo.Weight
	}
	var want []float64
	for _, vm := range a.tenants {
		want = append(want, total*vm.slo.Weight/weight)
	}
	// Within 6.5% each, any two are within 15% of their ratio.
	expectEach(t, "IOPS", got, 0.065, want...)
	latency := a.timed.latencies / time.Duration(a.timed.completed)
	expectEach(t, "latency in ms", []float64{latency.Seconds() * 1e3}, 0.25, a.threshold.Seconds()*1e3)
	if a.timed.idle > length/10 {
		t.Errorf("the array stood idle for %v of %v", a.timed.idle, length)
	}
}

var deep = Workload{Block: 4 * blk.KiB, Depth: 128, Random: true}

func TestThreeHostsShareAnArrayByWeight(t *testing.T) {
	for _, policy := range []vbc.Kind{vbc.Credit, vbc.MClock, vbc.MaxMin, vbc.None} {
		for _, capacity := range []blk.IOPS{600, 2000} {
			t.Run(fmt.Sprint(policy, " at ", capacity), func(t *testing.T) {
				a := newSharedArray(&array{capacity: capacity})
				for _, weight := range []float64{1, 2, 4} {
					a.addHost(policy, deep, weight)
				}
				a.expectShares(t, 5*time.Second, 3*time.Second)
			})
		}
	}
}

func TestThirtyTwoHostsShareAnArrayByWeight(t *testing.T) {
	a := newSharedArray(&array{capacity: 8000})
	for _, weight := range slices.Repeat([]float64{1, 2, 4, 1}, 8) {
		a.addHost(vbc.Credit, busy, weight)
	}
	a.expectShares(t, 5*time.Second, 3*time.Second)
}

func TestALoneHostGetsTheWholeArrayAndMakesRoom(t *testing.T) {
	a := newSharedArray(&array{capacity: 2000})
	a.addHost(vbc.Credit, deep, 1)
	expectEach(t, "alone", iopsOf(a.measure(time.Second, 10*time.Second)), 0.01, 2000)
	a.addHost(vbc.Credit, deep, 2)
	a.addHost(vbc.Credit, deep, 4)
	a.expectShares(t, 10*time.Second, 3*time.Second)
}

func TestAHostWeighsAsMuchAsItsBusyVMs(t *testing.T) {
	a := newSharedArray(&array{capacity: 2000})
	a.addHost(vbc.MClock, deep, 1, 3)
	a.host.AddGuest(blk.SLO{Weight: 50}, 0) // idle
	a.addHost(vbc.MClock, deep, 2)
	a.expectShares(t, 5*time.Second, 3*time.Second)
}

// A spindle needs a threshold with room for several of its commands from each host.
func TestHostsShareASpindleThatServesInOrder(t *testing.T) {
	a := newSharedArray(diskmodel.New(preset(t, "hdd")))
	a.threshold = 150 * ms
	for _, weight := range []float64{1, 2, 4} {
		a.addHost(vbc.Credit, deep, weight)
	}
	a.expectShares(t, 20*time.Second, 30*time.Second)
}
