package nbdclient

import (
	"cmp"
	"fmt"
	"syscall"

	"flubber/blk"
	"flubber/internal/nbd"
)

// operation is a command in the export's addresses, with its data in one piece.
type operation struct {
	blk.IO
	data      []byte
	elsewhere blk.Service
	reserved  bool
	shared    bool // it writes a block that another slice may have a part of
}

// maxRange bounds a trim or a write of zeroes, whose length has 32 bits.
const maxRange = blk.GiB

var commands = [blk.Ops]nbd.Command{
	blk.Read: nbd.CmdRead, blk.Write: nbd.CmdWrite, blk.Flush: nbd.CmdFlush, blk.Discard: nbd.CmdTrim, blk.WriteZeroes: nbd.CmdWriteZeroes,
}

// start runs o without blocking. What fits in one call keeps its place in the
// scheduler's order; the rest is adapted to the server in a goroutine.
func (c *Client) start(o *operation, done func(error)) {
	modifies := commands[o.Op].Modifies()
	if c.options.InUse != nil && !c.options.ReadOnly {
		c.anchor()
	}
	switch flags := c.first.Flags; {
	case modifies && (c.options.ReadOnly || c.ReadOnly()):
		done(fmt.Errorf("the NBD export is read-only: %w", syscall.EROFS))
	case o.Op == blk.Flush && (!flags.Has(nbd.FlagFlush) || c.options.ReadOnly),
		o.Op == blk.Discard && !flags.Has(nbd.FlagTrim):
		done(nil)
	case c.fits(o) && (!modifies || c.edges.TryRLock()):
		c.calls.add(c.newCall(o, func(k *call) {
			if modifies {
				c.edges.RUnlock()
			}
			o.reserved = k.reserved
			done(k.err)
		}))
	default:
		go func() { done(c.adapt(o)) }()
	}
}

func (c *Client) aligned(o *operation) bool { return (o.Offset|o.Length)%c.first.Block == 0 }

func (c *Client) fits(o *operation) bool {
	return c.aligned(o) && o.Length <= c.longest(o.Op) && (o.Op != blk.WriteZeroes || c.first.Flags.Has(nbd.FlagWriteZeroes))
}

func (c *Client) longest(op blk.Op) blk.Bytes {
	if op.Transfers() {
		return c.first.Payload
	}
	return maxRange
}

func (c *Client) newCall(o *operation, done func(*call)) *call {
	k := &call{data: o.data, done: done, shared: o.shared, guests: true, Header: nbd.Header{
		Command: commands[o.Op], Offset: uint64(o.Offset), Length: uint32(o.Length), Elsewhere: o.elsewhere,
	}}
	// Without flush, FUA is the only way to make sure of a write.
	if k.Command.Modifies() && (o.FUA || !c.first.Flags.Has(nbd.FlagFlush)) {
		k.Flags |= nbd.CmdFUA
	}
	if o.Op == blk.WriteZeroes && o.KeepAllocated {
		k.Flags |= nbd.CmdNoHole
	}
	if o.shared {
		// The other slice may change the block, so its contents prove nothing.
		k.digest = &digest{span: spanOf(&k.Header), command: nbd.CmdTrim}
	} else if k.Command.Modifies() {
		k.digest = digestOf(k)
	}
	return k
}

// part returns the range of o from one offset of the export to another.
func (o *operation) part(from, to blk.Bytes) *operation {
	p := *o
	p.Offset, p.Length = from, to-from
	if o.data != nil {
		p.data = o.data[from-o.Offset : to-o.Offset]
	}
	return &p
}

// adapt runs o as the whole blocks within it and the parts of blocks at its ends.
func (c *Client) adapt(o *operation) error {
	switch {
	case o.Op == blk.Read:
	case o.Op == blk.Discard || c.aligned(o):
		c.edges.RLock()
		defer c.edges.RUnlock()
	default:
		c.edges.Lock()
		defer c.edges.Unlock()
	}
	block, end := c.first.Block, o.Offset+o.Length
	first := min((o.Offset+block-1)/block*block, end)
	last := max(end/block*block, first)
	if err := c.edge(o, o.part(o.Offset, first)); err != nil {
		return err
	}
	if err := c.blocks(o, o.part(first, last)); err != nil {
		return err
	}
	return c.edge(o, o.part(last, end))
}

// edge runs a part of o that lies within one block.
func (c *Client) edge(o, part *operation) error {
	if part.Length == 0 || o.Op == blk.Discard {
		return nil
	}
	block := c.first.Block
	within := part.Offset % block
	shared := o.Op != blk.Read && c.shares(part.Offset-within)
	if shared {
		unlock, err := c.lockShared(part.Offset - within)
		if err != nil {
			return err
		}
		defer unlock()
	}
	whole := &operation{IO: blk.IO{Op: blk.Read, Offset: part.Offset - within, Length: block}, data: make([]byte, block)}
	if err := c.blocks(o, whole); err != nil {
		return err
	}
	place := whole.data[within:][:part.Length]
	if o.Op == blk.Read {
		copy(part.data, place)
		return nil
	}
	clear(place)
	copy(place, part.data)
	// A shared block is durable before it is unlocked, or a replay could undo the other slice's next write.
	whole.Op, whole.FUA, whole.shared = blk.Write, o.FUA || shared, shared
	return c.blocks(o, whole)
}

// piecesAtOnce bounds how many calls one operation has under way.
const piecesAtOnce = 16

// blocks runs an aligned part of o, in pieces that the server takes.
func (c *Client) blocks(o, part *operation) (err error) {
	step := c.longest(part.Op)
	var zeroes []byte
	if part.Op == blk.WriteZeroes && !c.first.Flags.Has(nbd.FlagWriteZeroes) {
		step = min(c.first.Payload, blk.MiB)
		zeroes = make([]byte, min(step, part.Length))
	}
	answers, running := make(chan *call, piecesAtOnce), 0
	for at, end := part.Offset, part.Offset+part.Length; running > 0 || at < end && err == nil; {
		if running == piecesAtOnce || at >= end || err != nil {
			k := <-answers
			running--
			err, o.reserved = cmp.Or(err, k.err), o.reserved || k.reserved
			continue
		}
		piece := part.part(at, min(at+step, end))
		if zeroes != nil {
			piece.Op, piece.data = blk.Write, zeroes[:piece.Length]
		}
		// Service elsewhere is told once, or the server would count it again.
		piece.elsewhere, o.elsewhere = o.elsewhere, blk.Service{}
		c.calls.add(c.newCall(piece, func(k *call) { answers <- k }))
		running++
		at += step
	}
	return err
}
