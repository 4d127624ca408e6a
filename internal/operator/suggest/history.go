package suggest

import (
	"math"
	"slices"
	"time"

	"flubber/blk"
	"flubber/internal/daemon/control"
	"flubber/tapdisk"
)

const (
	// leastInterval keeps a burst of a few milliseconds from passing for a rate.
	leastInterval = time.Second
	// memory is the working time after which older intervals count half.
	memory = 24 * time.Hour
	// rateClasses, two to a doubling, reach 16 million requests a second.
	rateClasses = 48
)

// work sums up some intervals. Its times are in seconds.
type work struct {
	seconds, requests, bytes      float64
	diskTime, deviceTime, latency float64
	large                         float64 // the requests of intervals in which they were large on average
}

func (w work) plus(v work, times float64) work {
	return work{
		w.seconds + times*v.seconds, w.requests + times*v.requests, w.bytes + times*v.bytes,
		w.diskTime + times*v.diskTime, w.deviceTime + times*v.deviceTime, w.latency + times*v.latency,
		w.large + times*v.large,
	}
}

// classes holds a VM's intervals by their request rate, up to the highest that it has had.
type classes []work

func (c *classes) add(w work) {
	if w.requests <= 0 {
		return
	}
	w.seconds = max(w.seconds, leastInterval.Seconds())
	if w.bytes >= w.requests*float64(largeRequest) {
		w.large = w.requests
	}
	class := min(max(0, int(2*math.Log2(w.requests/w.seconds))), rateClasses-1)
	for len(*c) <= class {
		*c = append(*c, work{})
	}
	(*c)[class] = (*c)[class].plus(w, 1)
}

func (c classes) sum() (all work) {
	for _, w := range c {
		all = all.plus(w, 1)
	}
	return all
}

// demand describes the busiest intervals that hold half of the requests, so
// that neither idle hours nor one short burst decide it.
func (c classes) demand() control.Demand {
	all, busy := c.sum(), work{}
	if all.requests == 0 {
		return control.Demand{}
	}
	for _, w := range slices.Backward(c) {
		if busy = busy.plus(w, 1); busy.requests >= all.requests/2 {
			break
		}
	}
	return control.Demand{
		IOPS: busy.requests / busy.seconds, BytesPerSecond: busy.bytes / busy.seconds, Share: max(0, busy.diskTime/busy.seconds),
		Depth: busy.latency / busy.seconds, DeviceTimeSeconds: busy.deviceTime / busy.requests,
		Requests: int64(all.requests), Seconds: all.seconds, Large: all.large / all.requests,
	}
}

// History sums up, in a bounded size, what a VM has sent to one disk.
type History struct {
	classes classes
	since   blk.Time // the start of the open interval
	before  work     // the VM's totals then
}

// NewHistory begins the history of a VM whose totals are zero now.
func NewHistory(now blk.Time) *History { return &History{since: now} }

// Observe takes the VM's totals and returns its demand so far. Call it every few seconds, or more often.
func (h *History) Observe(now blk.Time, t *tapdisk.Totals) control.Demand {
	total := work{
		bytes:    float64(t.Bytes[blk.Read] + t.Bytes[blk.Write]),
		diskTime: t.DiskTime.Seconds(), deviceTime: t.DeviceTime.Seconds(), latency: t.QueueWait.Seconds() + t.DeviceTime.Seconds(),
	}
	for _, n := range t.Requests {
		total.requests += float64(n)
	}
	interval := total.plus(h.before, -1)
	interval.seconds = now.Sub(h.since).Seconds()
	if now.Sub(h.since) < leastInterval {
		soFar := slices.Clone(h.classes)
		soFar.add(interval)
		return soFar.demand()
	}
	h.classes.add(interval)
	h.since, h.before = now, total
	if h.classes.sum().seconds > memory.Seconds() {
		for i, w := range h.classes {
			h.classes[i] = w.plus(w, -0.5)
		}
	}
	return h.classes.demand()
}
