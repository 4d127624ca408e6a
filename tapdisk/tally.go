package tapdisk

import (
	"math/bits"
	"time"

	"flubber/blk"
)

// sums is a VM's work in one period.
type sums struct {
	requests                        int64
	bytes                           blk.Bytes
	queueWait, deviceTime, diskTime time.Duration
	latencies                       latencies
}

func (s *sums) reset() {
	*s = sums{latencies: s.latencies.emptied()}
}

// tally counts one VM's work.
type tally struct {
	recent periods[sums]
	total  Totals
	member
	reached blk.Address // by its last command to complete
	written blk.Address // where its last write ends
	aside   int         // its requests that are parked or paused
}

func newTally(now blk.Time) *tally {
	return &tally{recent: periods[sums]{began: now, reset: (*sums).reset}}
}

func (t *tally) completed(now blk.Time, r *blk.Request) {
	queueWait, deviceTime := r.Started.Sub(r.Arrived), now.Sub(r.Started)
	micros := microseconds(min(queueWait+deviceTime, longestLatency).Microseconds())

	total := &t.total
	total.Requests[r.Op]++
	total.Bytes[r.Op] += r.Length
	total.QueueWait += queueWait
	total.DeviceTime += deviceTime
	total.DiskTime += r.Cost
	total.Latencies[min(bits.Len64(uint64(micros)), len(total.Latencies)-1)]++
	if r.Err != nil {
		total.Errors++
	}

	s := t.recent.present(now)
	s.requests++
	s.bytes += r.Transferred()
	s.queueWait += queueWait
	s.deviceTime += deviceTime
	s.diskTime += r.Cost
	s.latencies.add(micros)
}

func (t *tally) charged(now blk.Time, cost time.Duration) {
	t.total.DiskTime += cost
	t.recent.present(now).diskTime += cost
}

func (t *tally) waited(kind blk.EventKind) {
	switch kind {
	case blk.WaitBegan:
		t.total.Waits++
	case blk.WaitPaid:
		t.total.WaitsPaid++
	default:
	}
}

func (t *tally) describe(now blk.Time) Recent {
	span := t.recent.span(now).Seconds()
	a, b := &t.recent.sums[0], &t.recent.sums[1]
	n := time.Duration(a.requests + b.requests)
	if n == 0 {
		return Recent{}
	}
	recent := Recent{
		IOPS:       blk.IOPS(float64(n) / span),
		Bandwidth:  blk.Bandwidth(float64(a.bytes+b.bytes) / span),
		P99:        p99(&a.latencies, &b.latencies),
		QueueWait:  (a.queueWait + b.queueWait) / n,
		DeviceTime: (a.deviceTime + b.deviceTime) / n,
		Share:      blk.Share((a.diskTime + b.diskTime).Seconds() / span),
	}
	recent.Latency = recent.QueueWait + recent.DeviceTime
	return recent
}
