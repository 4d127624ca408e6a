package sim

import (
	"fmt"
	"testing"
	"time"

	"flubber/blk"
	"flubber/internal/sim/diskmodel"
	"flubber/tapdisk"
	"flubber/vbc"
)

var (
	maxmin = tapdisk.Config{VBC: vbc.MaxMin}
	greedy = Workload{Block: 512 * blk.KiB, Depth: 32}
)

// onRAMDisk is the max-min paper's device, of 710 MB/s.
func onRAMDisk(t *testing.T, tenants ...tenant) *bench {
	spec := preset(t, "ssd")
	spec.Rate = 710e6
	return benchOn(diskmodel.New(spec), maxmin, tenants...)
}

func megabytesOf(results []Result) (rates []float64) {
	for _, r := range results {
		rates = append(rates, float64(r.Bandwidth)/1e6)
	}
	return rates
}

// The paper's Figure 4c.
func TestMaxMinHoldsReservationsAndHandsBackWhatIsUnused(t *testing.T) {
	pausing := greedy
	pausing.On, pausing.Off = 5*time.Second, 4*time.Second
	b := onRAMDisk(t,
		tenant{"one", blk.SLO{Bandwidth: 290e6}, pausing},
		tenant{"two", blk.SLO{Bandwidth: 270e6}, greedy},
		tenant{"greedy", blk.SLO{}, Workload{Block: blk.MiB, Depth: 64}})
	expectEach(t, "all busy", megabytesOf(b.measure(time.Second, 4*time.Second)), 0.02, 290, 270, 150)

	// The whole disk is handed back at once. The split evens out with the next allocation.
	handedBack := megabytesOf(b.measure(100*ms, 900*ms))[1:]
	expectEach(t, "as soon as the first is idle, together", []float64{handedBack[0] + handedBack[1]}, 0.02, 710)
	expectEach(t, "and each", handedBack, 0.05, 355, 355)
	expectEach(t, "a while later", megabytesOf(b.measure(0, 3*time.Second))[1:], 0.02, 355, 355)
	expectEach(t, "as soon as it is back", megabytesOf(b.measure(100*ms, 900*ms)), 0.02, 290, 270, 150)
}

func TestMaxMinSharesByWeightWhatModestAndCappedVMsLeave(t *testing.T) {
	small := Workload{Block: 128 * blk.KiB, Depth: 128, Random: true}
	b := onRAMDisk(t,
		tenant{"light", blk.SLO{}, greedy},
		tenant{"heavy", blk.SLO{Weight: 2}, small},
		tenant{"capped", blk.SLO{Weight: 5, MaxBandwidth: 60e6}, greedy},
		tenant{"modest", blk.SLO{Bandwidth: 300e6}, Workload{Block: 100_000, Depth: 32, Rate: 500}})
	expectEach(t, "MB/s", megabytesOf(b.measure(5*time.Second, 3*time.Second)), 0.03, 200, 400, 60, 50)
}

// A VM that has long used little climbs back to its share a step at a time.
func TestMaxMinRaisesAnAllocationByAFifthEachSecond(t *testing.T) {
	b := onRAMDisk(t, tenant{"rising", blk.SLO{}, Workload{Block: 4 * blk.KiB, Rate: 10}}, tenant{"greedy", blk.SLO{}, greedy})
	b.Run(10 * time.Second)
	b.guests[0].Start(greedy)
	before := megabytesOf(b.measure(time.Second, time.Second))[0]
	for range 4 {
		got := megabytesOf(b.measure(0, time.Second))[0]
		expectEach(t, "a step", []float64{got / before}, 0.04, 1.2)
		before = got
	}
	expectEach(t, "in the end", megabytesOf(b.measure(5*time.Second, time.Second)), 0.02, 355, 355)
}

func TestMaxMinKeepsStreamsInTurnsOnADiskThatSeeks(t *testing.T) {
	stream := Workload{Block: 64 * blk.KiB, Depth: 8}
	b := newBench(1, preset(t, "hdd"), maxmin, tenant{"light", blk.SLO{}, stream}, tenant{"heavy", blk.SLO{Weight: 2}, stream})
	got := megabytesOf(b.measure(5*time.Second, 10*time.Second))
	expectEach(t, "their ratio", []float64{got[1] / got[0]}, 0.05, 2)
	if got[0]+got[1] < 100 {
		t.Errorf("together they get %.0f MB/s of 150", got[0]+got[1])
	}
}

// A VM with few requests has none waiting to be put first, unless the others' are kept from the device.
func TestAReservationHoldsAtAnyDepth(t *testing.T) {
	const reserved = 45e6
	floors := map[vbc.Kind]blk.SLO{vbc.MaxMin: {Bandwidth: reserved}, vbc.MClock: {IOPS: reserved / blk.IOPS(blk.MiB)}}
	for policy, slo := range floors {
		for _, c := range []struct {
			disk        string
			own, others int
		}{{"hdd", 4, 4}, {"hdd", 1, 4}, {"hdd", 4, 32}, {"hdd-ncq", 2, 2}, {"hdd-writeback", 4, 4}} {
			t.Run(fmt.Sprint(policy, c), func(t *testing.T) {
				own, other := Workload{Block: blk.MiB, Depth: c.own, Random: true}, Workload{Block: blk.MiB, Depth: c.others, Random: true}
				b := newBench(1, preset(t, c.disk), tapdisk.Config{VBC: policy},
					tenant{"reserved", slo, own}, tenant{"second", blk.SLO{}, other}, tenant{"third", blk.SLO{}, other})
				got := megabytesOf(b.measure(3*time.Second, 10*time.Second))
				if t.Logf("%.1f MB/s", got); got[0] < 0.98*reserved/1e6 || min(got[1], got[2]) < 12 {
					t.Error("want 45 for the first, and 12 or more for each of the others")
				}
			})
		}
	}
}
