package vbc

import (
	"time"

	"flubber/blk"
)

// A VM is stalled when nothing of its has completed for so many times its target, and at least so long.
const (
	stalledFrom = 4
	leastStall  = 100 * time.Millisecond
)

// stall is a watchdog. Its input is whether a VM waits for the disk, and its output how long it has.
// A flush behind a neighbour's writes may never end, and then no completion would tell of the harm.
type stall struct {
	since    blk.Time // its last completion, or the last tick at which it did not wait
	reported blk.Time
}

// overdue returns the wait so far, once in each period that it lasts, and else 0.
func (s *stall) overdue(now blk.Time, waiting bool, target time.Duration) time.Duration {
	if !waiting || s.since == blk.Never {
		s.since = now
	}
	if now.Sub(max(s.since, s.reported)) <= max(leastStall, stalledFrom*target) {
		return 0
	}
	s.reported = now
	return now.Sub(s.since)
}
