package blkif

import (
	"encoding/binary"
	"math/bits"
	"sync/atomic"
	"unsafe"

	"flubber/blk"
	"flubber/internal/serve/blkif/xendev"
)

// The formats here are those of Xen's io/blkif.h and io/ring.h.

type operation uint8

const (
	opRead     operation = 0
	opWrite    operation = 1
	opBarrier  operation = 2
	opFlush    operation = 3
	opDiscard  operation = 5
	opIndirect operation = 6
)

type status int16

const (
	statusOK          status = 0
	statusError       status = -1
	statusUnsupported status = -2
)

const (
	directSegments = 11
	segmentSize    = 8
	sectorsPerPage = xendev.PageSize / blk.Sector
	discardSecure  = 1
)

// slot holds a request in either layout.
type slot [112]byte

// layout is the offset of a request's id, which 32-bit x86 aligns to 4 bytes
// and all others to 8. Every later field moves with it.
type layout int

const (
	layout32 layout = 4
	layout64 layout = 8
)

func (l layout) slotSize() int { return len(slot{}) - int(layout64-l) }

// header is a request's fields, not yet checked.
type header struct {
	op       operation // of an indirect request, the one that it carries
	indirect bool
	id       uint64
	sector   uint64

	segments int
	list     []byte     // of a direct request: room for directSegments
	listRef  xendev.Ref // of an indirect one: the page that holds the list

	sectors uint64 // of a discard
	secure  bool
}

var le = binary.LittleEndian

func (l layout) decode(s *slot) header {
	body := s[l:]
	h := header{op: operation(s[0]), id: le.Uint64(body), sector: le.Uint64(body[8:])}
	switch h.op {
	case opIndirect:
		h.op, h.indirect = operation(s[1]), true
		h.segments, h.listRef = int(le.Uint16(s[2:])), xendev.Ref(le.Uint32(body[20:]))
	case opDiscard:
		h.sectors, h.secure = le.Uint64(body[16:]), s[1]&discardSecure != 0
	default:
		h.segments, h.list = int(s[1]), body[16:]
	}
	return h
}

// segment is the sectors first to last of a granted page.
type segment struct {
	ref         xendev.Ref
	first, last uint8
}

func decodeSegment(b []byte) segment { return segment{xendev.Ref(le.Uint32(b)), b[4], b[5]} }

func (s segment) valid() bool { return s.first <= s.last && blk.Bytes(s.last) < sectorsPerPage }

func (s segment) length() blk.Bytes { return blk.Bytes(s.last-s.first+1) * blk.Sector }

// index counts a ring's requests or responses, and wraps around.
type index uint32

func (i index) before(j index) bool { return int32(i-j) < 0 }

// counters begin a ring. Their atomic loads and stores also order the accesses to the slots.
type counters struct {
	requests      atomic.Uint32 // produced by the guest
	requestEvent  atomic.Uint32 // the guest notifies when requests reaches this
	responses     atomic.Uint32
	responseEvent atomic.Uint32
	_             [48]byte
}

// sharedRing is memory that the guest can change at any time.
type sharedRing struct {
	*counters
	layout layout
	slots  []byte
	size   index
}

func (l layout) ringSize(pages int) int {
	fit := (pages*xendev.PageSize - int(unsafe.Sizeof(counters{}))) / l.slotSize()
	return 1 << (bits.Len(uint(fit)) - 1)
}

func (l layout) share(pages []byte) sharedRing {
	return sharedRing{
		counters: (*counters)(unsafe.Pointer(&pages[0])), // a mapping is aligned, and a page or more
		layout:   l, slots: pages[unsafe.Sizeof(counters{}):], size: index(l.ringSize(len(pages) / xendev.PageSize)),
	}
}

func (r *sharedRing) slot(i index) []byte {
	size := r.layout.slotSize()
	return r.slots[int(i&(r.size-1))*size:][:size]
}

// respond writes the 12 bytes that both layouts' responses begin with.
func (r *sharedRing) respond(i index, id uint64, op operation, result status) {
	b := r.slot(i)
	le.PutUint64(b, id)
	b[8], b[9] = byte(op), 0
	le.PutUint16(b[10:], uint16(result))
}
