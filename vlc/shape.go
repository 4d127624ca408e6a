package vlc

import (
	"time"

	"flubber/blk"
)

// shape fills c from r: a piece of it if it is large, else all of it and its neighbours.
func (l *Level) shape(now blk.Time, c *command, r *blk.Request) {
	l.order.Remove(r)
	c.IO, c.Volume, c.Address = r.IO, r.Volume, r.Address
	c.Reserved = r.Reserved
	most := l.limits.piece[r.Op]
	if r.Piece > 0 {
		most = min(most, r.Piece)
	}
	if r.Sent > 0 || r.Length > most+most/4 {
		l.split(now, c, r, most)
		return
	}
	l.include(now, c, r, r.Length)
	if l.limits.merge && r.Op.Transfers() && !r.Alone {
		l.merge(now, c, r, most)
	}
}

func (l *Level) include(now blk.Time, c *command, r *blk.Request, length blk.Bytes) {
	if r.Sent == 0 && !r.Alone {
		r.Started = now
		l.upstream.Dispatched(now, r)
	}
	r.Sent += length
	r.Pieces++
	c.members = append(c.members, r)
}

func (l *Level) merge(now blk.Time, c *command, last *blk.Request, most blk.Bytes) {
	for !l.leavesRest(c) {
		r := l.order.Following(last)
		if r == nil || !joins(c, r) || c.Length+r.Length > most {
			return
		}
		if len(c.members) == 1 {
			c.buffers = append(c.buffers, c.Data...)
		}
		l.order.Remove(r)
		l.include(now, c, r, r.Length)
		c.buffers = append(c.buffers, r.Data...)
		c.Data, c.Length = c.buffers, c.Length+r.Length
		last = r
	}
}

// leavesRest reports whether c is half of a stream's queue. Were it all, the
// device would stand idle while the guest answered.
func (l *Level) leavesRest(c *command) bool {
	return l.window.count == 0 && len(c.members) >= 4 &&
		l.order.Queued(c.members[0].VM) <= l.limits.model.Of(c.Op, c.members[0].Length, true)*time.Duration(len(c.members))
}

// joins reports whether r can be the end of c. Requests of one volume can
// belong to two VMs, its guest and a backup, and those are kept apart.
func joins(c *command, r *blk.Request) bool {
	return r.Offset == c.Offset+c.Length && r.Volume == c.Volume && r.VM == c.members[0].VM &&
		r.Op == c.Op && r.FUA == c.FUA && r.Sent == 0 && !r.Alone &&
		len(c.Data)+len(r.Data) <= blk.MaxSegments
}

// split takes r's next piece. Pieces end on multiples of most, which keeps
// them aligned for the device and for the holes that a discard makes.
func (l *Level) split(now blk.Time, c *command, r *blk.Request, most blk.Bytes) {
	c.Offset = r.Offset + r.Sent
	c.Length = min(r.Length-r.Sent, most-c.Offset%most)
	c.Address = r.Volume.Layout.Locate(c.Offset)
	if r.Op.Transfers() {
		c.buffers = appendRange(c.buffers, r.Data, r.Sent, c.Length)
		c.Data = c.buffers
	}
	l.include(now, c, r, c.Length)
	if r.Sent == r.Length || waitsForPiece(r) {
		return
	}
	if l.kind != FIFO {
		// However late it is, the rest must not hold the disk past another's deadline.
		r.Deadline = max(r.Deadline, now.Add(l.limits.restDelay))
	}
	l.order.PutBack(r)
}

// waitsForPiece reports whether the rest of r is in no queue, until the piece that is at the device ends.
func waitsForPiece(r *blk.Request) bool { return r.Piece > 0 && r.Sent < r.Length }

// appendRange appends the parts of data that hold length bytes from skip on.
func appendRange(parts, data [][]byte, skip, length blk.Bytes) [][]byte {
	for _, buffer := range data {
		size := blk.Bytes(len(buffer))
		if skip < size && length > 0 {
			part := buffer[skip:min(size, skip+length)]
			parts, length = append(parts, part), length-blk.Bytes(len(part))
		}
		skip = max(0, skip-size)
	}
	return parts
}
