package frontend

import (
	"errors"
	"fmt"

	"flubber/blk"
	"flubber/internal/serve/vhost/wire"
)

// Request is a well-formed request. Offset and Length are whole sectors.
type Request struct {
	Op            blk.Op
	Offset        blk.Bytes
	Length        blk.Bytes // of a discard or a write-zeroes
	KeepAllocated bool      // a write-zeroes must not leave a hole
	Data          []byte    // of a read or a write; it must come from Alloc
	Tag           Tag
}

// What lies in each head's scratch memory.
const (
	headerAt    = 0
	rangeAt     = 16
	tableAt     = 32
	statusAt    = tableAt + 3*wire.DescriptorSize
	scratchSize = 128
)

// unanswered is a status that no back end writes.
const unanswered = 0xff

var requestTypes = [blk.Ops]wire.RequestType{
	blk.Read:        wire.TypeRead,
	blk.Write:       wire.TypeWrite,
	blk.Flush:       wire.TypeFlush,
	blk.Discard:     wire.TypeDiscard,
	blk.WriteZeroes: wire.TypeWriteZeroes,
}

// Add puts a request in the ring. The back end sees it after Kick.
func (q *Queue) Add(r Request) error { return q.add(requestTypes[r.Op], r) }

func (q *Queue) add(kind wire.RequestType, r Request) error {
	memory := q.disk.memory
	if len(q.free) == 0 {
		return errFull
	}
	if r.Offset%blk.Sector != 0 || r.Length%blk.Sector != 0 {
		return fmt.Errorf("%v of %d bytes at %d is not in whole sectors", r.Op, r.Length, r.Offset)
	}
	if len(r.Data) > 0 && !memory.holds(r.Data) {
		return errors.New("a request's data must come from Alloc")
	}
	scratch := q.scratch[int(q.nextHead())*scratchSize:][:scratchSize]
	header, status := scratch[headerAt:rangeAt], scratch[statusAt:statusAt+1]
	sector := uint64(r.Offset / blk.Sector)
	status[0] = unanswered

	descriptors := append(make([]wire.Descriptor, 0, 3), memory.Describe(header, 0))
	switch r.Op {
	case blk.Read:
		descriptors = append(descriptors, memory.Describe(r.Data, wire.Writable))
	case blk.Write:
		descriptors = append(descriptors, memory.Describe(r.Data, 0))
	case blk.Discard, blk.WriteZeroes:
		*(*wire.Range)(scratch[rangeAt:]) = r.sectorRange()
		descriptors, sector = append(descriptors, memory.Describe(scratch[rangeAt:tableAt], 0)), 0
	default:
	}
	*(*wire.RequestHeader)(header) = wire.NewRequestHeader(kind, sector)
	descriptors = append(descriptors, memory.Describe(status, wire.Writable))

	if !q.disk.features.Has(wire.FeatureIndirect) {
		return q.AddChain(r.Tag, &status[0], descriptors...)
	}
	return q.AddChain(r.Tag, &status[0], memory.Describe(Link(scratch[tableAt:], descriptors), wire.Indirect))
}

func (r *Request) sectorRange() wire.Range {
	var flags wire.RangeFlags
	if r.Op == blk.WriteZeroes && !r.KeepAllocated {
		flags = wire.MayUnmap
	}
	return wire.NewRange(uint64(r.Offset/blk.Sector), uint32(r.Length/blk.Sector), flags)
}

// Link writes descriptors to the start of table as one chain, and returns that part.
func Link(table wire.Table, descriptors []wire.Descriptor) wire.Table {
	for i, d := range descriptors {
		if i < len(descriptors)-1 {
			d.Flags, d.Next = d.Flags|wire.HasNext, uint16(i+1)
		}
		table.Set(uint16(i), d)
	}
	return table[:len(descriptors)*wire.DescriptorSize]
}
