package sim

import (
	"fmt"
	"testing"
	"time"

	"flubber/blk"
	"flubber/internal/sim/diskmodel"
	"flubber/tapdisk"
	"flubber/vbc"
	"flubber/vlc"
)

var (
	mclock = tapdisk.Config{VBC: vbc.MClock}
	// busy keeps 32 small random reads pending, as the mClock paper's VMs do.
	busy = Workload{Block: 4 * blk.KiB, Depth: 32, Random: true}
)

// array is a disk whose capacity a test sets. It serves commands in order of
// arrival, each in the same time.
type array struct {
	capacity blk.IOPS
	free     blk.Time
	queue    []*blk.Command
	done     []blk.Time
}

func (a *array) Start(now blk.Time, c *blk.Command) {
	takes := time.Duration(float64(time.Second) / float64(a.capacity))
	a.free = max(a.free, now).Add(takes)
	a.queue, a.done = append(a.queue, c), append(a.done, a.free)
}

func (a *array) Next(now blk.Time) (*blk.Command, blk.Time) {
	if len(a.queue) == 0 {
		return nil, blk.Never
	} else if a.done[0] > now {
		return nil, a.done[0]
	}
	c := a.queue[0]
	a.queue, a.done = a.queue[1:], a.done[1:]
	return c, now
}

func benchOn(disk diskmodel.Disk, config tapdisk.Config, tenants ...tenant) *bench {
	return benchIn(New(1), disk, config, tenants)
}

// expectEach checks each figure to within a part of what is wanted.
func expectEach(t *testing.T, what string, got []float64, within float64, want ...float64) {
	t.Helper()
	t.Logf("%s: %.1f, want %.1f", what, got, want)
	for i := range want {
		expectNear(t, what, got[i], want[i], within)
	}
}

func iopsOf(results []Result) (rates []float64) {
	for _, r := range results {
		rates = append(rates, float64(r.IOPS))
	}
	return rates
}

// The mClock paper's example, and its Figure 3.
var (
	figureThree = []tenant{
		{"desktop", blk.SLO{Weight: 1, IOPS: 250}, busy},
		{"oltp", blk.SLO{Weight: 2, IOPS: 250}, busy},
		{"migration", blk.SLO{Weight: 3, MaxIOPS: 1000}, busy},
	}
	figureThreeAt = map[blk.IOPS][]float64{800: {250, 250, 300}, 1200: {250, 380, 570}, 1800: {300, 600, 900}, 2400: {467, 933, 1000}}
)

func TestMClockGivesThePapersAllocations(t *testing.T) {
	for _, order := range []vlc.Kind{vlc.BDEDF, vlc.BDEDFPaper, vlc.EDF, vlc.FIFO} {
		for capacity, want := range figureThreeAt {
			b := benchOn(&array{capacity: capacity}, tapdisk.Config{VBC: vbc.MClock, VLC: order}, figureThree...)
			expectEach(t, fmt.Sprintf("%s at %g", order, capacity), iopsOf(b.measure(time.Second, 2*time.Second)), 0.03, want...)
		}
	}
}

// Ten seconds at one capacity must leave no VM a debt or a credit at the next.
func TestMClockFollowsACapacityThatChanges(t *testing.T) {
	disk := &array{}
	b := benchOn(disk, mclock, figureThree...)
	for _, disk.capacity = range []blk.IOPS{1200, 2400, 800, 1800, 1200} {
		expectEach(t, fmt.Sprint("at ", disk.capacity), iopsOf(b.measure(time.Second, 3*time.Second)), 0.03, figureThreeAt[disk.capacity]...)
		b.Run(6 * time.Second)
	}
}

func TestMClockSharesAnOverbookedDiskByReservation(t *testing.T) {
	disk := &array{capacity: 600}
	b := benchOn(disk, mclock,
		tenant{"small", blk.SLO{IOPS: 300, Weight: 4}, busy}, tenant{"large", blk.SLO{IOPS: 900}, busy}, tenant{"none", blk.SLO{Weight: 4}, busy})
	got := b.measure(time.Second, 20*time.Second)
	expectEach(t, "overbooked", iopsOf(got), 0.03, 150, 450)
	if got[2].LongestGap > 2*time.Second {
		t.Errorf("the VM with no reservation waited %v", got[2].LongestGap)
	}
	disk.capacity = 2100
	expectEach(t, "afterwards", iopsOf(b.measure(time.Second, 3*time.Second)), 0.03, 600, 900, 600)
}

func TestMClockGivesAVMThatWakesItsShareAndNoMore(t *testing.T) {
	late := busy
	late.Start = 10 * time.Second
	b := benchOn(&array{capacity: 1200}, mclock, tenant{"early", blk.SLO{Weight: 2}, busy}, tenant{"late", blk.SLO{IOPS: 100}, late})
	expectEach(t, "in its first half second", iopsOf(b.measure(late.Start+50*ms, 500*ms)), 0.03, 800, 400)
}

