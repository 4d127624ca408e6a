package feedback

import (
	"time"

	"flubber/blk"
)

const (
	// hitSpeedup is how much sooner than its cost a read must end to be taken for a hit.
	hitSpeedup = 8
	// confirmedAfter is the reads of one run that bear the model out. A saved model may be of another disk.
	confirmedAfter = 32
	// outgrownAfter is how long nothing but hits may come before the device itself is taken to be that fast.
	outgrownAfter = time.Minute
)

// hits is what tells a read that the medium served from one that it did not.
type hits struct {
	misses int
	missed blk.Time
	head   blk.Address
}

// Hit reports whether a command ended too soon to have reached the medium, as a
// read of a hole or from a cache does. It says nothing of the disk: do not Observe it.
func (c *Costs) Hit(now blk.Time, done *blk.Command, latency time.Duration) bool {
	if done.Op != blk.Read {
		return false
	}
	h := &c.hits
	follows := done.Address == h.head
	h.head = done.Address.Add(done.Length)
	if latency*hitSpeedup >= c.Model.Of(blk.Read, done.Length, follows) {
		h.misses, h.missed = h.misses+1, now
		return false
	}
	if now.Sub(h.missed) > outgrownAfter {
		h.misses = 0
	}
	return h.misses >= confirmedAfter
}
