package vbc

import (
	"time"

	"flubber/blk"
)

// history is the loans' load so far, at each step of about the last half minute.
type history struct {
	total  float64
	points [128]struct {
		at    blk.Time
		total float64
	}
	last int
}

const historyStep = 250 * time.Millisecond

func (h *history) mark(now blk.Time) {
	if now.Sub(h.points[h.last].at) >= historyStep {
		h.last = (h.last + 1) % len(h.points)
		h.points[h.last].at, h.points[h.last].total = now, h.total
	}
}

// capacity returns the rate at which a cache drains, given when it became empty.
// No mean rate up to then can be higher, and that from when it began to fill is the same.
func (h *history) capacity(empty blk.Time) (rate float64) {
	for _, p := range h.points {
		if length := empty.Sub(p.at); length > historyStep {
			rate = max(rate, (h.total-p.total)/length.Seconds())
		}
	}
	return rate
}