// The paper's Table 5: 128 requests every 400 ms, beside a steady VM.
func TestMClockBurstLowersLatencyAndCostsNoReservation(t *testing.T) {
	bursts := Workload{Block: 4 * blk.KiB, Depth: 128, Random: true, On: 1, Off: 400*ms - 1}
	var latency [2]time.Duration
	for i, burst := range []int{1, 64} {
		b := benchOn(&array{capacity: 2000}, mclock,
			tenant{"bursty", blk.SLO{Burst: burst}, bursts}, tenant{"steady", blk.SLO{}, busy}, tenant{"reserved", blk.SLO{IOPS: 700, Weight: 0.1}, busy})
		got := b.measure(2*time.Second, 8*time.Second)
		expectEach(t, fmt.Sprint("burst ", burst), iopsOf(got), 0.01, 320, 980, 700)
		expectEach(t, "the reservation during a burst", iopsOf(b.measure(0, 100*ms)[2:]), 0.03, 700)
		latency[i] = got[0].Mean
	}
	if t.Log("mean latency:", latency); latency[1] > latency[0]*3/4 {
		t.Errorf("a burst of 64 took the mean latency from %v only to %v", latency[0], latency[1])
	}
}

// With the paper's Tm of 5 ms and Bpeak of 60 MB/s, 1 MiB counts as 4.5 requests.
func TestMClockChargesLargeRequestsMore(t *testing.T) {
	config := mclock
	config.VLC = vlc.EDF // which does not split them
	config.Fixed.Read = blk.TransferCost{Overhead: 1, Position: 5 * ms, Rate: 60e6}
	large := Workload{Block: blk.MiB, Depth: 32, Random: true}
	b := benchOn(&array{capacity: 1000}, config, tenant{"small", blk.SLO{}, busy}, tenant{"large", blk.SLO{}, large})
	got := iopsOf(b.measure(time.Second, 5*time.Second))
	expectEach(t, "small for each large", []float64{got[0] / got[1]}, 0.03, (1+1048576/300e3)/(1+4096/300e3))
}

// turns is a blk.Tracer that counts the runs of one VM's requests, by their length.
type turns struct {
	vm       blk.VMID
	length   int
	byLength map[int]int
}

func (r *turns) Record(e blk.Event) {
	if e.Kind != blk.Dispatched {
		return
	}
	if e.VM != r.vm {
		r.byLength[r.length]++
		r.vm, r.length = e.VM, 0
	}
	r.length++
}

func TestMClockSendsNearbyRequestsInBatchesOfEight(t *testing.T) {
	for span, want := range map[blk.Bytes]int{4 * blk.MiB: 8, 20 * blk.GiB: 1} {
		load := busy
		load.Span = span
		b := benchOn(&array{capacity: 1000}, mclock, tenant{"a", blk.SLO{}, load}, tenant{"b", blk.SLO{}, load})
		b.Run(time.Second)
		seen := &turns{byLength: map[int]int{}}
		b.host.Scheduler.Trace(seen)
		b.Run(4 * time.Second)
		if seen.byLength[want]*want < 3600 {
			t.Errorf("within %d bytes: runs by their length are %v, want most of %d", span, seen.byLength, want)
		}
	}
}

func TestMClockBatchesDoNotMultiplyAReservation(t *testing.T) {
	stream := Workload{Block: 4 * blk.KiB, Depth: 32}
	b := benchOn(&array{capacity: 1000}, tapdisk.Config{VBC: vbc.MClock, VLC: vlc.EDF},
		tenant{"stream", blk.SLO{IOPS: 100}, stream}, tenant{"heavy", blk.SLO{Weight: 100}, busy})
	expectEach(t, "IOPS", iopsOf(b.measure(time.Second, 10*time.Second)), 0.03, 100, 900)
}

func TestMClockAndMaxMinDeferBackgroundWorkAndNeverStarveIt(t *testing.T) {
	guest := busy
	guest.Stop = 11 * time.Second
	for _, policy := range []vbc.Kind{vbc.MClock, vbc.MaxMin} {
		for _, order := range []vlc.Kind{vlc.BDEDF, vlc.BDEDFPaper, vlc.EDF, vlc.FIFO} {
			b := newBench(1, preset(t, "hdd"), tapdisk.Config{VBC: policy, VLC: order}, tenant{"guest", blk.SLO{}, guest}, backup)
			if got := b.measure(time.Second, 10*time.Second)[1]; got.IOPS > 2 || got.LongestGap > 2*time.Second {
				t.Errorf("%s+%s: beside a busy guest the backup got %+v", policy, order, got)
			}
			if got := b.measure(time.Second, time.Second)[1]; got.Bandwidth < 140e6 {
				t.Errorf("%s+%s: alone the backup got %+v", policy, order, got)
			}
		}
	}
}
