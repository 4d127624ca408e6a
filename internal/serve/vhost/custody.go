package vhost

import (
	"context"
	"time"

	"flubber/blk"
)

// A connection may write while its rings run, with two exceptions. Another daemon
// may still own the volume. And QEMU starts the rings whenever it reconnects,
// even if its guest has left, whose old writes would then land on newer data.
//
// Such a QEMU logs until the guest runs again. So while a front end logs, writes
// wait for a sign that the guest has run since it connected. That needs no record,
// which a daemon that was dead at the hand-over could not have made. Reads go on,
// and the guest's answer to them is the usual sign.

// access is what a connection's requests may do.
type access uint8

const (
	noAccess access = iota
	readAccess
	fullAccess
)

// logGrace is how long logging must have ended to show that the guest runs. QEMU
// also ends it for a moment to measure the dirty rate of a guest that has left.
const logGrace = 200 * time.Millisecond

const contestedEvery = 100 * time.Millisecond

const writesHeld = "writes-held"

// custody is a connection's hold on the volume, or its wait for one.
type custody struct {
	cancel context.CancelFunc
	sought chan struct{} // closed when the wait has ended, either way
	owns   bool          // set by then, if the volume has an Ownership and that is won
	failed bool          // the flush did, and no ring has run since
}

// seeLife notes that the guest runs here. QEMU now stops the rings before it leaves.
func (d *device) seeLife() {
	if !d.alive {
		d.alive = true
		close(d.life)
	}
}

func (c *connection) alive() bool {
	select {
	case <-c.device.life:
		return true
	default:
		return c.volume.readOnly // which nothing can harm
	}
}

func (d *device) setAccess(a access) {
	if d.access == readAccess {
		d.volume.health.Clear(writesHeld)
	}
	d.access = a
	for _, r := range d.rings {
		r.redo, r.parked = append(r.redo, r.parked...), nil
		r.watch.Wake()
	}
}

func (r *ring) park(head uint16) {
	if r.parked = append(r.parked, head); len(r.parked) == 1 {
		r.device.volume.health.Warnf(writesHeld, "the hypervisor reconnected during or after a migration, so writes wait "+
			"until its guest is seen to run here; if the guest has left, end that hypervisor")
	}
}

func (c *connection) setAccess(a access) { c.onThread(func() { c.device.setAccess(a) }) }

// seekCustody is called when a ring has started. The front end is not kept waiting.
func (c *connection) seekCustody() { c.seekCustodyAfter(0) }

func (c *connection) seekCustodyAfter(grace time.Duration) {
	if c.custody != nil {
		c.custody.failed = false
		return
	}
	ctx, cancel := context.WithCancel(c.ctx)
	k := &custody{cancel: cancel, sought: make(chan struct{})}
	c.custody = k
	doubtful, logging := !c.alive() && (c.logging() || grace > 0), c.logging()
	if !doubtful && c.volume.ownership == nil {
		c.setAccess(fullAccess)
		close(k.sought)
		return
	}
	newcomer := c.newcomer
	go func() {
		defer close(k.sought)
		if doubtful && !c.awaitLife(ctx, logging, grace) {
			return
		}
		if o := c.volume.ownership; o != nil {
			if k.owns = o.Own(ctx, newcomer) == nil; !k.owns {
				return
			}
		}
		c.setAccess(fullAccess)
	}()
}

func (c *connection) awaitLife(ctx context.Context, logging bool, grace time.Duration) (seen bool) {
	// A killed daemon's read could land in a page that the guest has had back.
	for o := c.volume.ownership; o != nil && o.Contested(); {
		select {
		case <-time.After(contestedEvery):
		case <-ctx.Done():
			return false
		}
	}
	c.setAccess(readAccess)
	var graceOver <-chan time.Time
	if !logging {
		graceOver = time.After(grace)
	}
	select {
	case <-c.device.life:
	case <-graceOver:
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

// reconsiderCustody follows the start or end of logging. A guest that has shown
// no life may be paused, and then leaves without its rings being stopped.
func (c *connection) reconsiderCustody() {
	if c.alive() || !c.running() {
		return
	}
	c.stop(handBack, c.queues...)
	c.settleCustody()
	c.seekCustodyAfter(logGrace)
}

// settleCustody flushes and lets the volume go once no ring runs. A pause, a save
// and a hand-over look alike, and no later flush need reach this host.
func (c *connection) settleCustody() {
	k := c.custody
	if k == nil || k.failed || c.running() {
		return
	}
	k.cancel()
	<-k.sought
	// The volume is kept if writes may be lost, so that no other daemon builds on them.
	if k.failed = c.flush() != nil; !k.failed || !k.owns {
		c.dropCustody()
	}
}

func (c *connection) handOverFailed() bool {
	return c.custody != nil && c.custody.failed && c.logging()
}

// leaveCustody is for a connection that ends.
func (c *connection) leaveCustody() {
	if c.volume.ownership != nil {
		c.settleCustody()
	}
	if c.custody != nil {
		c.dropCustody()
	}
}

func (c *connection) dropCustody() {
	k := c.custody
	k.cancel()
	<-k.sought
	c.setAccess(noAccess)
	if c.custody = nil; k.owns {
		c.volume.ownership.Disown()
		c.newcomer = false
	}
}

// flush passes the caps. Only a write makes one necessary, and that was held to them.
func (c *connection) flush() error {
	f := &lastFlush{device: c.device, ended: make(chan error, 1)}
	c.volume.port.Do(func() {
		if d := c.device; d.unflushed && d.access == fullAccess && !c.volume.readOnly {
			c.volume.port.Submit(&blk.Request{IO: blk.IO{Op: blk.Flush}, Source: f, Urgent: true})
		} else {
			f.ended <- nil
		}
	})
	err := <-f.ended
	if err != nil {
		c.volume.health.Failf("hand-over", "the guest stopped and its writes could not be flushed: %v; "+
			"it cannot be saved or migrated safely until its storage is repaired", err)
	} else {
		c.volume.health.Clear("hand-over")
	}
	return err
}

type lastFlush struct {
	device *device
	ended  chan error
}

func (f *lastFlush) Complete(_ *blk.Request, err error) {
	f.device.unflushed = err != nil
	f.ended <- err
}
