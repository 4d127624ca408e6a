package blkif

import (
	"slices"

	"flubber/blk"
	"flubber/internal/serve/blkif/xendev"
)

// Poll answers some requests and takes some more, on the disk's thread.
func (c *connection) Poll(signalled bool) (worked bool) {
	c.masked = c.masked || signalled
	worked = c.answer()
	if c.phase == serving {
		worked = c.fetch() || worked
	}
	if c.phase != serving && c.active == 0 {
		c.watch.Close()
		close(c.stopped)
	}
	return worked
}

// Rest asks the guest to notify. Until then its ports stay masked, which spares dom0 the interrupts.
func (c *connection) Rest() bool {
	if len(c.completed) > 0 || c.phase != serving && c.active == 0 {
		return false
	}
	if c.phase != serving {
		return true
	}
	if c.masked {
		c.masked = false
		c.events.Unmask()
	}
	for _, r := range c.rings {
		if c.mayTake(r) && !r.awaitRequest() {
			return false
		}
	}
	return true
}

// mayTake turns true again only when a request completes, which wakes the connection.
func (c *connection) mayTake(r *ring) bool {
	return c.active < maxActive && c.buffers.hasRoom() && !r.blocked()
}

// fetch serves the rings in turn, so that none starves when buffers are short.
func (c *connection) fetch() (worked bool) {
	for range c.rings {
		c.turn = (c.turn + 1) % len(c.rings)
		r := c.rings[c.turn]
		waiting, err := r.waiting()
		if err != nil {
			c.stop(abandoned)
			c.report(err)
			return true
		}
		if waiting > 0 && c.mayTake(r) {
			c.fetchFrom(r, min(waiting, turnRequests))
			return true
		}
	}
	return false
}

func (c *connection) fetchFrom(from *ring, count int) {
	c.batch = c.batch[:0]
	for segments := 0; len(c.batch) < count && segments < turnSegments && c.mayTake(from); {
		next := from.peek()
		h := from.shared.layout.decode(&next.slot)
		// A barrier waits for the requests before it, and those after it wait for it.
		if from.barrier = h.op == opBarrier; from.blocked() {
			break
		}
		from.take(next)
		r := c.newRequest(from, next, h)
		if r.result = c.parse(r, h); r.result == statusOK {
			for _, s := range r.segments {
				r.data = append(r.data, c.buffers.get()[:s.length()])
			}
		}
		segments += len(r.segments)
		c.batch = append(c.batch, r)
	}
	c.copyData(xendev.FromGuest, c.batch)
	for _, r := range c.batch {
		if r.result != statusOK || r.Op == blk.Discard && r.Length == 0 {
			c.completed = append(c.completed, r)
		} else {
			c.submit(r, r.IO)
		}
	}
}

func (c *connection) submit(r *request, io blk.IO) {
	if io.Op.Transfers() {
		io.Data = r.data
	}
	r.Request = blk.Request{IO: io, Source: r}
	c.export.volume.Port.Submit(&r.Request)
}

// answer responds to a turn's worth of the completed requests.
func (c *connection) answer() (worked bool) {
	count := 0
	for segments := 0; count < len(c.completed) && segments < turnSegments; count++ {
		segments += max(1, len(c.completed[count].segments))
	}
	if count == 0 {
		return false
	}
	c.batch = append(c.batch[:0], c.completed[:count]...)
	c.completed = slices.Delete(c.completed, 0, count)
	if c.phase == abandoned {
		for _, r := range c.batch {
			c.release(r)
		}
		return true
	}
	c.copyData(xendev.ToGuest, c.batch)
	for _, r := range c.batch {
		c.conclude(r)
	}
	for _, r := range c.rings {
		if r.publish() {
			c.events.Notify(r.port)
		}
	}
	return true
}

// conclude responds to r, unless it has a write left to do.
func (c *connection) conclude(r *request) {
	if write := r.afterFlush; write.Length > 0 && r.result == statusOK {
		if c.phase == serving {
			r.afterFlush = blk.IO{}
			c.submit(r, write)
			return
		}
		r.result = statusError
	}
	r.ring.respond(r.record, r.id, r.op, r.result)
	c.release(r)
}

// stop takes no more requests, and takes back those that have not reached the
// disk. It does not hurry them through, or a guest could shed its caps by reconnecting.
func (c *connection) stop(next phase) {
	if c.phase != serving {
		return
	}
	c.phase = next
	c.export.volume.Port.Cancel(func(r *blk.Request) bool {
		ours, ok := r.Source.(*request)
		return ok && ours.connection == c
	})
	if next == closing {
		for _, r := range c.rings {
			c.failWaiting(r)
		}
	}
	c.watch.Wake()
}

// failWaiting empties a ring. Linux cannot remove a disk that has a request without a response.
func (c *connection) failWaiting(from *ring) {
	waiting, _ := from.waiting() // none, in a broken ring
	for range waiting {
		next := from.peek()
		from.take(next)
		r := c.newRequest(from, next, from.shared.layout.decode(&next.slot))
		r.result = statusError
		c.completed = append(c.completed, r)
	}
}
