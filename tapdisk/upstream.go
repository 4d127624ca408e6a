package tapdisk

import (
	"time"

	"flubber/bdedf"
	"flubber/blk"
)

// mostLent bounds the neighbours that are lent together, to be merged.
const mostLent = 32

// upstream is the Scheduler as level two sees it: a vlc.Upstream.
type upstream Scheduler

func (s *upstream) Lend(now blk.Time, vm blk.VMID) bool {
	r := s.vbc.Lend(now, vm)
	if r == nil {
		return false
	}
	s.vlc.Add(now, r)
	// Where seeks are dear, neighbours are worth a little unfairness.
	budget := s.seek/2 - r.Estimate
	for n := 1; n < mostLent && budget > 0 && s.vbc.Follows(r.VM); n++ {
		if r = s.vbc.Lend(now, r.VM); r == nil {
			break
		}
		s.vlc.Add(now, r)
		budget -= r.Estimate
	}
	return true
}

func (s *upstream) Standing(now blk.Time, vm blk.VMID) bdedf.Standing { return s.vbc.Standing(now, vm) }

func (s *upstream) Waited(now blk.Time, vm blk.VMID, kind blk.EventKind, idle time.Duration) {
	s.vms[vm].waited(kind)
	if idle > 0 {
		(*Scheduler)(s).charge(now, vm, idle)
	}
	if s.tracer != nil {
		s.tracer.Record(blk.Event{Kind: kind, VM: vm, At: now})
	}
}

func (s *upstream) Dispatched(now blk.Time, r *blk.Request) {
	(*Scheduler)(s).trace(blk.Dispatched, now, r)
}

func (s *upstream) Completed(now blk.Time, r *blk.Request) {
	if (r.Op == blk.Write || r.Op == blk.Flush) && s.seek > 0 {
		(*Scheduler)(s).billCache(now, r)
	}
	s.vbc.Complete(now, r)
	t := s.vms[r.VM]
	t.completed(now, r)
	if t.shared() {
		t.served(r)
		(*Scheduler)(s).countElsewhere(now, r.VM)
	}
	(*Scheduler)(s).hand(now, r)
}
