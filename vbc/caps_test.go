package vbc

import (
	"fmt"
	"testing"
	"time"

	"pgregory.net/rapid"

	"flubber/blk"
)

var allKinds = []Kind{Credit, CreditPaper, MClock, MaxMin, None}

func TestOneDirectionDoesNotWaitBehindTheOthersCap(t *testing.T) {
	cases := map[string]struct {
		slo          blk.SLO
		capped, free blk.Op
	}{
		"max_write_iops":      {blk.SLO{MaxWriteIOPS: 50}, blk.Write, blk.Read},
		"max_write_bandwidth": {blk.SLO{MaxWriteBandwidth: 50 * 4096}, blk.Write, blk.Read},
		"max_read_iops":       {blk.SLO{MaxReadIOPS: 50}, blk.Read, blk.Write},
		"max_read_bandwidth":  {blk.SLO{MaxReadBandwidth: 50 * 4096}, blk.Read, blk.Write},
	}
	for name, c := range cases {
		for _, kind := range allKinds {
			t.Run(fmt.Sprint(name, "/", kind), func(t *testing.T) {
				b := newBench(kind)
				vm := b.add(c.slo)
				capped, free := b.send(vm, c.capped, block, 64), b.send(vm, c.free, block, 1)
				b.run(5 * time.Second)
				expectNear(t, "the capped rate", capped.iops, 50, 0.02)
				if limit := 3 * b.model.Of(c.free, block, false); free.slowest > limit {
					t.Errorf("a %v took %v, want at most %v", c.free, free.slowest, limit)
				}
			})
		}
	}
}

func TestTheCapOnAllRequestsHoldsBesidesThoseOnEach(t *testing.T) {
	b := newBench(None)
	vm := b.add(blk.SLO{MaxIOPS: 300, MaxReadIOPS: 250, MaxWriteIOPS: 100})
	reader, writer := b.send(vm, blk.Read, block, 8), b.send(vm, blk.Write, block, 64)
	b.run(10 * time.Second)
	expectNear(t, "the writes", writer.iops, 100, 0.03)
	expectNear(t, "the reads", reader.iops, 200, 0.03)
}

func TestLiftingADirectionsCapFreesWhatItHeld(t *testing.T) {
	b := newBench(None)
	vm := b.add(blk.SLO{MaxWriteIOPS: 1})
	writer := b.sendOnce(vm, blk.Write, block, 20)
	b.run(time.Second / 2)
	b.SetSLO(b.now, vm, blk.SLO{})
	if b.run(time.Second / 10); writer.pending > 0 {
		t.Errorf("%d writes still wait", writer.pending)
	}
}

func TestOtherDisksCountAgainstTheCapOfTheirDirection(t *testing.T) {
	b := newBench(None)
	vm := b.add(blk.SLO{MaxReadIOPS: 100, MaxWriteIOPS: 100})
	reader, writer := b.send(vm, blk.Read, block, 4), b.send(vm, blk.Write, block, 4)
	b.ElsewhereOf(b.now, vm, blk.Write, blk.Service{Requests: 600})
	b.run(10 * time.Second)
	expectNear(t, "the reads", reader.iops, 100, 0.01)
	expectNear(t, "the writes", writer.iops, 40, 0.01)
}

func TestASmallRequestTakesOnePlaceInABurst(t *testing.T) {
	b := newBench(None)
	vm := b.add(blk.SLO{MaxBandwidth: 10e6, Burst: 50})
	b.run(time.Minute)
	b.sendOnce(vm, blk.Read, block, 1)
	b.run(time.Millisecond)
	large := b.sendOnce(vm, blk.Read, blk.MiB, 100)
	// The bank pays for 49, and the cap for 3 more.
	b.run(time.Second / 4)
	expectNear(t, "the large reads in a quarter of a second", float64(100-large.pending), 52, 0.03)
}

func TestSmallRequestsRunAtTheCapAfterABurstOfLargeOnes(t *testing.T) {
	b := newBench(None)
	vm := b.add(blk.SLO{MaxBandwidth: 4096e3, Burst: 50})
	b.run(time.Minute)
	b.sendOnce(vm, blk.Read, blk.MiB, 50)
	b.run(time.Second / 10)
	small := b.send(vm, blk.Read, block, 4)
	b.run(5 * time.Second)
	expectNear(t, "the rate", small.iops, 1000, 0.05)
}

func TestWhatEachKindOfRequestCountsForUnderABandwidthCap(t *testing.T) {
	for _, c := range []struct {
		op   blk.Op
		size blk.Bytes
		want float64 // a second
	}{
		{blk.Write, 32 * blk.MiB, 1.0 / 32},
		{blk.WriteZeroes, blk.MiB, 1},
		{blk.WriteZeroes, 64 * blk.MiB, 1.0 / 64},
		{blk.Write, 1, 2048},
		{blk.Discard, blk.GiB, 256},
	} {
		b := newBench(None)
		s := b.send(b.add(blk.SLO{MaxBandwidth: blk.Bandwidth(blk.MiB)}), c.op, c.size, 2)
		b.run(time.Duration(100 / c.want * float64(time.Second)))
		expectNear(t, fmt.Sprintf("the rate of a %v of %d bytes", c.op, c.size), s.iops, c.want, 0.02)
	}
}

