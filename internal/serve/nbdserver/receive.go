package nbdserver

import (
	"flubber/blk"
	"flubber/internal/nbd"
)

// stageSize is how much input one system call takes, beside a payload that is
// read straight into place. It bounds what is copied.
const stageSize = 64 << 10

// input is what a connection has read and not yet made into requests.
type input struct {
	ready  bool // the socket may have input
	empty  bool // it said that it has none
	paused bool // the next request must wait

	stage      *chunk // nil unless there are unparsed bytes
	start, end int

	filling *request // a write whose payload is arriving
	filled  int
	refusal nbd.Errno // why filling was refused; then its payload is thrown away
}

func (in *input) staged() []byte {
	if in.stage == nil {
		return nil
	}
	return in.stage.bytes[in.start:in.end]
}

func (in *input) unstage() {
	if in.stage != nil {
		in.stage.free()
	}
	in.stage, in.start, in.end = nil, 0, 0
}

func (in *input) drop() {
	in.unstage()
	if in.filling != nil {
		in.filling.free()
	}
	*in = input{}
}

// receive reads once, and starts as many requests as the limits allow.
func (c *conn) receive() (worked bool) {
	if c.state != serving {
		return false
	}
	if c.in.paused {
		worked = c.parse()
	}
	if c.state == serving && c.in.ready && !c.in.paused && c.read() {
		c.parse()
		worked = true
	}
	if c.in.start == c.in.end {
		c.in.unstage()
	}
	return worked
}

func (c *conn) read() bool {
	in := &c.in
	if in.stage == nil {
		in.stage = newChunk(stageSize)
	}
	in.start, in.end = 0, copy(in.stage.bytes, in.staged())

	v, room := c.vector[:0], in.stage.bytes[in.end:]
	direct := 0
	if r := in.filling; r != nil && in.refusal == nbd.Success {
		place := r.payload.from(in.filled)
		v, direct = v.with(place), len(place)
		if in.filled+direct < int(r.header.Length) {
			room = nil
		} else if r.header.Length > stageSize {
			// Large writes come in runs, so take only the next header and copy nothing.
			room = room[:c.RequestSize()]
		}
	}
	if len(room) > 0 {
		v = v.with(room)
	}
	n, err := c.transport.socket.read(v)
	c.keep(v)
	if err != nil {
		c.fail(err)
		return false
	}
	in.ready, in.empty = n == direct+len(room), n == 0
	in.filled += min(n, direct)
	in.end += n - min(n, direct)
	if n > 0 {
		c.moved = c.lane.port.Now()
	}
	return n > 0
}

// keep saves v for the next system call, without the buffers that it points to.
func (c *conn) keep(v vector) {
	clear(v)
	c.vector = v
}

// parse uses up the staged bytes, but for part of a header, unless it pauses.
func (c *conn) parse() (worked bool) {
	in := &c.in
	in.paused = false
	for c.state == serving && c.fill() && len(in.staged()) >= c.RequestSize() {
		h, err := c.ParseRequest(in.staged())
		switch {
		case err != nil:
			c.fail(err)
		case h.Command == nbd.CmdDisconnect:
			c.finish()
		case !c.begin(&h):
			in.paused = true
			return worked
		default:
			in.start += c.RequestSize()
		}
		worked = true
	}
	return worked
}

// begin makes a request of h, or reports that it must wait.
func (c *conn) begin(h *nbd.Header) bool {
	if c.unanswered() >= maxRequests {
		return false
	}
	status := c.check(h)
	var memory blk.Bytes
	if status == nbd.Success {
		if c.export.fenced(h) {
			c.export.hold(c)
			return false
		}
		if h.Command == nbd.CmdBlockStatus {
			memory = c.statusMemory()
		} else if operations[h.Command].Transfers() {
			memory = footprint(blk.Bytes(h.Length))
		}
		if !c.reserve(memory) {
			return false
		}
	}
	r := newRequest(c, h, memory)
	if h.Command == nbd.CmdWrite {
		c.in.filling, c.in.filled, c.in.refusal = r, 0, status
	} else {
		c.run(r, status)
	}
	return true
}

// fill gives staged bytes to the write that is arriving, and reports whether
// the next byte starts a header.
func (c *conn) fill() bool {
	in, r := &c.in, c.in.filling
	if r == nil {
		return true
	}
	for in.filled < int(r.header.Length) {
		n := min(in.end-in.start, int(r.header.Length)-in.filled)
		if n == 0 {
			return false
		}
		if in.refusal == nbd.Success {
			n = copy(r.payload.from(in.filled), in.staged())
		}
		in.start += n
		in.filled += n
	}
	in.filling = nil
	if in.refusal == nbd.Success {
		// A guest may have attached while the payload was on its way.
		in.refusal = c.check(&r.header)
	}
	c.run(r, in.refusal)
	return true
}
