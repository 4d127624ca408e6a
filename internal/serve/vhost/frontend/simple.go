package frontend

import (
	"context"
	"errors"
	"strings"

	"flubber/blk"
	"flubber/internal/serve/vhost/wire"
)

// Errors that a back end can answer a simple call with.
var (
	ErrIO          = errors.New("the disk reported an I/O error")
	errUnsupported = errors.New("the disk does not support the request")
)

// bounceSize is the longest request that a simple call makes.
const bounceSize = blk.MiB

// The simple calls below may come from any goroutine. They take turns on queue
// 0, which must have no other user.

// ReadAt reads whole sectors.
func (d *Disk) ReadAt(p []byte, offset int64) (int, error) { return d.transfer(blk.Read, p, offset) }

// WriteAt writes whole sectors.
func (d *Disk) WriteAt(p []byte, offset int64) (int, error) { return d.transfer(blk.Write, p, offset) }

// Flush makes the writes that have completed durable.
func (d *Disk) Flush() error { return d.call(wire.TypeFlush, Request{Op: blk.Flush}) }

// Discard says that a range is no longer needed.
func (d *Disk) Discard(offset, length blk.Bytes) error {
	return d.call(wire.TypeDiscard, Request{Op: blk.Discard, Offset: offset, Length: length})
}

// WriteZeroes zeroes a range.
func (d *Disk) WriteZeroes(offset, length blk.Bytes) error {
	return d.call(wire.TypeWriteZeroes, Request{Op: blk.WriteZeroes, Offset: offset, Length: length})
}

// Serial returns the disk's serial.
func (d *Disk) Serial() (string, error) {
	serial := make([]byte, wire.SerialSize)
	err := d.call(wire.TypeSerial, Request{Op: blk.Read, Data: serial})
	text, _, _ := strings.Cut(string(serial), "\x00")
	return text, err
}

func (d *Disk) transfer(op blk.Op, p []byte, offset int64) (n int, err error) {
	for n < len(p) {
		piece := p[n:min(len(p), n+int(bounceSize))]
		r := Request{Op: op, Offset: blk.Bytes(offset) + blk.Bytes(n), Data: piece}
		if err := d.call(requestTypes[op], r); err != nil {
			return n, err
		}
		n += len(piece)
	}
	return n, nil
}

// call runs a request whose data may lie anywhere.
func (d *Disk) call(kind wire.RequestType, r Request) (err error) {
	d.serving.Lock()
	defer d.serving.Unlock()
	if err := context.Cause(d.ctx); err != nil {
		return err
	}
	if d.bounce == nil {
		if d.bounce, err = d.Alloc(bounceSize); err != nil {
			return err
		}
	}
	data := r.Data
	r.Data = d.bounce[:copy(d.bounce, data)]
	if err := d.queues[0].roundTrip(kind, r); err != nil {
		return err
	}
	if r.Op == blk.Read {
		copy(data, r.Data)
	}
	return nil
}

func (q *Queue) roundTrip(kind wire.RequestType, r Request) error {
	if err := q.add(kind, r); err != nil {
		return err
	}
	q.Kick()
	done, err := q.Wait(context.Background())
	switch {
	case err != nil:
		return err
	case done[0].Status == wire.StatusOK:
		return nil
	case done[0].Status == wire.StatusUnsupported:
		return errUnsupported
	default:
		return ErrIO
	}
}
