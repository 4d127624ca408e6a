package vhost

import (
	"errors"
	"fmt"
	"slices"

	"flubber/internal/serve/vhost/wire"
)

// queue is what the front end has said about one virtqueue. Its ring runs
// while it is enabled and has a size, an address and a kick descriptor. It does
// not wait for a kick, which may have come too early or may never come.
type queue struct {
	index      uint32
	size       int
	address    *wire.VringAddr
	base       uint16
	kick, call *file
	enabled    bool
	ran        bool  // its ring has run on this connection
	halted     bool  // the front end has stopped it, and not started it since
	ring       *ring // nil while stopped
}

func (c *connection) queue(index uint32) (*queue, error) {
	if index >= maxQueues {
		return nil, fmt.Errorf("there is no queue %d; a volume has %d", index, maxQueues)
	}
	for next := uint32(len(c.queues)); next <= index; next++ {
		c.queues = append(c.queues, &queue{index: next, enabled: c.allEnabled})
	}
	return c.queues[index], nil
}

// reconfigure changes a queue while its ring is stopped.
func (c *connection) reconfigure(index uint32, change func(*queue)) error {
	q, err := c.queue(index)
	if err != nil {
		return err
	}
	c.stop(c.ending(), q)
	change(q)
	return c.start(q)
}

func (c *connection) setQueueSize(s wire.VringState, _ *wire.Message) error {
	if s.Value == 0 || s.Value > maxQueueSize || s.Value&(s.Value-1) != 0 {
		return fmt.Errorf("a ring's size must be a power of two up to %d, not %d", maxQueueSize, s.Value)
	}
	return c.reconfigure(s.Index, func(q *queue) { q.size = int(s.Value) })
}

// setQueueAddress does not stop a ring that stays where it is: that is how logging begins and ends.
func (c *connection) setQueueAddress(address wire.VringAddr, _ *wire.Message) error {
	q, err := c.queue(address.Index)
	if err != nil {
		return err
	}
	if q.ring != nil {
		inPlace := *q.address
		if inPlace.Flags, inPlace.Log = address.Flags, address.Log; inPlace == address {
			q.address = &address
			c.onThread(func() { q.ring.address = address })
			return nil
		}
	}
	return c.reconfigure(address.Index, func(q *queue) { q.address = &address })
}

func (c *connection) setQueueBase(s wire.VringState, _ *wire.Message) error {
	return c.reconfigure(s.Index, func(q *queue) { q.base = uint16(s.Value) })
}

// getQueueBase stops a ring. Once it is answered, the ring's memory is left alone.
func (c *connection) getQueueBase(m *wire.Message) (*wire.Message, error) {
	s, _, err := wire.Decode[wire.VringState](m.Payload)
	if err != nil {
		return nil, err
	}
	q, err := c.queue(s.Index)
	if err != nil {
		return nil, err
	}
	if q.size == 0 && !c.greeted {
		return nil, errNoBase
	}
	c.stop(c.ending(), q)
	q.setKick(nil)
	q.halted, c.distrusted = true, false
	s.Value = uint32(q.base)
	if c.settleCustody(); c.handOverFailed() && c.inflight.data != nil {
		// The reply cannot refuse. But no destination accepts a base that is a ring
		// and more ahead, and if the guest goes on here the ledger takes its place.
		s.Value = uint32(q.base + uint16(q.size) + 1)
	}
	return replyWith(s), nil
}

func (q *queue) setKick(kick *file) {
	q.kick.close()
	q.kick = kick
}

func (c *connection) setKick(v wire.VringFile, m *wire.Message) error {
	if v&wire.NoFile != 0 {
		return errors.New("a ring needs a kick descriptor; it cannot be polled for ever")
	}
	kick, err := takeEventfd(m)
	if err != nil {
		return err
	}
	return c.reconfigure(v.Index(), func(q *queue) { q.setKick(kick) })
}

// setCall must not stop the ring: QEMU sends it whenever the guest masks an interrupt.
func (c *connection) setCall(v wire.VringFile, m *wire.Message) error {
	q, err := c.queue(v.Index())
	if err != nil {
		return err
	}
	var call *file
	if v&wire.NoFile == 0 {
		if call, err = takeEventfd(m); err != nil {
			return err
		}
	}
	if q.ring != nil {
		c.onThread(func() { q.ring.setInterrupt(newInterrupt(call)) })
	}
	q.call.close()
	q.call = call
	return nil
}

// enableQueue waits for a disabled ring's requests, since Cloud Hypervisor does
// no more than disable the rings to pause or reset a guest.
func (c *connection) enableQueue(s wire.VringState, _ *wire.Message) error {
	q, err := c.queue(s.Index)
	if err != nil {
		return err
	}
	if q.enabled = s.Value != 0; !q.enabled {
		c.stop(c.ending(), q)
	}
	return c.start(q)
}

func (c *connection) startAll() error {
	for _, q := range c.queues {
		if err := c.start(q); err != nil {
			return err
		}
	}
	return nil
}

// start runs a queue's ring if it is ready to. Nothing is carried over from its
// last run but the base: firmware and kernel use different rings.
func (c *connection) start(q *queue) error {
	if q.ring != nil || q.size == 0 || q.address == nil || q.kick == nil || !q.enabled ||
		c.distrusted || c.logging() && c.log == nil || c.lacksMemory() {
		return nil
	}
	r, err := c.newRing(q)
	if err == nil {
		c.onThread(func() {
			if q.halted {
				c.device.seeLife() // only a reconnection starts the rings of a guest that is not to run
			}
			err = r.start(q.kick, newInterrupt(q.call), origin{base: q.base, ranHere: q.ran})
		})
	}
	if errors.Is(err, errUntrusted) {
		c.setDistrust(fmt.Errorf("queue %d: %w", q.index, err))
		return nil
	} else if err != nil {
		return fmt.Errorf("start queue %d: %w", q.index, err)
	}
	if c.logging() && !slices.ContainsFunc(c.queues, func(q *queue) bool { return q.ran }) {
		c.markEverything()
	}
	q.ring, q.ran, q.halted = r, true, false
	c.setDistrust(nil)
	c.seekCustody()
	c.announcer.setRunning(true)
	return nil
}

func (c *connection) newRing(q *queue) (*ring, error) {
	shared, err := c.memory.ring(*q.address, q.size)
	if err != nil {
		return nil, err
	}
	if c.mapsPrivately(c.memory.regionOf(q.address.Available)) {
		return nil, errors.New("the front end's writes to guest memory are private to it; " + shareAdvice)
	}
	ledger, err := c.inflight.ledger(q.index, q.size)
	if err != nil {
		return nil, err
	}
	return &ring{
		device: c.device, address: *q.address, size: q.size, features: c.features, ledger: ledger,
		shared: shared, stopped: make(chan struct{}),
	}, nil
}
