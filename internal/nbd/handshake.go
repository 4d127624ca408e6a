// Package nbd holds what both ends of the Network Block Device protocol share:
// the wire format, the handshake's messages, URIs, socket options and TLS files.
package nbd

import (
	"encoding/binary"

	"flubber/blk"
)

// Order is the byte order of every field.
var Order = binary.BigEndian

// The magic numbers that begin each kind of message.
const (
	MagicGreeting    uint64 = 0x4e42444d41474943 // "NBDMAGIC"
	MagicOption      uint64 = 0x49484156454f5054 // "IHAVEOPT"
	MagicOptionReply uint64 = 0x0003e889045565a9
	magicRequest     uint32 = 0x25609513
	magicReply       uint32 = 0x67446698
)

// The handshake flags, which have the same bits in both directions.
const (
	FixedNewstyle = 1 << 0
	NoZeroes      = 1 << 1
)

// ExportNamePadding follows the answer to OptExportName, unless NoZeroes is agreed.
const ExportNamePadding = 124

// Option is what a client asks for in the handshake.
type Option uint32

// The options.
const (
	OptExportName      Option = 1
	OptAbort           Option = 2
	OptList            Option = 3
	OptStartTLS        Option = 5
	OptInfo            Option = 6
	OptGo              Option = 7
	OptStructuredReply Option = 8
	OptListMetaContext Option = 9
	OptSetMetaContext  Option = 10
	OptDMClock         Option = 0x464c4201 // "FLB" and a version; docs/formats.md describes it
)

// ReplyType is the kind of a reply to an option.
type ReplyType uint32

// The replies, of which those with the high bit are refusals.
const (
	RepAck         ReplyType = 1
	RepServer      ReplyType = 2
	RepInfo        ReplyType = 3
	RepMetaContext ReplyType = 4

	RepError       ReplyType = 1 << 31
	RepUnsupported           = RepError + 1
	RepPolicy                = RepError + 2
	RepInvalid               = RepError + 3
	RepTLSRequired           = RepError + 5
	RepUnknown               = RepError + 6
	RepShutdown              = RepError + 7
	RepTooBig                = RepError + 9
)

// InfoType says what a RepInfo reply describes.
type InfoType uint16

// The descriptions.
const (
	InfoExport    InfoType = 0
	InfoBlockSize InfoType = 3
)

// Flags are an export's transmission flags, as they are on the wire.
type Flags uint16

// The transmission flags.
const (
	FlagHasFlags    Flags = 1 << 0
	FlagReadOnly    Flags = 1 << 1
	FlagFlush       Flags = 1 << 2
	FlagFUA         Flags = 1 << 3
	FlagTrim        Flags = 1 << 5
	FlagWriteZeroes Flags = 1 << 6
	FlagDF          Flags = 1 << 7
	FlagMultiConn   Flags = 1 << 8
)

// Has reports whether every one of wanted is set.
func (f Flags) Has(wanted Flags) bool { return f&wanted == wanted }

// Info is what a server says of an export.
type Info struct {
	Size  blk.Bytes
	Flags Flags

	Block   blk.Bytes // offsets and lengths must be multiples of it
	Payload blk.Bytes // the longest read or write
}

// Greeting opens the handshake. It and the headers below are on the wire field by field.
type Greeting struct {
	Magic, Style uint64
	Flags        uint16
}

// OptionHeader begins a client's option.
type OptionHeader struct {
	Magic  uint64
	Option Option
	Length uint32
}

// OptionReplyHeader begins a server's reply to one.
type OptionReplyHeader struct {
	Magic  uint64
	Option Option
	Type   ReplyType
	Length uint32
}
