package nbd

import (
	"errors"
	"fmt"
	"syscall"

	"flubber/blk"
)

// Command is the type of a request.
type Command uint16

// The commands.
const (
	CmdRead        Command = 0
	CmdWrite       Command = 1
	CmdDisconnect  Command = 2
	CmdFlush       Command = 3
	CmdTrim        Command = 4
	CmdWriteZeroes Command = 6
	CmdBlockStatus Command = 7
)

// Modifies reports whether the command changes the export.
func (c Command) Modifies() bool { return c == CmdWrite || c == CmdTrim || c == CmdWriteZeroes }

// CommandFlags qualify a request.
type CommandFlags uint16

// The command flags.
const (
	CmdFUA    CommandFlags = 1 << 0
	CmdNoHole CommandFlags = 1 << 1
	CmdDF     CommandFlags = 1 << 2
	CmdReqOne CommandFlags = 1 << 3
)

// Errno is the protocol's own error number, the same on every system.
type Errno uint32

// The errors that a reply may carry.
const (
	Success   Errno = 0
	EPERM     Errno = 1
	EIO       Errno = 5
	EINVAL    Errno = 22
	ENOSPC    Errno = 28
	ESHUTDOWN Errno = 108
)

// ErrnoOf returns the protocol's nearest number for err.
func ErrnoOf(err error) Errno {
	switch {
	case err == nil:
		return Success
	case errors.Is(err, syscall.ENOSPC), errors.Is(err, syscall.EDQUOT), errors.Is(err, syscall.EFBIG):
		return ENOSPC
	case errors.Is(err, syscall.EPERM), errors.Is(err, syscall.EROFS):
		return EPERM
	}
	return EIO
}

// Err is nil for Success.
func (e Errno) Err() error {
	switch e {
	case Success:
		return nil
	case EPERM, EIO, EINVAL, ENOSPC:
		return fmt.Errorf("the NBD server answered: %w", syscall.Errno(e))
	default:
		return fmt.Errorf("the NBD server answered with error %d: %w", e, syscall.EIO)
	}
}

// ClientID names one Client across its connections.
type ClientID [16]byte

// Framing is the layout of requests and replies: the standard one, or the
// longer one that OptDMClock agrees on, with or without structured replies.
type Framing struct{ DMClock, Structured bool }

// The sizes of requests and replies, without their payloads.
const (
	requestSize        = 28
	replySize          = 16
	dmClockRequestSize = requestSize + 16
	dmClockReplySize   = replySize + 4

	replyReserved = 1 << 0
	// maxElsewhere keeps sums of a peer's byte counts far from overflow.
	maxElsewhere = 1 << 40
)

// RequestSize is the length of a request without its payload.
func (f Framing) RequestSize() int {
	if f.DMClock {
		return dmClockRequestSize
	}
	return requestSize
}

// ReplySize is the length of a simple reply without its payload.
func (f Framing) ReplySize() int {
	if f.DMClock {
		return dmClockReplySize
	}
	return replySize
}

// Header is a request without its payload.
type Header struct {
	Flags     CommandFlags
	Command   Command
	Cookie    uint64
	Offset    uint64
	Length    uint32
	Elsewhere blk.Service
}

// Overlaps reports whether two requests have a byte in common.
func (h *Header) Overlaps(other *Header) bool {
	return h.Offset < other.Offset+uint64(other.Length) && other.Offset < h.Offset+uint64(h.Length)
}

// AppendRequest appends h as it is on the wire.
func (f Framing) AppendRequest(b []byte, h *Header) []byte {
	b = Order.AppendUint32(b, magicRequest)
	b = Order.AppendUint16(b, uint16(h.Flags))
	b = Order.AppendUint16(b, uint16(h.Command))
	b = Order.AppendUint64(b, h.Cookie)
	b = Order.AppendUint64(b, h.Offset)
	b = Order.AppendUint32(b, h.Length)
	if f.DMClock {
		b = Order.AppendUint32(b, uint32(min(h.Elsewhere.Requests, 1<<32-1)))
		b = Order.AppendUint32(b, uint32(min(h.Elsewhere.Reserved, 1<<32-1)))
		b = Order.AppendUint64(b, uint64(h.Elsewhere.Bytes))
	}
	return b
}

// ParseRequest reads the first RequestSize bytes of b.
func (f Framing) ParseRequest(b []byte) (Header, error) {
	if magic := Order.Uint32(b); magic != magicRequest {
		return Header{}, fmt.Errorf("a request begins with %#x and not the NBD magic", magic)
	}
	h := Header{
		Flags:   CommandFlags(Order.Uint16(b[4:])),
		Command: Command(Order.Uint16(b[6:])),
		Cookie:  Order.Uint64(b[8:]),
		Offset:  Order.Uint64(b[16:]),
		Length:  Order.Uint32(b[24:]),
	}
	if f.DMClock {
		h.Elsewhere.Requests = int64(Order.Uint32(b[28:]))
		h.Elsewhere.Reserved = min(int64(Order.Uint32(b[32:])), h.Elsewhere.Requests)
		h.Elsewhere.Bytes = blk.Bytes(min(Order.Uint64(b[36:]), maxElsewhere))
	}
	return h, nil
}

// Reply is a simple reply without its payload.
type Reply struct {
	Errno    Errno
	Cookie   uint64
	Reserved bool
}

// AppendReply appends r as it is on the wire.
func (f Framing) AppendReply(b []byte, r Reply) []byte {
	b = Order.AppendUint32(b, magicReply)
	b = Order.AppendUint32(b, uint32(r.Errno))
	b = Order.AppendUint64(b, r.Cookie)
	if f.DMClock {
		var flags uint32
		if r.Reserved {
			flags = replyReserved
		}
		b = Order.AppendUint32(b, flags)
	}
	return b
}

// ParseReply reads the first ReplySize bytes of b.
func (f Framing) ParseReply(b []byte) (Reply, error) {
	if magic := Order.Uint32(b); magic != magicReply {
		return Reply{}, fmt.Errorf("a reply begins with %#x and not the NBD magic", magic)
	}
	return Reply{
		Errno:    Errno(Order.Uint32(b[4:])),
		Cookie:   Order.Uint64(b[8:]),
		Reserved: f.DMClock && Order.Uint32(b[16:])&replyReserved != 0,
	}, nil
}
