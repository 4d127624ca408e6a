package vhost

import (
	"errors"
	"fmt"

	"flubber/internal/serve/vhost/wire"
)

// A guest that migrates takes only its memory and one index for each ring along,
// and QEMU lets it go even if the daemon is dead. So the ring itself must say
// what is unfinished, at every instant. Before a chain is published out of turn,
// it changes places in the available half with the oldest unfinished one. The
// entries from the used index on are then exactly the unfinished chains.
//
// Virtio has only the driver write there. But these are entries that it has
// given away, and that it overwrites unread when it comes round again.

// order is the ring's own copy of the entries that it has taken and not published.
type order struct {
	heads  []uint16 // by slot
	places []uint16 // by head, its index
}

func newOrder(size int) order { return order{make([]uint16, size), make([]uint16, size)} }

func (o order) at(index uint16) uint16 { return o.heads[int(index)&(len(o.heads)-1)] }

func (o order) put(index, head uint16) {
	o.heads[int(index)&(len(o.heads)-1)], o.places[head] = head, index
}

// bringForward moves a head to the next used index, where its result already is.
// A death between the two writes leaves one head twice, which repairExchange undoes.
func (r *ring) bringForward(head uint16) {
	oldest, place := r.order.at(r.nextUsed), r.order.places[head]
	if oldest != head {
		r.order.put(place, oldest)
		r.setHead(place, oldest)
		r.setHead(r.nextUsed, head)
	}
}

func (r *ring) setHead(index, head uint16) {
	r.shared.SetHead(index, head)
	if r.device.log != nil {
		r.device.mark(r.shared.Available)
	}
}

// seal is left at the used index by a ring that stops with chains unfinished. It
// vouches for them. The guest does not read the entry, and the next result replaces it.
func seal(used uint16) wire.Result {
	const magic, version = 0x62756c66, 1 // "flub"
	return wire.Result{Head: version<<16 | uint32(used), Written: magic}
}

// origin is what is known of a ring apart from its memory.
type origin struct {
	base    uint16 // the front end's word, which after a crash is a guess
	ranHere bool
}

var errUntrusted = errors.New("there is no telling which of its requests are unfinished")

// open learns where the ring stands. It goes on from the used index.
func (r *ring) open(o origin) error {
	defer r.device.survive()
	used, available := r.shared.Used.Index(), r.shared.Available.Index()
	r.nextUsed, r.nextAvailable, r.lastAvailable, r.order = used, used, available, newOrder(r.size)
	if r.ledger.spoilt() {
		if used != 0 {
			return fmt.Errorf("%w: an earlier look at the ring found that", errUntrusted)
		}
		r.ledger.close() // the guest has laid a new ring
	}
	if r.ledger == nil && !o.ranHere || r.ledger != nil && r.ledger.fresh() {
		if err := r.checkArrival(o.base); err != nil {
			r.ledger.spoil()
			return fmt.Errorf("%w: %w", errUntrusted, err)
		}
	}
	if !o.ranHere && used != 0 {
		r.device.unflushed = true // for all that is known of the last daemon
	}
	r.markUsed() // it may have died between a write and its mark
	if r.ledger == nil {
		return nil
	}
	unfinished, err := r.ledger.open(used)
	for i, head := range unfinished {
		r.setHead(used+uint16(i), head) // an earlier release kept no order
	}
	return err
}

// checkArrival examines a ring that comes without a ledger: a new one, or that
// of a guest that was migrated or restored.
func (r *ring) checkArrival(base uint16) error {
	used, unfinished := r.nextUsed, r.lastAvailable-r.nextUsed
	switch {
	case int(unfinished) > r.size:
		return nil // fetch names that
	case base-used > unfinished:
		return fmt.Errorf("the hypervisor resumes it at %d, outside the ring's own %d to %d", base, used, r.lastAvailable)
	case unfinished == 0 || r.shared.Result(used) == seal(used):
		return nil
	}
	// The guest may be filling the older of the free entries.
	for back := range min(used, (uint16(r.size)-unfinished)/2) {
		if index := used - 1 - back; uint32(r.shared.Head(index)) != r.shared.Result(index).Head {
			return errors.New("another back end, or an earlier flubberd, completed requests out of order and was not there to hand them over")
		}
	}
	return r.repairExchange()
}

// repairExchange completes a bringForward that death cut short.
func (r *ring) repairExchange() error {
	places, torn := map[uint16]uint16{}, []uint16(nil)
	for index := r.nextUsed; index != r.lastAvailable; index++ {
		head := r.shared.Head(index)
		if first, twice := places[head]; twice {
			torn = append(torn, first)
		}
		places[head] = index
	}
	if len(torn) == 0 {
		return nil
	}
	lost := r.shared.Result(torn[0]).Head
	if _, present := places[uint16(lost)]; present || len(torn) > 1 || int(lost) >= r.size {
		return errors.New("it lists a request twice")
	}
	r.setHead(torn[0], uint16(lost))
	return nil
}

// setDistrust stops the disk for a cause, or with nil ends the report of one. It
// does not hang up, as the front end would only return with the same rings.
func (c *connection) setDistrust(cause error) {
	const problem = "ring-lost"
	if cause == nil {
		c.volume.health.Clear(problem)
		return
	}
	c.stop(handBack, c.queues...)
	c.distrusted = true
	c.volume.health.Failf(problem, "the guest's disk is stopped: %v; reset the guest, and migrate or save it only while this release serves it", cause)
}
