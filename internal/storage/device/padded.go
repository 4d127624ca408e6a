package device

import (
	"fmt"
	"slices"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"flubber/blk"
	"flubber/internal/storage/scatter"
)

// padded serves an export that ends within a sector as if zeroes filled the rest.
// Unlike a file, the export cannot be extended to store anything else there.
type padded struct {
	blk.Thread
	device blk.Device
	stored *atomic.Int64 // how much of the volume the export has
	whole  map[*blk.Command]blk.IO
}

func newPadded(t blk.Thread, stored *atomic.Int64, device func(blk.Thread) blk.Device) *padded {
	p := &padded{Thread: t, stored: stored, whole: map[*blk.Command]blk.IO{}}
	p.device = device(p)
	return p
}

// Start shortens the command itself until it ends, as a Parker knows it by its address.
func (p *padded) Start(c *blk.Command) {
	stored := blk.Bytes(p.stored.Load())
	if c.Offset+c.Length <= stored {
		p.device.Start(c)
		return
	}
	length := max(0, stored-c.Offset)
	kept, beyond := cut(c.Data, length)
	if err := pad(c.Op, beyond, c.Length-length); err != nil || length == 0 {
		p.Thread.Finish(c, err)
		return
	}
	p.whole[c] = c.IO
	c.Length, c.Data = length, kept
	p.device.Start(c)
}

func (p *padded) Finish(c *blk.Command, err error) {
	if whole, shortened := p.whole[c]; shortened {
		delete(p.whole, c)
		c.IO = whole
	}
	p.Thread.Finish(c, err)
}

// pad reads zeroes into buffers, or checks that they write nothing else.
func pad(op blk.Op, buffers [][]byte, n blk.Bytes) error {
	if !op.Transfers() {
		return nil
	}
	padding := make([]byte, n)
	if err := (&scatter.Cursor{Buffers: buffers}).Exchange(op, padding); err != nil {
		return err
	}
	if slices.Max(padding) != 0 {
		return fmt.Errorf("the export ends within its last sector and has no room for this write; enlarge it to a multiple of 512 bytes (%w)", unix.EIO)
	}
	return nil
}

// cut divides buffers after n bytes, and leaves them as they are.
func cut(buffers [][]byte, n blk.Bytes) (before, after [][]byte) {
	for _, b := range buffers {
		at := min(n, blk.Bytes(len(b)))
		if n -= at; at > 0 {
			before = append(before, b[:at])
		}
		after = append(after, b[at:])
	}
	return before, after
}
