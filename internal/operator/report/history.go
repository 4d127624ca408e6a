package report

import (
	"math/rand/v2"
	"slices"
	"time"

	"flubber/blk"
	"flubber/blktrace"
)

// A run's length is not known in advance, so its slots start short and double
// whenever there would be too many.
const (
	firstStep  = time.Second / 512
	steadyStep = time.Second / 2
	minSlots   = 30
	maxSlots   = 256

	dotsPerRun = 16_000 // shared among its VMs
	minDots    = 32     // of one VM
)

// slot sums up the requests that ended within one step.
type slot struct {
	requests, timed       int64 // timed are those that have a latency
	late                  int64 // those of timed that took longer than the p99 target
	bytes                 blk.Bytes
	queueWait, deviceTime float64 // seconds
}

func (s slot) plus(t slot) slot {
	return slot{s.requests + t.requests, s.timed + t.timed, s.late + t.late, s.bytes + t.bytes, s.queueWait + t.queueWait, s.deviceTime + t.deviceTime}
}

type timeline []slot

func (t timeline) at(i int) slot {
	if i >= len(t) {
		return slot{}
	}
	return t[i]
}

func (t *timeline) add(i int, s slot) {
	if missing := i + 1 - len(*t); missing > 0 {
		*t = append(*t, make(timeline, missing)...)
	}
	(*t)[i] = (*t)[i].plus(s)
}

// fold makes one slot of every two.
func (t *timeline) fold() {
	half := (len(*t) + 1) / 2
	for i := range half {
		(*t)[i] = t.at(2 * i).plus(t.at(2*i + 1))
	}
	*t = (*t)[:half]
}

// dot is one dispatched request.
type dot struct {
	at       time.Duration
	address  blk.Address
	distance blktrace.Sectors
}

// sample is an even choice of a VM's requests. Each VM has its own, so that a
// busy one does not hide a quiet one.
type sample struct {
	dots []dot
	mask uint64 // a request is kept if these bits of a random number are clear
}

func (s *sample) add(d dot, room int, random *rand.Rand) {
	if random.Uint64()&s.mask != 0 {
		return
	}
	if s.dots = append(s.dots, d); len(s.dots) > room {
		s.dots = slices.DeleteFunc(s.dots, func(dot) bool { return random.Uint64()&1 == 0 })
		s.mask = s.mask<<1 | 1
	}
}
