package nbdserver

import (
	"slices"
	"sync/atomic"
	"time"

	"flubber/blk"
	"flubber/internal/nbd"
)

// lane is the guests' or the background side of an export. Each has limits of
// its own, so that a backup cannot take what the guest needs.
type lane struct {
	port     blk.Port
	querying chan struct{} // holds a token for each block status request that is being answered
	open     atomic.Int32  // connections that have a client
	conns    []*conn       // those, and closed ones that still have requests pending
	borrowed blk.Bytes     // of sharedMemory and firstMemory
	watching bool          // a search for stalled connections is due
}

func loan(held blk.Bytes) blk.Bytes { return max(0, held-ownMemory) }

// reserve takes n bytes of payload memory for c. If it cannot, c is woken when it may.
func (c *conn) reserve(n blk.Bytes) bool {
	if c.held+n > nbd.MaxPayload {
		return false
	}
	borrowed := c.lane.borrowed + loan(c.held+n) - loan(c.held)
	switch {
	case c.held+n <= ownMemory, borrowed <= sharedMemory:
	case c.held > 0: // it goes on as its own requests end
		c.export.hold(c)
		return false
	case borrowed > sharedMemory+firstMemory:
		c.export.hold(c)
		c.export.watchForStalls(c.lane)
		return false
	}
	c.lane.borrowed = borrowed
	c.held += n
	return true
}

func (c *conn) release(n blk.Bytes) {
	repaid := loan(c.held) - loan(c.held-n)
	c.held -= n
	if repaid > 0 {
		c.lane.borrowed -= repaid
		c.export.wakeWaiting()
	}
}

// starves reports whether c sits on memory without which another client can do
// nothing. A client that has paused all of its connections harms only itself.
func (c *conn) starves(other *conn) bool {
	return other.lane == c.lane && other.origin != c.origin && other.held == 0 && other.in.paused && loan(c.held) > 0 && c.stalled()
}

// watchForStalls soon drops the clients that starve another.
func (e *Export) watchForStalls(l *lane) {
	if l.watching {
		return
	}
	l.watching = true
	time.AfterFunc(stallTimeout/5, func() {
		e.do(func() {
			l.watching = false
			e.evict(func(c *conn) bool {
				if c.lane != l || l.borrowed <= sharedMemory+firstMemory-nbd.MaxPayload || !slices.ContainsFunc(e.waiting, c.starves) {
					return false
				}
				e.log.Warn().Msg("dropped a stalled NBD client: another needs its buffers")
				return true
			})
			e.wakeWaiting()
		})
	})
}
