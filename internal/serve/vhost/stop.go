package vhost

import (
	"slices"
	"time"
)

// ending says what a ring that stops does with requests that have not reached the disk.
type ending uint8

const (
	// handBack leaves them in the ring, for whichever daemon next runs it.
	handBack ending = iota
	// drainIfDue completes them whatever the caps, unless the queue did so lately.
	// QEMU restarts the rings of a paused guest when it reconnects, and cannot
	// restore that guest if they move afterwards. So they are best left empty.
	drainIfDue
	drainAlways
)

// ending is for a ring that the front end stops. While it logs, that is downtime.
func (c *connection) ending() ending {
	if c.logging() {
		return handBack
	}
	return drainIfDue
}

// stop stops the queues' rings and waits until they are done with guest memory.
func (c *connection) stop(how ending, queues ...*queue) {
	var rings []*ring
	for _, q := range queues {
		if q.ring != nil {
			rings, q.ring = append(rings, q.ring), nil
		}
	}
	if len(rings) == 0 {
		return
	}
	c.announcer.setRunning(c.running())
	c.onThread(func() { c.device.stop(how, rings) })
	began := time.Now()
	for _, r := range rings {
		c.await(r.stopped, func() {
			if !r.draining || time.Since(began) > drainLimit {
				c.device.stop(handBack, []*ring{r})
			}
		})
		c.queues[r.address.Index].base = r.nextUsed
	}
}

// recallEvery repeats a recall, since storage that is full returns requests to the scheduler.
const recallEvery = 100 * time.Millisecond

// await waits for something that needs requests to end, and runs recall on the thread meanwhile.
func (c *connection) await(done <-chan struct{}, recall func()) {
	for {
		select {
		case <-done:
			return
		case <-time.After(recallEvery):
			c.onThread(recall)
		}
	}
}

func (c *connection) running() bool {
	return slices.ContainsFunc(c.queues, func(q *queue) bool { return q.ring != nil })
}

// stop may be called again to cut a drain short.
func (d *device) stop(how ending, rings []*ring) {
	rings = slices.DeleteFunc(slices.Clone(rings), func(r *ring) bool { return !slices.Contains(d.rings, r) })
	for _, r := range rings {
		r.beginStop(how)
	}
	d.recall(rings)
	for _, r := range rings {
		r.watch.Wake()
		r.Poll(false)
	}
}

func (r *ring) beginStop(how ending) {
	defer r.device.survive()
	r.stopping, r.draining, r.lastAvailable = true, false, r.nextAvailable
	v := r.device.volume
	if how == handBack || !r.reachable() || r.device.access != fullAccess ||
		how == drainIfDue && v.port.Now() < v.nextDrain[r.address.Index] {
		return
	}
	r.lastAvailable = r.shared.Available.Index()
	if r.draining = r.active+len(r.redo)+r.waiting() > 0; r.draining {
		v.nextDrain[r.address.Index] = v.port.Now().Add(drainLimit + drainEvery)
	}
}

// done reports whether a ring that is stopping has nothing left to wait for.
func (r *ring) done() bool {
	if r.active > 0 || r.device.abandoned {
		return r.active == 0
	}
	return len(r.finished) == 0 && (!r.reachable() || !r.mayFetch() || len(r.redo)+r.waiting() == 0)
}

func (r *ring) finish() {
	if r.reachable() {
		r.leaveTidy()
	}
	r.watch.Close()
	r.device.rings = slices.DeleteFunc(r.device.rings, func(other *ring) bool { return other == r })
	close(r.stopped)
}

// leaveTidy readies the ring for whichever back end comes next.
func (r *ring) leaveTidy() {
	defer r.device.survive()
	if r.shared.Available.Index() != r.nextUsed {
		r.shared.SetResult(r.nextUsed, seal(r.nextUsed))
	}
	r.nextAvailable = r.nextUsed
	r.askForKick()
	r.ledger.close()
}
