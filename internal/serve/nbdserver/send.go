package nbdserver

import (
	"slices"

	"flubber/internal/nbd"
)

// One system call sends no more than this, so that other guests get their turn.
const (
	maxSendBuffers = 128
	maxSendBytes   = 512 << 10
)

// output is the replies that have not left yet.
type output struct {
	replies []*request
	sent    int  // bytes of the first
	blocked bool // the socket had no room
}

func (c *conn) answer(r *request, status nbd.Errno) {
	if r.reply == nil {
		r.reply = c.AppendAnswer(r.head[:0], &r.header, status, r.Reserved)
	}
	r.replySize = len(r.reply)
	if r.header.Command == nbd.CmdRead && status == nbd.Success {
		r.replySize += int(r.header.Length)
	}
	c.out.replies = append(c.out.replies, r)
	c.wake()
}

// send writes as many replies as one system call takes.
func (c *conn) send() bool {
	out := &c.out
	if len(out.replies) == 0 || out.blocked {
		return false
	}
	v := c.gather()
	n, err := c.transport.socket.write(v)
	out.blocked = n < v.size()
	c.keep(v)
	if err != nil {
		c.deaf()
		return true
	}
	c.watch.Writable(out.blocked)
	if n > 0 {
		c.moved = c.lane.port.Now()
	}
	out.advance(n)
	return n > 0
}

// deaf deals with a client that takes no more replies. If it asked to
// disconnect, its requests must still run.
func (c *conn) deaf() {
	if c.lose(); c.state == finishing {
		c.hangUp()
		c.settle()
	}
}

func (c *conn) gather() vector {
	v, total, at := c.vector[:0], 0, c.out.sent
	for _, r := range c.out.replies {
		for at < r.replySize {
			if len(v) == maxSendBuffers || total >= maxSendBytes {
				return v
			}
			var part []byte
			if head := len(r.reply); at < head {
				part = r.reply[at:]
			} else {
				part = r.payload.from(at - head)
			}
			v = v.with(part)
			at += len(part)
			total += len(part)
		}
		at = 0
	}
	return v
}

func (out *output) advance(n int) {
	out.sent += n
	done := 0
	for _, r := range out.replies {
		if out.sent < r.replySize {
			break
		}
		out.sent -= r.replySize
		r.free()
		done++
	}
	out.replies = slices.Delete(out.replies, 0, done)
}
