// Package scatter copies between a request's buffers and flat memory.
package scatter

import (
	"runtime/debug"

	"golang.org/x/sys/unix"

	"flubber/blk"
)

// Cursor walks through a request's buffers. Past their end it gives zeroes.
type Cursor struct {
	Buffers [][]byte
	current []byte
}

// Exchange copies the next len(b) bytes: into the buffers for a read, out of
// them for a write. They may be a guest's, who can take its memory away.
func (c *Cursor) Exchange(op blk.Op, b []byte) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		switch cause := recover().(type) {
		case nil:
		case interface{ Addr() uintptr }:
			err = unix.EFAULT
		default:
			panic(cause)
		}
	}()
	for len(b) > 0 && len(c.current)+len(c.Buffers) > 0 {
		if len(c.current) == 0 {
			c.current, c.Buffers = c.Buffers[0], c.Buffers[1:]
		}
		to, from := b, c.current
		if op == blk.Read {
			to, from = from, to
		}
		n := copy(to, from)
		b, c.current = b[n:], c.current[n:]
	}
	clear(b)
	return nil
}
