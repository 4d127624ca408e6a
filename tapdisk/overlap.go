package tapdisk

import (
	"time"

	"flubber/blk"
)

const (
	// No spinning disk seeks over more than far in less than quickestSeek, or
	// transfers faster than quickestMedium.
	far                          = 64 * blk.MiB
	quickestSeek                 = 500 * time.Microsecond
	quickestMedium blk.Bandwidth = 330e6

	// Arms that work side by side end a tenth or more of their commands too close
	// together for one. A busy host makes one arm seem to do that with a few.
	parallelFrom, serialBelow = 0.07, 0.025
	// reapedWithin is the gap of completions that the host took together, which says nothing.
	reapedWithin = 10 * time.Microsecond
	// The verdict rests on at least so many commands, and at most about so many.
	leastOverlaps, mostOverlaps = 32, 256

	// A window of one command would never show an overlap. Until there is a verdict it has
	// room for probeDepth, during probeLength of each probeEvery commands that could tell.
	probeDepth              = 4
	probeLength, probeEvery = 128, 4096
)

// overlap tells one arm from several. Its input is the time between the ends of
// commands that would each take an arm some time, and its output whether they ran side by side.
// That does not depend on the depth that the scheduler has allowed, as costs do.
type overlap [directions]struct {
	ended           blk.Time
	candidates      int
	commands, close float64 // of those, the ones that met another, and that ended too soon after it
	parallel        bool
	instant         bool // one has taken less time in all than an arm needs
}

// finished takes in a read or write that was so far from its VM's last.
func (o *overlap) finished(now, started blk.Time, c *blk.Command, distance blk.Bytes) {
	least := quickestMedium.Time(c.Length)
	if distance > far {
		least += quickestSeek
	}
	if least < quickestSeek {
		return // the host's clock says too little of it
	}
	d := &o[c.Op]
	d.candidates++
	if now.Sub(started) < least {
		d.instant = true
	}
	// Only two that were at the device together can show it.
	before := d.ended
	if d.ended = now; started >= before || now.Sub(before) < reapedWithin {
		return
	}
	if d.commands >= mostOverlaps {
		d.commands, d.close = d.commands/2, d.close/2
	}
	if d.commands++; now.Sub(before) < least {
		d.close++
	}
	part := d.close / max(d.commands, leastOverlaps)
	d.parallel = part > parallelFrom || d.parallel && part > serialBelow
}

// parallel reports whether the device serves several commands at once. Reads
// outrank writes, which a cache also completes side by side.
func (o *overlap) parallel() bool {
	if reads := &o[blk.Read]; reads.commands >= leastOverlaps || reads.parallel {
		return reads.parallel
	}
	return o[blk.Write].parallel && !o.writeCache()
}

// writeCache reports whether the device has been seen to complete a write before it can have reached a platter.
func (o *overlap) writeCache() bool { return o[blk.Write].instant }

// leastDepth returns the commands that the window must have room for.
func (o *overlap) leastDepth() int {
	d := &o[blk.Read]
	if d.candidates == 0 && !o.writeCache() {
		d = &o[blk.Write]
	}
	if d.commands < leastOverlaps && d.candidates > 0 && d.candidates%probeEvery < probeLength {
		return probeDepth
	}
	return 1
}