func TestUrgentRequestsAlonePassTheCapsAndBecomeDebt(t *testing.T) {
	for _, kind := range allKinds {
		for urgent, debt := range map[int]float64{100: 5, 1000: drainDebt.Seconds()} {
			b := newBench(kind)
			vm := b.add(blk.SLO{MaxIOPS: 20})
			ordinary, hurried := b.send(vm, blk.Read, block, 8), b.sendOnce(vm, blk.Read, block, 0)
			b.run(time.Second)
			for range urgent {
				hurried.pending++
				b.Enqueue(b.now, &blk.Request{IO: hurried.io, Source: hurried, Urgent: true, Ticket: blk.Ticket{VM: vm, Arrived: b.now}})
			}
			if b.run(time.Second / 4); hurried.pending > 0 || ordinary.iops > 4 {
				t.Errorf("%s: %d urgent requests wait, and the others ran at %.0f IOPS", kind, hurried.pending, ordinary.iops)
			}
			b.run(20 * time.Second)
			expectNear(t, fmt.Sprint(kind, ": the rate afterwards"), ordinary.iops, 20-debt, 0.05)
		}
	}
}

// expectWithinCap checks every interval of a history against a cap. units gives a
// request's size under it. Beyond the burst, only the request that begins the
// interval may have been paid for before it, and none if it begins the history.
func expectWithinCap(t *rapid.T, name string, history []release, rate float64, burst int, units func(blk.IO) float64) {
	if rate == 0 {
		return
	}
	slack := max(2*capSlack.Seconds()*rate, capSlack.Seconds()*rate+1) + 1e-6*rate
	var sum, largest, least float64
	for _, r := range history {
		size := units(r.IO)
		sum, largest = sum+size, max(largest, size)
		over := sum - rate*r.at.Sub(0).Seconds()
		if over-least > slack+float64(burst)*largest {
			t.Fatalf("by %v, %s is exceeded by %.0f", r.at.Sub(0), name, over-least)
		}
		least = min(least, over)
	}
}

func TestNoSequenceOfRequestsMovesMoreThanTheCapsAllow(t *testing.T) {
	anyIOPS := rapid.SampledFrom([]blk.IOPS{0, 0.5, 20, 1000})
	anyBandwidth := rapid.SampledFrom([]blk.Bandwidth{0, 1e6, 50e6})
	anySize := rapid.SampledFrom([]blk.Bytes{1, block, blk.MiB, 32 * blk.MiB})
	anyPause := rapid.SampledFrom([]time.Duration{0, time.Millisecond, 300 * time.Millisecond, 20 * time.Second})
	rapid.Check(t, func(t *rapid.T) {
		b := newBench(rapid.SampledFrom(allKinds).Draw(t, "policy"))
		slo := blk.SLO{
			IOPS: anyIOPS.Draw(t, "floor"), Burst: rapid.SampledFrom([]int{0, 0, 3, 50}).Draw(t, "burst"),
			MaxIOPS: anyIOPS.Draw(t, "iops"), MaxBandwidth: anyBandwidth.Draw(t, "bandwidth"),
			MaxReadIOPS: anyIOPS.Draw(t, "read iops"), MaxReadBandwidth: anyBandwidth.Draw(t, "read bandwidth"),
			MaxWriteIOPS: anyIOPS.Draw(t, "write iops"), MaxWriteBandwidth: anyBandwidth.Draw(t, "write bandwidth"),
		}
		vm := b.add(slo)
		anyOp := rapid.Map(rapid.IntRange(0, int(blk.Ops)-1), func(n int) blk.Op { return blk.Op(n) })
		t.Repeat(map[string]func(*rapid.T){
			"send": func(t *rapid.T) {
				b.sendOnce(vm, anyOp.Draw(t, "op"), anySize.Draw(t, "size"), rapid.IntRange(1, 60).Draw(t, "count"))
			},
			"pause":    func(t *rapid.T) { b.run(anyPause.Draw(t, "pause")) },
			"same SLO": func(*rapid.T) { b.SetSLO(b.now, vm, slo) },
			"cancel": func(t *rapid.T) {
				op := anyOp.Draw(t, "op")
				b.Cancel(b.now, vm, func(r *blk.Request) bool { return r.Op == op })
			},
		})
		b.run(20 * time.Second)

		for _, c := range []struct {
			name      string
			iops      blk.IOPS
			bandwidth blk.Bandwidth
			counts    func(blk.Op) bool
		}{
			{"all", slo.MaxIOPS, slo.MaxBandwidth, func(blk.Op) bool { return true }},
			{"reads", slo.MaxReadIOPS, slo.MaxReadBandwidth, func(op blk.Op) bool { return op == blk.Read }},
			{"writes", slo.MaxWriteIOPS, slo.MaxWriteBandwidth, func(op blk.Op) bool { return op != blk.Read }},
		} {
			var history []release
			for _, r := range b.history {
				if c.counts(r.Op) {
					history = append(history, r)
				}
			}
			expectWithinCap(t, "the cap in IOPS on "+c.name, history, float64(c.iops), slo.Burst, func(blk.IO) float64 { return 1 })
			expectWithinCap(t, "the cap in bytes on "+c.name, history, float64(c.bandwidth), slo.Burst, func(io blk.IO) float64 {
				if io.Op == blk.Flush || io.Op == blk.Discard {
					return 0
				}
				return float64(io.Length)
			})
		}
	})
}
