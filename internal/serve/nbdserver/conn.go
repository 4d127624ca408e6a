package nbdserver

import (
	"context"

	"flubber/blk"
	"flubber/internal/nbd"
)

type connState uint8

const (
	arriving  connState = iota // not yet one of the export's
	greeted                    // counted, while its handshake ends
	serving                    // takes requests
	finishing                  // takes no more, and closes when all are answered
	closed                     // has no socket, and is forgotten when no request is pending
)

// conn is one connection in the transmission phase. It is a blk.Poller, and
// belongs to the disk's thread.
type conn struct {
	client
	export    *Export
	lane      *lane
	state     connState
	readOnly  bool
	transport transport
	watch     blk.Watch

	in      input
	pending []*request // at the scheduler or being queried, in no order
	out     output
	vector  vector    // scratch
	held    blk.Bytes // payload memory
	moved   blk.Time  // when bytes last crossed the socket

	queries    context.Context // of its block status requests; nil before the first
	endQueries context.CancelFunc
}

func newConn(e *Export, background bool, who client) *conn {
	return &conn{client: who, export: e, lane: e.lane(background)}
}

// succeeds reports whether old is an earlier connection of the same Client,
// which has given it up even if the network never said so.
func (c *conn) succeeds(old *conn) bool {
	return c.DMClock && old.DMClock && c.id == old.id && c.who.equal(old.who)
}

func (c *conn) join(info nbd.Info) {
	c.state, c.readOnly = greeted, info.Flags.Has(nbd.FlagReadOnly)
	c.lane.conns = append(c.lane.conns, c)
	c.lane.open.Add(1)
}

func (c *conn) start(t transport) {
	if c.state != greeted {
		t.close()
		return
	}
	watch, err := c.lane.port.Watch(int(t.socket), c)
	if err != nil {
		t.close()
		c.fail(err)
		return
	}
	t.socket.widen()
	c.state, c.transport, c.watch = serving, t, watch
	c.in.ready = true
	c.wake()
	// A successor that came during the handshake's last step could not see this.
	if t.hungUp() {
		c.lose()
	}
}

func (c *conn) wake() {
	if c.watch != nil {
		c.watch.Wake()
	}
}

// Poll sends the replies that are ready and takes new requests.
func (c *conn) Poll(signalled bool) bool {
	if signalled {
		c.in.ready, c.out.blocked = true, false
	}
	worked := c.send()
	worked = c.receive() || worked
	switch {
	case c.state == finishing && c.unanswered() == 0:
		c.abort()
	case c.state == serving && signalled && c.in.paused && c.transport.socket.closed():
		// The end of the input is behind requests that there is no room for.
		c.abort()
	}
	return worked
}

// Rest looks once more, and reads until the socket says that it is empty: a
// short read does not show whether the end of the input came with it.
func (c *conn) Rest() bool {
	c.in.ready = c.in.ready || !c.in.empty
	return !c.Poll(false)
}

func (c *conn) unanswered() int { return len(c.pending) + len(c.out.replies) }

// stalled reports whether the connection has long been waiting for its client.
func (c *conn) stalled() bool {
	return (c.out.blocked || c.in.filling != nil) && c.lane.port.Now().Sub(c.moved) >= stallTimeout
}

func (c *conn) addPending(r *request) {
	r.index = len(c.pending)
	c.pending = append(c.pending, r)
}

func (c *conn) complete(r *request, status nbd.Errno) {
	last := len(c.pending) - 1
	c.pending[r.index], c.pending[last].index = c.pending[last], r.index
	c.pending[last] = nil
	c.pending = c.pending[:last]

	if c.state == closed {
		r.free()
	} else {
		c.answer(r, status)
	}
	if c.state != serving {
		c.export.wakeWaiting()
		c.settle()
	}
}

// finish takes no more requests and lets those already taken run.
func (c *conn) finish() {
	switch c.state {
	case greeted:
		c.abort()
	case serving:
		c.stopReceiving()
		c.state = finishing
		c.wake()
	case arriving, finishing, closed:
	}
}

func (c *conn) stopReceiving() {
	c.in.drop()
	if len(c.pending) > 0 {
		c.export.leaving = append(c.export.leaving, c)
	}
}

// lose ends a connection whose client has gone. Unless the input ends with a
// request to disconnect, the client did not mean to, and its requests are dropped.
func (c *conn) lose() {
	for c.in.ready = true; c.receive(); {
		c.in.ready = true
	}
	if c.state == serving {
		c.abort()
	}
}

func (c *conn) fail(err error) {
	if !nbd.IsHangUp(err) {
		c.export.log.Warn().Err(err).Msg("dropped an NBD connection")
	}
	c.abort()
}

// abort closes the socket and takes back the requests that have not started.
func (c *conn) abort() {
	if c.state == arriving || c.state == closed {
		return
	}
	if c.state == serving {
		c.stopReceiving()
	}
	c.hangUp()
	if len(c.pending) == 0 {
		c.settle()
		return
	}
	c.lane.port.Cancel(func(r *blk.Request) bool {
		own, ok := r.Source.(*request)
		return ok && own.conn == c
	})
}

func (c *conn) hangUp() {
	c.state = closed
	c.lane.open.Add(-1)
	c.export.announceGuests()
	c.cancelQueries()
	if c.watch != nil {
		c.watch.Close()
		c.transport.close()
	}
	for _, r := range c.out.replies {
		r.free()
	}
	c.out = output{}
}

// settle lets the export forget a connection that has nothing pending.
func (c *conn) settle() {
	if len(c.pending) > 0 {
		return
	}
	e := c.export
	e.leaving = without(e.leaving, c)
	if c.state == closed {
		c.lane.conns = without(c.lane.conns, c)
		e.waiting = without(e.waiting, c)
	}
	e.noteProgress()
}
