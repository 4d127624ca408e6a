package vhost

import (
	"errors"

	"flubber/blk"
	"flubber/internal/serve/vhost/wire"
)

// request is a chain on its way through the scheduler. Requests are reused.
type request struct {
	blk.Request
	ring       *ring
	head       uint16
	status     *byte
	data       buffers // the memory behind Data
	generation generation
}

// Complete hands the outcome to the ring, which publishes it on its next turn.
// A request that was recalled has no outcome, and is submitted again.
func (r *request) Complete(_ *blk.Request, err error) {
	ring := r.ring
	if err != nil && errors.Is(err, blk.ErrCanceled) {
		ring.redo = append(ring.redo, r.head)
	} else {
		r.answer(err)
	}
	ring.active--
	ring.device.release(r)
	ring.watch.Wake()
}

func (r *request) answer(err error) {
	var result outcome
	var filled buffers
	if r.Op == blk.Read {
		result.written, filled = uint32(r.Length), r.data // a read that fails may have filled some
	} else if r.Op != blk.Flush {
		r.ring.device.unflushed = true
	}
	if err != nil {
		result = failed
	}
	r.ring.answer(r.head, filled, r.status, result)
}

// outcome is the answer to a request. Its zero value is success.
type outcome struct {
	status  wire.Status
	written uint32 // bytes of data
}

var (
	failed      = outcome{status: wire.StatusIOError}
	unsupported = outcome{status: wire.StatusUnsupported}
)

// parse checks a request, given all of its bytes but the status. If there is
// work for the disk it describes that in io. If not, it returns the answer.
func (v *volume) parse(io *blk.IO, readable, writable buffers) (answer outcome, answered bool) {
	var header wire.RequestHeader
	readable, whole := readable.take(header[:])
	if !whole {
		return failed, true
	}
	switch header.Type() {
	case wire.TypeRead:
		io.Op = blk.Read
		answer = v.parseTransfer(io, header.Sector(), writable, readable)
	case wire.TypeWrite:
		io.Op = blk.Write
		answer = v.parseTransfer(io, header.Sector(), readable, writable)
	case wire.TypeDiscard:
		io.Op = blk.Discard
		answer = v.parseRange(io, readable, 0)
	case wire.TypeWriteZeroes:
		io.Op = blk.WriteZeroes
		answer = v.parseRange(io, readable, wire.MayUnmap)
	case wire.TypeFlush:
		io.Op = blk.Flush
		return outcome{}, false
	case wire.TypeSerial:
		return outcome{written: uint32(writable.put(v.serial[:]))}, true
	default:
		return unsupported, true
	}
	if v.readOnly && io.Op != blk.Read {
		return failed, true
	}
	return answer, io.Length == 0
}

// parseTransfer leaves io's length at zero if it refuses. stray is whatever the
// guest offered in the wrong direction.
func (v *volume) parseTransfer(io *blk.IO, sector uint64, data, stray buffers) outcome {
	length := data.length()
	if len(stray) > 0 || len(data) > blk.MaxSegments || length > maxTransfer ||
		length%blk.Sector != 0 || !v.holds(sector, uint64(length/blk.Sector)) {
		return failed
	}
	io.Offset, io.Length, io.Data = blk.Bytes(sector)*blk.Sector, length, data
	return outcome{}
}

// parseRange leaves io's length at zero if it refuses.
func (v *volume) parseRange(io *blk.IO, payload buffers, allowed wire.RangeFlags) outcome {
	var r wire.Range
	more, whole := payload.take(r[:])
	switch {
	case !whole:
		return failed
	case len(more) > 0 || r.Flags()&^allowed != 0:
		return unsupported
	case !v.holds(r.Sector(), uint64(r.Count())):
		return failed
	}
	io.Offset, io.Length = blk.Bytes(r.Sector())*blk.Sector, blk.Bytes(r.Count())*blk.Sector
	io.KeepAllocated = io.Op == blk.WriteZeroes && r.Flags()&wire.MayUnmap == 0
	return outcome{}
}
