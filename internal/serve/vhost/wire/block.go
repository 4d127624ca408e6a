package wire

import "encoding/binary"

// BlockConfig is a block device's configuration space. Sizes are in sectors
// of 512 bytes, except for BlockSize.
type BlockConfig struct {
	Capacity            uint64
	_                   uint32 // size_max
	SegMax              uint32
	_                   uint32 // geometry
	BlockSize           uint32
	PhysicalBlockExp    uint8
	_                   uint8 // alignment_offset
	MinIOSize           uint16
	_                   uint32 // opt_io_size
	Writeback           uint8
	_                   uint8
	Queues              uint16
	MaxDiscard          uint32
	MaxDiscardRanges    uint32
	DiscardAlignment    uint32
	MaxWriteZeroes      uint32
	MaxZeroesRanges     uint32
	WriteZeroesMayUnmap uint8
	_                   [3]uint8
}

// RequestType says what a block request asks for.
type RequestType uint32

// The types of request.
const (
	TypeRead        RequestType = 0
	TypeWrite       RequestType = 1
	TypeFlush       RequestType = 4
	TypeSerial      RequestType = 8
	TypeDiscard     RequestType = 11
	TypeWriteZeroes RequestType = 13
)

// Status is the last byte of a request, which the device writes.
type Status uint8

// The outcomes of a request.
const (
	StatusOK Status = iota
	StatusIOError
	StatusUnsupported
)

// SerialSize is the length of the answer to TypeSerial, padded with zeroes.
const SerialSize = 20

// RequestHeader is the first bytes of every request.
type RequestHeader [16]byte

// NewRequestHeader returns the header of a request that starts at sector.
func NewRequestHeader(t RequestType, sector uint64) (h RequestHeader) {
	binary.LittleEndian.PutUint32(h[0:], uint32(t))
	binary.LittleEndian.PutUint64(h[8:], sector)
	return h
}

// Type is what the request asks for.
func (h *RequestHeader) Type() RequestType { return RequestType(binary.LittleEndian.Uint32(h[0:])) }

// Sector is where a read or a write starts.
func (h *RequestHeader) Sector() uint64 { return binary.LittleEndian.Uint64(h[8:]) }

// Range follows the header of a discard or a write-zeroes.
type Range [16]byte

// RangeFlags qualify a Range.
type RangeFlags uint32

// MayUnmap lets a write-zeroes leave a hole.
const MayUnmap RangeFlags = 1

// NewRange returns the range of count sectors that starts at sector.
func NewRange(sector uint64, count uint32, flags RangeFlags) (r Range) {
	binary.LittleEndian.PutUint64(r[0:], sector)
	binary.LittleEndian.PutUint32(r[8:], count)
	binary.LittleEndian.PutUint32(r[12:], uint32(flags))
	return r
}

// Sector is where the range starts.
func (r *Range) Sector() uint64 { return binary.LittleEndian.Uint64(r[0:]) }

// Count is its length in sectors.
func (r *Range) Count() uint32 { return binary.LittleEndian.Uint32(r[8:]) }

// Flags are its flags.
func (r *Range) Flags() RangeFlags { return RangeFlags(binary.LittleEndian.Uint32(r[12:])) }
