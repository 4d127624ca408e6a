package vbc

import (
	"cmp"
	"time"

	"flubber/blk"
)

// noTarget stands in for the latency target of a VM that has none.
const noTarget = 500 * time.Millisecond

// vm is one VM's state in level one.
type vm struct {
	id       blk.VMID
	active   bool          // it is in Level.active
	wakings  int           // how often it has entered that
	end      blk.Address   // where its last released request ends
	released time.Duration // the estimates of those that are not complete
	served   blk.Time      // its last release, or when its queue last began
	queue    queue         // not yet released
	usage    usage
	slo      blk.SLO
}

func (v *vm) weight() float64 { return cmp.Or(v.slo.Weight, 1) }

func (v *vm) latency() time.Duration { return cmp.Or(v.target(), noTarget) }

// target is the mean latency to plan for. A p99 is taken to be twice the mean.
func (v *vm) target() time.Duration {
	if v.slo.P99Latency > 0 {
		return min(cmp.Or(v.slo.Latency, v.slo.P99Latency), v.slo.P99Latency/2)
	}
	return v.slo.Latency
}

// deadline is a request's arrival plus L: Eq. 5, whose M level two subtracts.
func (v *vm) deadline(r *blk.Request) blk.Time {
	if r.Urgent && r.Op == blk.Flush {
		return r.Arrived // a stopping guest waits for it
	}
	if v.slo.Background {
		return blk.Never
	}
	return r.Arrived.Add(v.latency())
}
