package nbd

import (
	"strings"

	"flubber/blk"
	"flubber/internal/storage/extent"
)

// The metadata contexts. Each gives one property of a volume's ranges.
const (
	// Allocation says what reads as zeroes.
	Allocation = "base:allocation"
	// DirtyBitmap, with a checkpoint's name after it, says what has changed since then.
	DirtyBitmap = "qemu:dirty-bitmap:"
)

// The bits of a block status descriptor.
const (
	stateHole  = 1 << 0 // in Allocation
	stateZero  = 1 << 1 // likewise
	stateDirty = 1 << 0 // in a DirtyBitmap
)

type chunkType uint16

const (
	chunkNone   chunkType = 0
	chunkData   chunkType = 1
	chunkHole   chunkType = 2
	chunkStatus chunkType = 5
	anyError    chunkType = 1 << 15
	chunkError            = anyError + 1

	chunkDone = 1 << 0

	magicChunk uint32 = 0x668e33ef

	chunkSize      = 20
	descriptorSize = 8
	// MaxStatusSize is the length of one context's chunk at the most.
	MaxStatusSize = chunkSize + 4 + extent.Most*descriptorSize
	// MaxReplySize is the longest start of a reply, which is that of a structured read.
	MaxReplySize = chunkSize + 8
	// MaxStatusLength is how much a client asks the status of at once: the length has 32 bits.
	MaxStatusLength = 2 * blk.GiB
)

// ContextID is the number by which a server refers to a metadata context.
type ContextID uint32

// ContextQuery is the data of OptListMetaContext and OptSetMetaContext.
type ContextQuery struct {
	Export  string
	Queries []string
}

// Encode returns q as it is on the wire.
func (q ContextQuery) Encode() []byte {
	data := Order.AppendUint32(EncodeName(q.Export), uint32(len(q.Queries)))
	for _, query := range q.Queries {
		data = append(data, EncodeName(query)...)
	}
	return data
}

// ParseContextQuery reports whether data is well formed.
func ParseContextQuery(data []byte) (q ContextQuery, ok bool) {
	if q.Export, data, ok = cutName(data); !ok || len(data) < 4 {
		return q, false
	}
	count, data := Order.Uint32(data), data[4:]
	for range count {
		var query string
		if query, data, ok = cutName(data); !ok {
			return q, false
		}
		q.Queries = append(q.Queries, query)
	}
	return q, len(data) == 0
}

func cutName(data []byte) (name string, rest []byte, ok bool) {
	if len(data) < 4 || int64(Order.Uint32(data)) > int64(len(data)-4) {
		return "", nil, false
	}
	end := 4 + int(Order.Uint32(data))
	return string(data[4:end]), data[end:], true
}

func appendChunk(b []byte, kind chunkType, last bool, cookie uint64, length int) []byte {
	var flags uint16
	if last {
		flags = chunkDone
	}
	b = Order.AppendUint16(Order.AppendUint32(b, magicChunk), flags)
	return Order.AppendUint32(Order.AppendUint64(Order.AppendUint16(b, uint16(kind)), cookie), uint32(length))
}

// AppendAnswer appends the reply to h, without the data of a read. It is
// structured only where the protocol demands that, and then in one chunk.
func (f Framing) AppendAnswer(b []byte, h *Header, status Errno, reserved bool) []byte {
	switch {
	case !f.Structured || h.Command != CmdBlockStatus && (h.Command != CmdRead || f.DMClock):
		return f.AppendReply(b, Reply{Errno: status, Cookie: h.Cookie, Reserved: reserved})
	case status != Success:
		const noMessage = 0
		return Order.AppendUint16(Order.AppendUint32(appendChunk(b, chunkError, true, h.Cookie, 4+2), uint32(status)), noMessage)
	case h.Length == 0:
		return appendChunk(b, chunkNone, true, h.Cookie, 0)
	}
	return Order.AppendUint64(appendChunk(b, chunkData, true, h.Cookie, 8+int(h.Length)), h.Offset)
}

// Context is a metadata context that client and server have agreed on.
type Context struct {
	ID   ContextID
	Name string
}

// states returns the bits that a server sets for an extent that is Set, and the bit that tells a client so.
func (c Context) states() (sent, telling uint32) {
	if strings.HasPrefix(c.Name, DirtyBitmap) {
		return stateDirty, stateDirty
	}
	return stateHole | stateZero, stateZero
}

// AppendStatus appends the context's chunk of a reply to CmdBlockStatus.
func (c Context) AppendStatus(b []byte, cookie uint64, list extent.List, last bool) []byte {
	b = Order.AppendUint32(appendChunk(b, chunkStatus, last, cookie, 4+len(list)*descriptorSize), uint32(c.ID))
	for _, e := range list {
		var state uint32
		if e.Set {
			state, _ = c.states()
		}
		b = Order.AppendUint32(Order.AppendUint32(b, uint32(e.Length())), state)
	}
	return b
}

// Range returns the bytes that a request covers.
func (h *Header) Range() extent.Range {
	return extent.Range{Start: blk.Bytes(h.Offset), End: blk.Bytes(h.Offset) + blk.Bytes(h.Length)}
}
