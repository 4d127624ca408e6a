package vbc

import (
	"time"

	"flubber/blk"
)

const (
	// A census covers at least so long and so many requests, for its peak to mean something.
	censusLength   = time.Second
	censusRequests = 50
	// fullFrom is the mean depth, over the peak, from which a queue is taken to be at its bound.
	fullFrom = 0.8
	// slowedFrom is the latency, over the device's own, from which quicker service could raise the rate.
	slowedFrom = 2
)

// population finds a closed loop whose guest is slow to answer, so that its
// arrivals do not look prompt. Its input is the depth of the VM's queue, and its
// output the fixed number of requests that go round, or zero.
type population struct {
	size int

	peak  int // of this census
	since blk.Time
	then  totals
}

// census ends a count that is due. floor is the VM's, and device the latency of one of its requests alone.
func (p *population) census(now blk.Time, total totals, floor blk.IOPS, device time.Duration) {
	elapsed, requests := now.Sub(p.since), total.requests-p.then.requests
	if elapsed < censusLength || requests < censusRequests {
		return
	}
	waited := total.latency - p.then.latency
	depth, rate := waited.Seconds()/elapsed.Seconds(), float64(requests)/elapsed.Seconds()
	if p.peak > p.size {
		p.size = 0 // a closed loop never sends unasked
	}
	if p.size == 0 && depth >= fullFrom*float64(p.peak) && waited >= slowedFrom*device*time.Duration(requests) {
		p.size = p.peak
	}
	// By Little's law the rest are with the guest. A paced VM keeps them ever longer as it is served sooner.
	if thinking := (float64(p.size) - depth) / rate; floor == 0 || thinking > float64(p.size)/float64(floor)/2 {
		p.size = 0
	}
	p.peak, p.since, p.then = 0, now, total
}
