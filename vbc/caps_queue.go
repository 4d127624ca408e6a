package vbc

import "flubber/blk"

// queue holds one VM's requests behind its caps. They leave in the order that
// they came, but that one direction passes the other while that waits for caps
// of its own.
type queue struct {
	first     *blk.Request
	firstIn   *blk.Queue
	allowedAt blk.Time // of first
	capped    bool     // it has a cap
	lifted    int32    // callers of Drain that are not done
	draining  int32    // those, and the urgent requests: reasons for first to go at once
	last      direction

	urgent  blk.Queue
	arrived blk.Queue
	// held are the requests that came to the front of arrived before their direction's caps allowed.
	held   [directions]blk.Queue
	heldAt blk.Time // when a cap last held a request back

	total caps
	each  [directions]caps
}

// First returns the request that the caps allow next, or nil if none is queued.
func (q *queue) First() *blk.Request { return q.first }

// Ready reports whether there is a First and the caps allow it by now.
func (q *queue) Ready(now blk.Time) bool { return q.first != nil && q.allowedAt <= now }

// Open reports whether another request like the last could go as it arrived.
func (q *queue) Open(now blk.Time) bool {
	if q.Ready(now) {
		return false
	}
	return !q.capped || q.lifted > 0 ||
		q.arrived.First() == nil && q.held[q.last].First() == nil &&
			max(q.total.allowed(blk.Sector), q.each[q.last].allowed(blk.Sector)) <= now
}

// SetCaps takes the caps from an SLO.
func (q *queue) SetCaps(now blk.Time, slo *blk.SLO) {
	q.total.set(now, slo.MaxIOPS, slo.MaxBandwidth, slo.Burst)
	q.each[reads].set(now, slo.MaxReadIOPS, slo.MaxReadBandwidth, slo.Burst)
	q.each[writes].set(now, slo.MaxWriteIOPS, slo.MaxWriteBandwidth, slo.Burst)
	q.capped = q.total.any() || q.each[reads].any() || q.each[writes].any()
	q.Update(now)
}

// Push adds a request. Done must follow, unless Cancel returns it.
func (q *queue) Push(now blk.Time, r *blk.Request) {
	q.total.arrive(now)
	q.each[directionOf(r.Op)].arrive(now)
	if r.Urgent {
		q.urgent.Push(r)
		q.draining++
	} else {
		q.arrived.Push(r)
	}
	q.Update(now)
}

// Pop removes First, and charges the caps for it.
func (q *queue) Pop(now blk.Time) *blk.Request {
	r := q.first
	q.remove(q.firstIn, r)
	if q.last = directionOf(r.Op); q.capped {
		size := CappedBytes(&r.IO)
		q.total.charge(now, size, r.Urgent)
		q.each[q.last].charge(now, size, r.Urgent)
	}
	q.Update(now)
	return r
}

func (q *queue) remove(list *blk.Queue, r *blk.Request) {
	if list.Remove(r); list == &q.urgent {
		q.draining--
	}
}

// Done ends a request that Pop returned.
func (q *queue) Done(now blk.Time, r *blk.Request) {
	q.total.leave(now)
	q.each[directionOf(r.Op)].leave(now)
}

// Cancel removes and returns the requests that match.
func (q *queue) Cancel(now blk.Time, match func(*blk.Request) bool) (canceled []*blk.Request) {
	for _, list := range []*blk.Queue{&q.urgent, &q.held[reads], &q.held[writes], &q.arrived} {
		for _, r := range list.Matching(match) {
			q.remove(list, r)
			q.Done(now, r)
			canceled = append(canceled, r)
		}
	}
	q.Update(now)
	return canceled
}

// Drain lifts the caps, or with false undoes one such call.
func (q *queue) Drain(now blk.Time, on bool) {
	if on {
		q.lifted, q.draining = q.lifted+1, q.draining+1
	} else {
		q.lifted, q.draining = q.lifted-1, q.draining-1
		q.total.forgive(now)
		q.each[reads].forgive(now)
		q.each[writes].forgive(now)
	}
	q.Update(now)
}

// Update chooses First afresh, as time has passed or the caps were charged.
func (q *queue) Update(now blk.Time) {
	q.firstIn, q.allowedAt = &q.arrived, always
	if q.urgent.First() != nil {
		q.firstIn = &q.urgent
	} else if q.capped || q.held[reads].First() != nil || q.held[writes].First() != nil {
		q.choose(now)
	}
	q.first = q.firstIn.First()
}

func (q *queue) choose(now blk.Time) {
	for r := q.arrived.First(); r != nil; r = q.arrived.First() {
		held := &q.held[directionOf(r.Op)]
		if held.First() == nil && q.allowedBy(&q.each[directionOf(r.Op)], r) <= now {
			break
		}
		q.arrived.Remove(r)
		held.Push(r)
	}

	// Of those whose own direction allows them soonest, the oldest is next.
	next, at := q.arrived.First(), now
	for d := range directions {
		r := q.held[d].First()
		if r == nil {
			continue
		}
		allowed := max(now, q.allowedBy(&q.each[d], r))
		if allowed > now {
			q.heldAt = now
		}
		if next == nil || allowed < at || allowed == at && r.Arrived <= next.Arrived {
			next, at, q.firstIn = r, allowed, &q.held[d]
		}
	}
	if next == nil {
		return
	}
	if q.allowedAt = max(at, q.allowedBy(&q.total, next)); q.allowedAt > now {
		q.heldAt = now
	}
}

func (q *queue) allowedBy(c *caps, r *blk.Request) blk.Time {
	if q.lifted > 0 {
		return always
	}
	return c.allowed(CappedBytes(&r.IO))
}
