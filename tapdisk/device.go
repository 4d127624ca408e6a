package tapdisk

import (
	"time"

	"flubber/blk"
)

// deviceClock divides a device's busy time among its completions.
type deviceClock struct {
	progress blk.Time                // its last completion, or when it was last given work while idle
	first    *blk.Command            // the command that it was given then, until that completes
	latency  time.Duration           // the least that a read has lately taken, transfer aside
	unqueued [directions]meanLatency // of a command that met a short queue at most, likewise
	deep     blk.Time                // when it last had more than a short queue
	busy     periods[time.Duration]
}

func (d *deviceClock) started(now blk.Time, c *blk.Command, inFlight int) {
	if inFlight == 1 {
		d.progress, d.first = now, c
	}
}

// parked forgets the time since the last completion, which c may have spent elsewhere.
func (d *deviceClock) parked(now blk.Time, c *blk.Command) {
	if d.progress = now; c == d.first {
		d.first = nil
	}
}

// finished returns how long the device has been busy since the completion before.
func (d *deviceClock) finished(now blk.Time, c *blk.Command, started blk.Time, hit bool, model *blk.CostModel) time.Duration {
	if c == d.first && hit {
		d.first = nil
	}
	if hit && d.progress < started {
		return 0 // the device was busy with another all the while
	}
	gap := now.Sub(d.progress)
	d.progress = now
	*d.busy.present(now) += gap

	// Only a command that met no queue can show that the device has become slower.
	took := now.Sub(started)
	switch {
	case c.Op != blk.Read || hit:
	case c == d.first && d.latency == 0:
		d.latency = max(1, took-model.Read.Rate.Time(c.Length)) / 2
	case c == d.first && c.Length <= 64*blk.KiB:
		d.latency = min(took, d.latency+d.latency/16+time.Microsecond)
	default:
		d.latency = min(took, d.latency)
	}
	if c == d.first {
		d.first = nil
	}
	return gap
}

// shortQueue is a depth at which most commands find a part of a parallel device free.
const shortQueue = 8

// served takes in a read or write that reached the medium, one of depth at the device.
func (d *deviceClock) served(now, started blk.Time, c *blk.Command, depth int, model *blk.CostModel) {
	if depth > shortQueue {
		d.deep = now
	} else if started >= d.deep && (c.Length <= 128*blk.KiB || depth == 1) {
		transfer := model.Of(c.Op, c.Length, true) - model.Of(c.Op, 0, true)
		d.unqueued[c.Op].add(max(0, now.Sub(started)-time.Duration(depth)*transfer))
	}
}

// meanLatency follows the last sixteen or so.
type meanLatency struct {
	mean  time.Duration
	count int
}

func (m *meanLatency) add(latency time.Duration) {
	const longest = 10 * time.Millisecond // keeps a stall out of it
	m.count = min(16, m.count+1)
	m.mean += (min(latency, longest) - m.mean) / time.Duration(m.count)
}

// filling returns the work that keeps every part of a parallel device busy. By
// Little's law that is one command's latency, and more since they fall unevenly.
func (d *deviceClock) filling() time.Duration {
	return max(d.latency, 3*max(d.unqueued[blk.Read].mean, d.unqueued[blk.Write].mean))
}
