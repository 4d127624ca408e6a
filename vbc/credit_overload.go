package vbc

import (
	"math"
	"time"

	"flubber/blk"
)

const (
	// overloadFrom is the mean latency, over its target, that is more than chance.
	overloadFrom = 2.0
	// backoff is the part of the rate that overloaded the disk at which writes resume.
	// It is higher after a brief overload, since another would cost little.
	backoff, briefBackoff = 0.87, 0.95
	// drainingBelow is the part of that rate under which an overload that goes on shows a cache.
	drainingBelow = 0.3
	// drainedBelow is the latency, over its target, from which the cache is taken to be empty.
	drainedBelow = 1.3
	// fillingFrom is how far above a cache's drain a rate must be to have been filling it.
	// Below that the cache was full, and the rate is the better measure.
	fillingFrom = 1.45
	// resumeAt is the part of the ceiling that the limit returns to at once.
	resumeAt = 0.4
	// probing times the time that a cache took to drain is what the ceiling takes to grow by a
	// factor of e. Each new overload will last as long, and must stay a hundredth of the time.
	probing = 100
	// leastDraining is added, for a cache that drains before it can be seen to.
	leastDraining = 40 * time.Millisecond
	// mostDraining bounds it, since the neighbour may since have turned to cheaper writes.
	mostDraining = 3 * time.Second
)

// overload is a ceiling like CUBIC's in TCP. A write cache hides an excess until
// it is full, so latency alone would lead the throttle far past what the disk can
// do. Its input is when the disk was last overloaded, and by what rate.
type overload struct {
	on       bool
	drained  blk.Time // when latency began to fall
	ended    blk.Time
	draining time.Duration
	rate     float64
}

// observe takes in the mean latency over its target. It reports whether a cache has just drained.
func (o *overload) observe(now blk.Time, strain float64, l *loans) (drained bool) {
	if !o.on && strain > overloadFrom {
		*o = overload{on: true, ended: now, rate: l.rate}
	}
	if !o.on {
		return false
	}
	if l.rate < drainingBelow*o.rate && strain > overloadFrom {
		o.draining += min(now.Sub(o.ended), recall)
	}
	if o.on = strain >= 1; strain > drainedBelow || o.drained == 0 {
		o.drained = now
	}
	if o.ended = now; o.on || o.draining <= leastDraining {
		return false
	}
	if capacity := l.history.capacity(o.drained); o.rate < capacity || o.rate > fillingFrom*capacity {
		o.rate = capacity
	}
	return true
}

// brief reports whether the last overload ended without the loans being cut far.
func (o *overload) brief() bool { return o.draining == 0 }

// ceiling stays a while just under the rate that overloaded the disk, and then lifts ever faster.
func (o *overload) ceiling(now blk.Time) float64 {
	age := float64(now.Sub(o.ended)) / probing / float64(min(mostDraining, o.draining+leastDraining))
	if o.rate == 0 || age > 2 {
		return math.Inf(1)
	}
	part := backoff
	if o.brief() {
		part = briefBackoff
	}
	return o.rate * part * math.Exp(age*age)
}
