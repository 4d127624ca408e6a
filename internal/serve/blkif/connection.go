package blkif

import (
	"cmp"
	"fmt"
	"slices"

	"flubber/blk"
	"flubber/internal/serve/blkif/xendev"
)

type phase int

const (
	serving   phase = iota
	closing         // the guest has closed the disk: every request is answered, if only with an error
	abandoned       // the guest's pages are left alone, and its requests stay in the ledger
)

// access is what a guest may do with its disk.
type access struct{ readOnly, discard bool }

// connection is a disk's rings, from a handshake or a restart until they stop.
// From start until stopped is closed, it belongs to the disk's thread.
type connection struct {
	access
	export  *Export
	report  func(error) // tells of a broken ring, without blocking
	stopped chan struct{}
	undo    []func()

	grants  xendev.Grants
	events  xendev.Events
	buffers *buffers
	rings   []*ring
	watch   blk.Watch

	phase     phase
	masked    bool // a port has fired
	turn      int  // the ring that was served last
	active    int  // requests that are with the scheduler or in completed
	completed []*request
	spare     []*request

	// Scratch space.
	batch     []*request
	transfers []xendev.Transfer
}

// open maps the rings and binds their ports. If it fails, the caller still calls close.
func (c *connection) open(host Host, domain xendev.Domain, t transport, l *ledger) (err error) {
	c.undo = append(c.undo, l.close)
	if c.buffers, err = newBuffers(); err != nil {
		return err
	}
	c.undo = append(c.undo, c.buffers.close)
	if c.grants, err = host.Grants(domain); err != nil {
		return err
	}
	c.undo = append(c.undo, c.grants.Close)
	if c.events, err = host.Events(domain); err != nil {
		return err
	}
	c.undo = append(c.undo, c.events.Close)

	for i, q := range t.queues {
		pages, mapErr := c.grants.Map(q.refs)
		port, bindErr := c.events.Bind(q.port)
		if err := cmp.Or(mapErr, bindErr); err != nil {
			return fmt.Errorf("queue %d: %w", i, err)
		}
		c.rings = append(c.rings, newRing(t.layout.share(pages), port, l.records[i*t.ringSize():][:t.ringSize()]))
	}
	return nil
}

// start hands the connection to the disk's thread.
func (c *connection) start() error {
	started := make(chan error, 1)
	c.export.volume.Port.Do(func() {
		watch, err := c.export.volume.Port.Watch(c.events.FD(), c)
		if err == nil {
			// While nobody served the rings, a notification may have been lost either way.
			for _, r := range c.rings {
				c.events.Notify(r.port)
			}
			c.watch, c.stopped = watch, make(chan struct{})
			watch.Wake()
		}
		started <- err
	})
	return <-started
}

// close waits for the requests that are at the disk, and then lets go of the guest.
func (c *connection) close(how phase) {
	if c.stopped != nil {
		c.export.volume.Port.Do(func() { c.stop(how) })
		<-c.stopped
	}
	for _, undo := range slices.Backward(c.undo) {
		undo()
	}
}
