package sim

import (
	"testing"
	"time"

	"flubber/blk"
)

// A real guest takes a while to answer a completion, so none of its requests looks like an answer.
func TestAFloorHoldsForAGuestThatIsSlowToAnswer(t *testing.T) {
	for name, c := range map[string]struct {
		depth int
		floor blk.IOPS
		think time.Duration
	}{"array": {16, 750, 2 * ms}, "ssd": {8, 8000, ms / 4}, "network": {8, 1200, ms}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			db := tenant{"db", blk.SLO{IOPS: c.floor, Latency: 100 * ms}, scattering(16*blk.KiB, c.depth, 0)}
			db.load.Think = c.think
			b := newBench(1, preset(t, name), defaults, db, tenant{load: scattering(64*blk.KiB, 64, 0)})
			expectMet(t, []tenant{db}, b.measure(10*time.Second, 4*time.Second))
		})
	}
}

func TestAFloorHoldsForAGuestThatNowAndThenStalls(t *testing.T) {
	const floor, stalling = 150, 0.15
	b := newBench(1, preset(t, "array"), defaults, tenant{load: scattering(64*blk.KiB, 64, 0)})
	guest, r := b.host.AddGuest(blk.SLO{IOPS: floor, Latency: 100 * ms}, blk.Address(apart)), b.random()
	var send func()
	send = func() {
		read := blk.IO{Op: blk.Read, Offset: blk.Bytes(r.Int64N(1<<16)) * 16 * blk.KiB, Length: 16 * blk.KiB}
		guest.Submit(&blk.Request{IO: read}, func() {
			think := turnaround
			if r.Float64() < stalling {
				think = 4 * ms
			}
			b.After(think, send)
		})
	}
	send()
	send()
	b.Run(10 * time.Second)
	guest.Take()
	b.Run(10 * time.Second)
	if got := guest.Take().IOPS; got < 0.95*floor {
		t.Errorf("it gets %.0f of %d IOPS", got, floor)
	}
}

// An even pace and a steady latency give a steady depth, which looks like a closed loop's.
func TestAFloorThatIsNotUsedCostsTheHogNothing(t *testing.T) {
	for name, rate := range map[string]blk.IOPS{"array": 300, "ssd": 2000, "network": 600} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			web := tenant{"web", blk.SLO{IOPS: 2 * rate, Latency: 200 * ms}, paced(16*blk.KiB, rate, 0)}
			web.load.Poisson, web.load.Depth = false, 256
			hog := tenant{load: scattering(64*blk.KiB, 64, 0)}
			raw := newBench(1, preset(t, name), unscheduled, web, hog).measure(10*time.Second, 5*time.Second)[1].IOPS
			if got := newBench(1, preset(t, name), defaults, web, hog).measure(10*time.Second, 5*time.Second)[1].IOPS; got < 0.95*raw {
				t.Errorf("the hog gets %.0f IOPS, and %.0f unscheduled", got, raw)
			}
		})
	}
}
