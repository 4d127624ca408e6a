package vhost

import (
	"errors"
	"fmt"
	"unsafe"

	"flubber/blk"
	"flubber/internal/serve/vhost/wire"
)

// ring is one run of a virtqueue, from start to stop. It is a blk.Poller and
// belongs to the disk's thread.
type ring struct {
	device   *device
	address  wire.VringAddr
	size     int
	features wire.Features
	ledger   *ledger
	stopped  chan struct{} // closed when the ring is done with guest memory

	shared    wire.Ring // zero while its memory is being remapped
	watch     blk.Watch
	interrupt *interrupt

	stalled  bool // the next chain lies in memory that is being remapped
	quiet    bool // the guest has been told not to kick
	stopping bool
	draining bool // while stopping, it completes its requests and does not hand them back

	nextAvailable uint16
	lastAvailable uint16 // the guest's index when the ring started, and then when it began to stop
	nextUsed      uint16
	order         order
	redo          []uint16      // heads that were taken and are to be submitted again
	parked        []uint16      // heads that wait for access to the volume
	active        int           // requests with the scheduler
	finished      []wire.Result // not yet published
}

func (r *ring) start(kick *file, i *interrupt, o origin) (err error) {
	if err := r.open(o); err != nil {
		return err
	}
	// The kick is never read, which could block. Its edges are enough.
	if r.watch, err = r.device.volume.port.Watch(kick.fd, r); err != nil {
		return err
	}
	r.device.rings = append(r.device.rings, r)
	r.setInterrupt(i)
	r.watch.Wake()
	return nil
}

// setInterrupt also raises it, since the last one may have gone to a descriptor
// that nobody reads any more, or have died with an earlier daemon.
func (r *ring) setInterrupt(i *interrupt) {
	r.interrupt = i
	i.raise()
}

// relocate finds the ring again after memory has changed.
func (r *ring) relocate() {
	var err error
	if r.shared, err = r.device.memory.ring(r.address, r.size); err != nil {
		r.failUnlessRemapping(err)
	}
	r.stalled = false
	r.watch.Wake()
}

func (r *ring) failUnlessRemapping(err error) {
	if !r.device.remapping || !errors.Is(err, errUnmapped) {
		r.device.fail(fmt.Errorf("queue %d: %w", r.address.Index, err))
	}
}

// reachable reports whether the ring's memory may be touched.
func (r *ring) reachable() bool { return !r.device.abandoned && r.shared.Descriptors != nil }

// Poll publishes what has finished and fetches what is new.
func (r *ring) Poll(bool) (worked bool) {
	if r.reachable() {
		worked = r.turn()
	}
	if r.stopping && r.done() {
		r.finish()
	}
	return worked
}

func (r *ring) turn() (worked bool) {
	defer r.device.survive()
	worked = r.publish()
	if r.fetch() {
		r.publish() // what needed no disk
		return true
	}
	return worked
}

// answer ends a chain, whose filled buffers have been written.
func (r *ring) answer(head uint16, filled buffers, status *byte, result outcome) {
	if r.device.abandoned {
		return
	}
	defer r.device.survive()
	*status = byte(result.status)
	if r.device.log != nil {
		r.device.mark(filled...)
		r.device.mark(unsafe.Slice(status, 1))
	}
	r.finished = append(r.finished, wire.Result{Head: uint32(head), Written: result.written + 1})
}

func (r *ring) publish() (worked bool) {
	if len(r.finished) == 0 || r.device.abandoned {
		return false
	}
	before := r.nextUsed
	for _, result := range r.finished {
		r.shared.SetResult(r.nextUsed, result)
		r.bringForward(uint16(result.Head))
		r.nextUsed++
	}
	r.markUsed()
	r.ledger.publishing(r.finished)
	r.shared.Used.Publish(r.nextUsed)
	r.markUsed()
	r.ledger.settled(r.finished, r.nextUsed)
	r.finished = r.finished[:0]
	if r.shared.Available.Wants(r.features, before, r.nextUsed) {
		r.interrupt.raise()
	}
	return true
}

// silenceKicks spares the guest its kicks while the ring is polled anyway. With
// an event index that takes nothing: the guest has passed the last one asked for.
func (r *ring) silenceKicks() {
	if !r.quiet && !r.features.Has(wire.FeatureEventIndex) {
		r.quiet = true
		r.shared.Used.SetQuiet(true)
		r.markUsed()
	}
}

func (r *ring) askForKick() {
	if r.features.Has(wire.FeatureEventIndex) {
		r.shared.Used.SetEvent(r.nextAvailable)
	} else {
		r.quiet = false
		r.shared.Used.SetQuiet(false)
	}
	r.markUsed()
}

// Rest asks for a kick, and then looks once more for a request that came without one.
func (r *ring) Rest() (idle bool) {
	if r.stopping && r.done() {
		return false
	}
	if !r.reachable() {
		return true
	}
	if len(r.finished) > 0 || !r.mayFetch() {
		return len(r.finished) == 0
	}
	defer r.device.survive()
	r.askForKick()
	return len(r.redo) == 0 && r.waiting() == 0
}
