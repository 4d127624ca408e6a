package scenario

import (
	"flubber/blk"
	"flubber/internal/operator/trace"
	"flubber/internal/sim"
)

// replay sends each request of a trace at its recorded time, or as soon after
// as the guest's depth allows.
type replay struct {
	world       *sim.World
	guest       *sim.Guest
	offset      blk.Bytes
	began, ends blk.Time

	left  []trace.Request
	room  int  // for more requests to be pending
	early bool // the next request's time is being waited for
}

func newReplay(world *sim.World, g *sim.Guest, w workload) *replay {
	r := &replay{
		world: world, guest: g, offset: w.Offset, began: world.Now().Add(w.Start), ends: blk.Never,
		left: w.recorded.Requests, room: w.Depth,
	}
	if w.Stop > 0 {
		r.ends = world.Now().Add(w.Stop)
	}
	return r
}

func (r *replay) send() {
	now := r.world.Now()
	for len(r.left) > 0 && r.room > 0 && !r.early && now < r.ends {
		next := r.left[0]
		if wait := r.began.Add(next.At).Sub(now); wait > 0 {
			r.early = true
			r.world.After(wait, func() { r.early = false; r.send() })
			return
		}
		io := blk.IO{Op: next.Op, FUA: next.FUA}
		if next.Op != blk.Flush {
			io.Offset, io.Length = r.offset+next.Offset, next.Length
		}
		r.left, r.room = r.left[1:], r.room-1
		r.guest.Submit(&blk.Request{IO: io}, func() { r.room++; r.send() })
	}
}
