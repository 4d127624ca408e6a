package vbc

import (
	"time"

	"flubber/bdedf"
	"flubber/blk"
)

// policy decides when a VM's next request goes to level two. Level keeps the
// queues and the caps, which bind whatever a policy says.
//
// A request leaves in one of two ways: it is released as soon as it is due, or
// it is lent when level two has room and nothing that is due.
type policy interface {
	// changed tells that v was added, or given a new SLO.
	changed(now blk.Time, v *vm)
	// removed tells that a VM is gone from Level.vms.
	removed(now blk.Time, id blk.VMID)
	// queued tells that a request arrived and is First in v's queue.
	queued(now blk.Time, v *vm)

	// due returns when the head of v's queue is owed to it, or Never.
	due(now blk.Time, v *vm) blk.Time
	// rank orders the VMs for loans, lowest first. Never is for no loan.
	rank(v *vm) blk.Time
	// borrower returns who is to have a loan that the first in rank may not, or NoVM.
	borrower(now blk.Time) blk.VMID
	// mayBorrow reports whether v, which has a rank, can have a loan just now.
	mayBorrow(now blk.Time, v *vm) bool
	// nextLoan returns when a loan that was last refused can be had.
	nextLoan() blk.Time
	// idle tells that level two has room and nothing can be lent. It reports
	// whether that made any request due.
	idle(now blk.Time) bool
	// anticipates reports whether the disk may ever be held for v's next request.
	anticipates(v *vm) bool
	// standing returns v's right to go on with its turn.
	standing(now blk.Time, v *vm) bdedf.Standing

	// release charges v for r, and may change its Deadline.
	release(now blk.Time, v *vm, r *blk.Request)
	// settled tells that a released request was served, or else withdrawn.
	settled(now blk.Time, v *vm, r *blk.Request, served bool)
	// correct charges v for disk time beyond an Estimate, or refunds it.
	correct(v *vm, due bool, extra time.Duration)
	// elsewhere tells of service that other disks gave v.
	elsewhere(now blk.Time, v *vm, work blk.Service)

	// tick lets the policy plan, and may change pace. Level then asks due and
	// rank again of every active VM.
	tick(now blk.Time, elapsed time.Duration, pace *Pace)
	// explain adds to a report what only the policy knows.
	explain(now blk.Time, v *vm, report *Report)
}

// perVM is a policy's own state for each VM, by ID.
type perVM[T any] []T

// at returns a VM's state, and makes room for it if the VM is new. That moves the others'.
func (s *perVM[T]) at(id blk.VMID) *T {
	if missing := int(id) + 1 - len(*s); missing > 0 {
		*s = append(*s, make([]T, missing)...)
	}
	return &(*s)[id]
}

func (l *Level) newPolicy() policy {
	switch l.config.Kind {
	case CreditPaper:
		return &paper{level: l}
	case MClock:
		return &mclock{twoPhase{level: l}}
	case MaxMin:
		return &maxmin{twoPhase: twoPhase{level: l}}
	case None:
		return unmetered{}
	default:
		return newCredit(l)
	}
}
