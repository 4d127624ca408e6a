package blkif

import (
	"flubber/blk"
	"flubber/internal/serve/blkif/xendev"
)

// request is a slot on its way through the scheduler. Requests are reused.
type request struct {
	blk.Request
	connection *connection
	ring       *ring
	record     *record

	id     uint64
	op     operation
	result status

	segments []segment
	data     [][]byte // a buffer for each segment
	// afterFlush is the write that a flush or a barrier carries, until it is submitted.
	afterFlush blk.IO
}

// Complete leaves the rest to the connection's next turn.
func (r *request) Complete(_ *blk.Request, err error) {
	if err != nil {
		r.result = statusError
	}
	r.connection.completed = append(r.connection.completed, r)
	r.connection.watch.Wake()
}

// parse checks a request and describes its work in r. Any result but statusOK is the answer.
func (c *connection) parse(r *request, h header) status {
	switch {
	case h.indirect && h.op != opRead && h.op != opWrite:
		return statusError
	case h.op == opRead:
		return c.parseTransfer(r, h, blk.Read)
	case h.op == opWrite:
		return c.parseTransfer(r, h, blk.Write)
	case h.op == opFlush || h.op == opBarrier:
		return c.parseFlush(r, h)
	case h.op == opDiscard:
		return c.parseDiscard(r, h)
	default:
		return statusUnsupported
	}
}

func (c *connection) parseTransfer(r *request, h header, op blk.Op) status {
	if h.segments == 0 || h.segments > maxSegments || !h.indirect && h.segments > directSegments || op == blk.Write && c.readOnly {
		return statusError
	}
	if h.indirect {
		scratch := c.buffers.get()
		defer c.buffers.put(scratch)
		h.list = scratch[:h.segments*segmentSize]
		c.transfers = append(c.transfers[:0], xendev.Transfer{Ref: h.listRef, Local: h.list})
		if c.grants.Copy(xendev.FromGuest, c.transfers); c.transfers[0].Failed {
			return statusError
		}
	}
	var length blk.Bytes
	for i := range h.segments {
		s := decodeSegment(h.list[i*segmentSize:])
		if !s.valid() {
			return statusError
		}
		r.segments = append(r.segments, s)
		length += s.length()
	}
	if !c.export.holds(h.sector, uint64(length/blk.Sector)) {
		return statusError
	}
	r.IO = blk.IO{Op: op, Offset: blk.Bytes(h.sector) * blk.Sector, Length: length}
	return statusOK
}

// parseFlush serves older guests too, which send data that is to be durable after the flush.
func (c *connection) parseFlush(r *request, h header) status {
	if h.segments > 0 {
		if result := c.parseTransfer(r, h, blk.Write); result != statusOK {
			return result
		}
		r.afterFlush = r.IO
		r.afterFlush.FUA = true
	}
	r.IO = blk.IO{Op: blk.Flush}
	return statusOK
}

func (c *connection) parseDiscard(r *request, h header) status {
	switch {
	case !c.discard || h.secure:
		return statusUnsupported
	case !c.export.holds(h.sector, h.sectors):
		return statusError
	}
	r.IO = blk.IO{Op: blk.Discard, Offset: blk.Bytes(h.sector) * blk.Sector, Length: blk.Bytes(h.sectors) * blk.Sector}
	return statusOK
}

// moves reports whether r has data to be copied in direction d.
func (r *request) moves(d xendev.Direction) bool {
	return r.result == statusOK && (r.op == opRead) == (d == xendev.ToGuest)
}

// copyData copies the requests' data with one call, and fails those whose grants are refused.
func (c *connection) copyData(d xendev.Direction, requests []*request) {
	c.transfers = c.transfers[:0]
	for _, r := range requests {
		if r.moves(d) {
			for i, s := range r.segments {
				c.transfers = append(c.transfers, xendev.Transfer{Ref: s.ref, Offset: uint16(blk.Bytes(s.first) * blk.Sector), Local: r.data[i]})
			}
		}
	}
	if len(c.transfers) == 0 {
		return
	}
	c.grants.Copy(d, c.transfers)
	rest := c.transfers
	for _, r := range requests {
		if r.moves(d) {
			for _, t := range rest[:len(r.segments)] {
				if t.Failed {
					r.result = statusError
				}
			}
			rest = rest[len(r.segments):]
		}
	}
}

func (c *connection) newRequest(from *ring, taken *record, h header) *request {
	c.active++
	var r *request
	if last := len(c.spare) - 1; last >= 0 {
		r, c.spare = c.spare[last], c.spare[:last]
	} else {
		r = new(request)
	}
	*r = request{connection: c, ring: from, record: taken, id: h.id, op: h.op, segments: r.segments[:0], data: r.data[:0]}
	return r
}

func (c *connection) release(r *request) {
	c.active--
	for _, buffer := range r.data {
		c.buffers.put((*page)(buffer[:xendev.PageSize]))
	}
	c.spare = append(c.spare, r)
}
