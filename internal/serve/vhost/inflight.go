package vhost

import (
	"fmt"
	"slices"

	"golang.org/x/sys/unix"

	"flubber/internal/serve/vhost/wire"
)

// inflightArea is memory that the front end keeps while the daemon restarts.
// It has a ledger for each queue.
type inflightArea struct {
	wire.Inflight
	mapping
}

func decodeInflight(payload []byte) (wire.Inflight, error) {
	// The protocol's text leaves out the four bytes of padding that QEMU sends.
	shape, _, err := wire.Decode[wire.Inflight](append(payload, 0, 0, 0, 0))
	if err == nil && (shape.Queues == 0 || shape.Queues > maxQueues || shape.QueueSize == 0 || shape.QueueSize > maxQueueSize) {
		err = fmt.Errorf("cannot track %d queues of %d entries; the limits are %d and %d",
			shape.Queues, shape.QueueSize, maxQueues, maxQueueSize)
	}
	return shape, err
}

func inflightSize(shape wire.Inflight) uint64 {
	return uint64(shape.Queues) * uint64(ledgerSize(shape.QueueSize))
}

func (c *connection) getInflight(m *wire.Message) (*wire.Message, error) {
	shape, err := decodeInflight(m.Payload)
	if err != nil {
		return nil, err
	}
	shape.Offset, shape.Size = 0, inflightSize(shape)
	fd, err := unix.MemfdCreate("flubber-inflight", unix.MFD_CLOEXEC)
	if err != nil {
		return nil, err
	}
	reply := replyWith(shape)
	reply.Payload = reply.Payload[:min(len(reply.Payload), len(m.Payload))]
	reply.Files = []int{fd}
	if err = unix.Ftruncate(fd, int64(shape.Size)); err == nil {
		err = c.useInflight(shape, fd)
	}
	if err != nil {
		reply.Close()
		return nil, err
	}
	if c.readConfig {
		// A front end that reconnects asks for neither again, so this one is starting its guest.
		c.onThread(c.device.seeLife)
		c.newcomer = !slices.ContainsFunc(c.queues, func(q *queue) bool { return q.ran })
	}
	return reply, nil
}

func (c *connection) setInflight(m *wire.Message) (*wire.Message, error) {
	shape, err := decodeInflight(m.Payload)
	if err != nil {
		return nil, err
	}
	if shape.Size < inflightSize(shape) {
		return nil, fmt.Errorf("the area has %d bytes and needs %d", shape.Size, inflightSize(shape))
	}
	fd, err := m.TakeFile()
	if err != nil {
		return nil, err
	}
	defer unix.Close(fd)
	return nil, c.useInflight(shape, fd)
}

func (c *connection) useInflight(shape wire.Inflight, fd int) error {
	mapped, err := mapFile(fd, shape.Offset, inflightSize(shape))
	if err != nil {
		return err
	}
	c.stop(c.ending(), c.queues...)
	c.inflight.unmap()
	c.inflight = inflightArea{shape, mapped}
	return c.startAll()
}

// ledger returns a queue's ledger, or nil if the front end keeps none.
func (a *inflightArea) ledger(index uint32, size int) (*ledger, error) {
	if a.data == nil {
		return nil, nil
	}
	if index >= uint32(a.Queues) || size > int(a.QueueSize) {
		return nil, fmt.Errorf("a ring of %d entries does not fit the in-flight area, made for %d queues of %d", size, a.Queues, a.QueueSize)
	}
	stride := ledgerSize(a.QueueSize)
	return &ledger{data: a.data[int(index)*stride:][:stride], size: size}, nil
}
