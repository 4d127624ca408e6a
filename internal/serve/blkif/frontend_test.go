package blkif

import (
	"sync/atomic"
	"unsafe"

	"flubber/internal/serve/blkif/xendev"
)

// abi holds the offsets that a C compiler gives the fields of io/blkif.h. They
// are written out, so that the tests share no arithmetic with wire.go.
type abi struct {
	protocol                              string
	layout                                layout
	slotSize, id, sector, segments, pages int
}

var (
	abi64 = abi{"x86_64-abi", layout64, 112, 8, 16, 24, 28}
	abi32 = abi{"x86_32-abi", layout32, 108, 4, 12, 20, 24}
)

// ask is a request as a guest's driver thinks of it.
type ask struct {
	op       operation
	id       uint64
	sector   uint64
	segments []segment
	indirect bool
	sectors  uint64       // of a discard
	patch    func([]byte) // has the last word on the slot
}

type reply struct {
	id     uint64
	op     operation
	result status
}

// wholePages describes pages as segments.
func wholePages(refs ...xendev.Ref) (segments []segment) {
	for _, ref := range refs {
		segments = append(segments, segment{ref, 0, 7})
	}
	return segments
}

// frontRing is the guest's end of a queue. It follows the macros of io/ring.h.
type frontRing struct {
	abi
	queue
	domain    *domain
	interrupt signal
	memory    []byte
	size      uint32
	list      xendev.Ref // for indirect requests, which all share it

	pushed, seen uint32
}

// The offsets of a ring's counters.
const (
	reqProd  = 0
	reqEvent = 4
	rspProd  = 8
	rspEvent = 12
)

// newFrontRing starts just short of where the counters wrap around.
func newFrontRing(d *domain, a abi, pages int) *frontRing {
	const start = 1<<32 - 5
	r := &frontRing{abi: a, domain: d, size: uint32(32 * pages), list: d.grant(1)[0], pushed: start, seen: start}
	r.refs = d.grant(pages)
	r.memory = d.pages(r.refs...)
	r.port, r.interrupt = d.openChannel()
	for offset, value := range map[int]uint32{reqProd: start, reqEvent: start + 1, rspProd: start, rspEvent: start + 1} {
		r.counter(offset).Store(value)
	}
	return r
}

func (r *frontRing) counter(offset int) *atomic.Uint32 {
	return (*atomic.Uint32)(unsafe.Pointer(&r.memory[offset]))
}

func (r *frontRing) slot(i uint32) []byte { return r.memory[64+int(i%r.size)*r.slotSize:][:r.slotSize] }

func (r *frontRing) room() int { return int(r.size - (r.pushed - r.seen)) }

func (r *frontRing) push(asks ...ask) {
	before := r.pushed
	for _, a := range asks {
		r.encode(r.slot(r.pushed), a)
		r.pushed++
	}
	r.counter(reqProd).Store(r.pushed)
	if r.pushed-r.counter(reqEvent).Load() < r.pushed-before {
		r.domain.notify(r.port)
	}
}

func (r *frontRing) encode(slot []byte, a ask) {
	clear(slot)
	slot[0], slot[1] = byte(a.op), byte(len(a.segments))
	le.PutUint64(slot[r.id:], a.id)
	le.PutUint64(slot[r.sector:], a.sector)
	list := slot[r.segments:]
	le.PutUint64(list, a.sectors)
	if a.indirect {
		slot[0], slot[1] = 6, byte(a.op)
		le.PutUint16(slot[2:], uint16(len(a.segments)))
		le.PutUint32(slot[r.pages:], uint32(r.list))
		list = r.domain.pages(r.list)
	}
	for i, s := range a.segments {
		le.PutUint32(list[8*i:], uint32(s.ref))
		list[8*i+4], list[8*i+5] = s.first, s.last
	}
	if a.patch != nil {
		a.patch(slot)
	}
}

// pop returns the next response, or else asks to be interrupted for it.
func (r *frontRing) pop() (_ reply, ok bool) {
	r.counter(rspEvent).Store(r.seen + 1)
	if r.counter(rspProd).Load() == r.seen {
		return reply{}, false
	}
	slot := r.slot(r.seen)
	r.seen++
	return reply{le.Uint64(slot), operation(slot[8]), status(le.Uint16(slot[10:]))}, true
}

func (r *frontRing) popAll() (replies []reply) {
	for got, ok := r.pop(); ok; got, ok = r.pop() {
		replies = append(replies, got)
	}
	return replies
}
