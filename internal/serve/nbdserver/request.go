package nbdserver

import (
	"errors"
	"sync"

	"flubber/blk"
	"flubber/internal/nbd"
)

// request lives from its header's arrival until its reply has left.
type request struct {
	blk.Request
	header  nbd.Header
	conn    *conn
	index   int // in conn.pending
	payload payload
	memory  blk.Bytes // reserved for the payload

	reply     []byte                 // all of it but the payload
	head      [nbd.MaxReplySize]byte // holds reply, unless that tells a block status
	replySize int                    // with its payload
}

var requestPool sync.Pool

// newRequest returns a request for which c has reserved memory.
func newRequest(c *conn, h *nbd.Header, memory blk.Bytes) *request {
	r, ok := requestPool.Get().(*request)
	if !ok {
		r = new(request)
	}
	r.header, r.conn, r.memory = *h, c, memory
	if memory > 0 && h.Command != nbd.CmdBlockStatus {
		r.payload.allocate(blk.Bytes(h.Length))
	}
	return r
}

func (r *request) free() {
	r.conn.release(r.memory)
	r.payload.free()
	*r = request{payload: r.payload}
	requestPool.Put(r)
}

// Complete is how the scheduler gives the request back.
func (r *request) Complete(_ *blk.Request, err error) {
	status := nbd.ErrnoOf(err)
	if errors.Is(err, blk.ErrCanceled) {
		// Only a background write that a guest's arrival stopped is answered so.
		status = nbd.EPERM
	}
	r.conn.complete(r, status)
}

var operations = [...]blk.Op{
	nbd.CmdRead: blk.Read, nbd.CmdWrite: blk.Write, nbd.CmdFlush: blk.Flush, nbd.CmdTrim: blk.Discard, nbd.CmdWriteZeroes: blk.WriteZeroes,
}

// check returns the error that a request earns without being run, if any.
func (c *conn) check(h *nbd.Header) nbd.Errno {
	size := uint64(c.export.size.Load())
	outside := h.Offset > size || uint64(h.Length) > size-h.Offset
	allowed := nbd.CmdFUA
	switch h.Command {
	case nbd.CmdBlockStatus:
		return c.checkStatus(h, outside)
	case nbd.CmdRead:
		if c.Structured {
			allowed |= nbd.CmdDF
		}
	case nbd.CmdWriteZeroes:
		allowed |= nbd.CmdNoHole
	case nbd.CmdWrite, nbd.CmdFlush, nbd.CmdTrim:
	default:
		return nbd.EINVAL
	}
	switch {
	case h.Flags&^allowed != 0:
		return nbd.EINVAL
	case h.Command == nbd.CmdFlush:
		return nbd.Success
	case h.Command.Modifies() && (c.readOnly || !c.export.writable(c.lane)):
		return nbd.EPERM
	case outside && (h.Command == nbd.CmdWrite || h.Command == nbd.CmdWriteZeroes):
		return nbd.ENOSPC
	case outside, operations[h.Command].Transfers() && blk.Bytes(h.Length) > nbd.MaxPayload:
		return nbd.EINVAL
	}
	return nbd.Success
}

// run submits a request that has its payload, or answers it if there is nothing to do.
func (c *conn) run(r *request, status nbd.Errno) {
	if status != nbd.Success || r.header.Length == 0 && r.header.Command != nbd.CmdFlush {
		c.answer(r, status)
		return
	}
	if r.header.Command == nbd.CmdBlockStatus {
		c.query(r)
		return
	}
	r.Request = blk.Request{IO: blk.IO{Op: operations[r.header.Command]}, Source: r, Elsewhere: r.header.Elsewhere}
	if r.header.Command != nbd.CmdFlush {
		r.Offset, r.Length = blk.Bytes(r.header.Offset), blk.Bytes(r.header.Length)
		r.FUA = r.header.Command.Modifies() && r.header.Flags&nbd.CmdFUA != 0
		r.KeepAllocated = r.header.Flags&nbd.CmdNoHole != 0
		r.Data = r.payload.segments
	}
	c.addPending(r)
	c.lane.port.Submit(&r.Request)
}
