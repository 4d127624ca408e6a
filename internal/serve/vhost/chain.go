package vhost

import (
	"errors"
	"fmt"

	"flubber/blk"
	"flubber/internal/serve/vhost/wire"
)

// buffers is a run of bytes scattered over guest memory. None of them is empty.
type buffers [][]byte

func (b buffers) length() (n blk.Bytes) {
	for _, buffer := range b {
		n += blk.Bytes(len(buffer))
	}
	return n
}

// take moves the first bytes of b into to, and returns the rest.
func (b buffers) take(to []byte) (rest buffers, enough bool) {
	for len(to) > 0 && len(b) > 0 {
		n := copy(to, b[0])
		to, b[0] = to[n:], b[0][n:]
		if len(b[0]) == 0 {
			b = b[1:]
		}
	}
	return b, len(to) == 0
}

// cutLast splits off the last byte of b, which must have one.
func (b buffers) cutLast() (rest buffers, last *byte) {
	i := len(b) - 1
	n := len(b[i]) - 1
	last, b[i] = &b[i][n], b[i][:n]
	if n == 0 {
		b = b[:i]
	}
	return b, last
}

// first cuts b down to its first n bytes, which it must have.
func (b buffers) first(n int) buffers {
	i := 0
	for ; n > 0; i++ {
		b[i] = b[i][:min(n, len(b[i]))]
		n -= len(b[i])
	}
	return b[:i]
}

// put copies as much of from as fits into b, and returns how much that was.
func (b buffers) put(from []byte) (n int) {
	for _, buffer := range b {
		n += copy(buffer, from[n:])
	}
	return n
}

// chain is the memory of one request. Where one descriptor ends and the next
// begins means nothing: a header, data and a status may lie across them anyhow.
type chain struct {
	readable, writable buffers
	descriptors        int // how many were read
}

// These leave no status byte to put an error in, so they break the ring.
var (
	errEndless  = fmt.Errorf("a descriptor chain loops, or has more than %d buffers", maxChain)
	errNested   = errors.New("an indirect descriptor has a successor, or lies in an indirect table")
	errOrder    = errors.New("a readable buffer follows a writable one")
	errNoStatus = errors.New("a request has no writable byte for its status")
)

// walk follows the chain that starts at index, reading each descriptor once.
func (c *chain) walk(m memory, table wire.Table, index uint16) (err error) {
	c.readable, c.writable = c.readable[:0], c.writable[:0]
	indirect := false
	for c.descriptors = 1; c.descriptors <= maxChain; c.descriptors++ {
		if int(index) >= table.Len() {
			return fmt.Errorf("descriptor %d is outside its table of %d", index, table.Len())
		}
		d := table.Get(index)
		if d.Flags&wire.Indirect != 0 {
			if indirect || d.Flags&wire.HasNext != 0 {
				return errNested
			}
			if table, err = indirectTable(m, d); err != nil {
				return err
			}
			indirect, index = true, 0
			continue
		}
		if err := c.add(m, d); err != nil {
			return err
		}
		if d.Flags&wire.HasNext == 0 {
			if len(c.writable) == 0 {
				return errNoStatus
			}
			return nil
		}
		index = d.Next
	}
	return errEndless
}

func (c *chain) add(m memory, d wire.Descriptor) (err error) {
	switch {
	case d.Flags&wire.Writable != 0:
		c.writable, err = m.appendTo(c.writable, d.Address, d.Length)
	case len(c.writable) > 0:
		err = errOrder
	default:
		c.readable, err = m.appendTo(c.readable, d.Address, d.Length)
	}
	if len(c.readable)+len(c.writable) > maxChain {
		return errEndless
	}
	return err
}

func indirectTable(m memory, d wire.Descriptor) (wire.Table, error) {
	if d.Length == 0 || d.Length%wire.DescriptorSize != 0 {
		return nil, fmt.Errorf("an indirect table has %d bytes, which is no whole number of descriptors", d.Length)
	}
	if table := m.at(d.Address, d.Length); len(table) == int(d.Length) {
		return table, nil
	}
	// It spans regions, which is rare enough to be worth a copy.
	table := make([]byte, min(d.Length, maxChain*wire.DescriptorSize))
	pieces, err := m.appendTo(nil, d.Address, uint32(len(table)))
	pieces.take(table)
	return table, err
}
