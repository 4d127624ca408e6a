package vhost

import (
	"fmt"

	"flubber/blk"
	"flubber/internal/serve/vhost/wire"
)

// A ring's turn ends after so many requests or descriptors. That keeps one guest
// from holding the thread, and lets the disk start before the ring is empty.
const (
	turnRequests    = 16
	turnDescriptors = 256
)

// mayFetch reports whether the ring would take a request if it had one.
// Whatever can turn that from false to true also wakes the ring.
func (r *ring) mayFetch() bool {
	d := r.device
	return !r.stalled && !d.abandoned && d.access != noAccess && (d.active < maxActive || r.active == 0) &&
		(!r.stopping || r.draining)
}

// waiting counts the chains that the guest has offered and the ring has yet to take.
func (r *ring) waiting() int {
	if r.stopping {
		return int(r.lastAvailable - r.nextAvailable)
	}
	return int(r.shared.Available.Index() - r.nextAvailable)
}

func (r *ring) fetch() (worked bool) {
	waiting := r.waiting()
	if waiting+len(r.redo) == 0 || !r.mayFetch() {
		return false
	}
	if !r.device.alive && r.nextAvailable+uint16(waiting) != r.lastAvailable {
		r.device.seeLife()
	}
	if held := waiting + int(r.nextAvailable-r.nextUsed); held > r.size {
		r.failUnlessRemapping(fmt.Errorf("the available index claims %d requests in a ring of %d", held, r.size))
		return false
	}
	r.silenceKicks()
	descriptors := 0
	for n := min(waiting+len(r.redo), turnRequests); n > 0 && descriptors < turnDescriptors && r.mayFetch(); n-- {
		if err := r.takeNext(); err != nil {
			r.stalled = true
			r.failUnlessRemapping(err)
		}
		descriptors += r.device.chain.descriptors
	}
	return true
}

// takeNext leaves the ring as it was if it fails.
func (r *ring) takeNext() error {
	head := r.shared.Head(r.nextAvailable)
	if len(r.redo) > 0 {
		head = r.redo[0]
	}
	chain := &r.device.chain
	if err := chain.walk(r.device.memory, r.shared.Descriptors, head); err != nil {
		return err
	}
	if len(r.redo) > 0 {
		r.redo = r.redo[1:]
	} else {
		r.ledger.taken(head)
		r.order.put(r.nextAvailable, head)
		r.nextAvailable++
	}
	r.submit(head, chain)
	return nil
}

func (r *ring) submit(head uint16, c *chain) {
	writable, status := c.writable.cutLast()
	var io blk.IO
	if result, answered := r.device.volume.parse(&io, c.readable, writable); answered {
		r.answer(head, writable.first(int(result.written)), status, result)
		return
	}
	if r.device.access != fullAccess && io.Op != blk.Read {
		r.park(head)
		return
	}
	// A guest that knows nothing of flushes counts on every write being durable.
	io.FUA = !r.features.Has(wire.FeatureFlush) && io.Op != blk.Read && io.Op != blk.Flush

	// Guest memory is not touched from here on, so a fault cannot strand the request.
	q := r.device.newRequest()
	q.ring, q.head, q.status = r, head, status
	q.data = append(q.data[:0], io.Data...)
	q.Request = blk.Request{IO: io, Source: q, Urgent: r.draining, Leaving: r.device.log != nil}
	if io.Op.Transfers() {
		q.Data = q.data
	}
	r.active++
	r.device.volume.port.Submit(&q.Request)
}
