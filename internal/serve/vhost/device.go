package vhost

import (
	"errors"
	"slices"

	"flubber/blk"
)

// device is what a connection's rings share. It belongs to the disk's thread.
type device struct {
	volume *volume
	report func(error) // ends the connection, without blocking

	memory memory
	rings  []*ring // those that are started
	chain  chain   // scratch space
	spare  []*request
	active int

	log       *dirtyLog // nil unless the front end wants pages marked
	access    access
	alive     bool          // the guest is known to have run here since the front end connected
	life      chan struct{} // closed when alive is set
	unflushed bool          // writes may be in a cache

	// abandoned says that guest memory is no longer to be touched. Unfinished
	// requests stay in the ledger, and are redone if the front end returns.
	abandoned bool

	// Each removal of memory begins a generation.
	generation generation
	remapping  bool          // what is missing may be about to come back
	removed    memory        // what the requests of earlier generations may still point into
	stale      int           // active requests of earlier generations
	staleEnded chan struct{} // closed when there are none
}

type generation uint64

func newDevice(v *volume, report func(error)) *device {
	return &device{volume: v, report: report, life: make(chan struct{})}
}

var errShrunk = errors.New("shared memory cannot be reached: the front end shrank its file, or its file system is full")

// fail ends the connection because of something that its front end did.
func (d *device) fail(err error) {
	d.abandoned = true
	d.report(err)
}

// survive, when deferred, turns a fault on shared memory into a failure.
func (d *device) survive() {
	switch cause := recover().(type) {
	case nil:
	case interface{ Addr() uintptr }:
		d.fail(errShrunk)
	default:
		panic(cause)
	}
}

// abandon takes back the requests that have not reached the disk.
func (d *device) abandon() {
	d.abandoned = true
	d.recall(d.rings)
}

// recall returns to their rings the requests that have not reached the disk.
func (d *device) recall(rings []*ring) {
	if d.active > 0 {
		d.volume.port.Cancel(func(r *blk.Request) bool {
			ours, ok := r.Source.(*request)
			return ok && slices.Contains(rings, ours.ring)
		})
	}
}

// recallStale recalls the newer requests too, so that they stay in order.
func (d *device) recallStale() {
	if d.stale > 0 {
		d.recall(d.rings)
	}
}

// setMemory moves the rings to m, and lets those try again that lacked memory.
func (d *device) setMemory(m memory) {
	d.memory = m
	for _, r := range d.rings {
		r.relocate()
	}
}

// beginRemap closes staleEnded once the requests now active have ended. It must
// not be called again before that.
func (d *device) beginRemap(removed memory, staleEnded chan struct{}) generation {
	d.generation++
	d.remapping, d.removed = true, removed
	d.spare, d.chain = nil, chain{} // they point into what is about to be unmapped
	d.stale, d.staleEnded = d.active, staleEnded
	if d.stale == 0 {
		close(staleEnded)
	}
	return d.generation
}

// endRemap gives up on memory that has not come back.
func (d *device) endRemap(g generation) {
	if g == d.generation {
		d.remapping = false
		d.setMemory(d.memory)
	}
}

// keptSegments is the longest list of buffers that a spare request holds on to.
const keptSegments = 2 * offeredSegments

func (d *device) newRequest() *request {
	d.active++
	if len(d.spare) == 0 {
		return &request{generation: d.generation}
	}
	r := d.spare[len(d.spare)-1]
	d.spare = d.spare[:len(d.spare)-1]
	r.generation = d.generation
	return r
}

func (d *device) release(r *request) {
	d.active--
	if r.generation != d.generation {
		if d.stale--; d.stale == 0 {
			close(d.staleEnded)
		}
		return
	}
	if cap(r.data) > keptSegments {
		r.data, r.Data = nil, nil
	}
	d.spare = append(d.spare, r)
}
