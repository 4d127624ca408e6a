package blk

import (
	"errors"
	"time"
)

// Op is what a request asks for.
type Op uint8

// The operations. Ops is their number.
const (
	Read Op = iota
	Write
	Flush
	Discard
	WriteZeroes
	Ops
)

func (o Op) String() string {
	return [Ops]string{"read", "write", "flush", "discard", "write-zeroes"}[o]
}

// Transfers reports whether the operation carries data.
func (o Op) Transfers() bool { return o <= Write }

// IO describes one operation on a range of a volume.
type IO struct {
	Op            Op
	FUA           bool     // durable before it completes
	KeepAllocated bool     // WriteZeroes must not leave a hole
	Offset        Bytes    // from the start of the volume; zero for Flush
	Length        Bytes    // zero for Flush, else positive
	Data          [][]byte // for Read and Write: Length bytes in all, aligned or not
}

// Transferred returns the bytes that the operation counts for in bandwidth.
func (io *IO) Transferred() Bytes {
	if io.Op.Transfers() {
		return io.Length
	}
	return 0
}

// Request is one request of a guest, checked against its volume's size. Its
// source owns the memory and may use it again once the request is complete.
type Request struct {
	IO
	Source    Source
	Elsewhere Service // what another host says the VM got from other servers
	Reserved  bool    // on completion: it was served to meet the VM's floor
	Ticket            // the scheduler's; a source leaves it alone

	// Urgent says that a guest cannot stop until the request ends. It passes the
	// VM's caps and its other requests, and becomes debt. The source rations it.
	Urgent bool
	// Leaving says that the guest is being migrated, and will soon wait for all that is at the device.
	Leaving bool
}

// Ticket is a request's passage through the scheduler.
type Ticket struct {
	VM      VMID
	Volume  *Volume
	Address Address
	Arrived Time

	// Set by level one.
	Deadline Time          // Never for deferred work
	Estimate time.Duration // the disk time it was charged on release
	Piece    Bytes         // if not zero, at most so much of it may be at the device at once
	Due      bool          // it was owed to the VM, and not a loan

	// Set by level two.
	Started Time          // when its first command went to the device
	Sent    Bytes         // how much of it has gone
	Cost    time.Duration // the disk time that its commands took
	Err     error         // the first failure among them
	Pieces  int32         // how many of them are at the device
	Alone   bool          // it failed as part of a merged command, and goes again by itself

	prev, next *Request // in the one Queue that holds it
}

// Source is where requests come from and go back to.
type Source interface {
	// Complete is called once for each request, on the disk's thread, and
	// never from within Submit. It must not submit: wake a Poller instead.
	Complete(r *Request, err error)
}

// ErrCanceled completes a request that Port.Cancel took back unstarted.
var ErrCanceled = errors.New("request canceled")

// Command is one operation for a device: a request, a piece of a large one,
// or several neighbours merged. Data has at most MaxSegments buffers. The
// device must not change the command or the slice headers in Data.
type Command struct {
	IO
	Volume    *Volume
	Address   Address
	Elsewhere Service // for a device that is another Flubber: the VM's δ and ρ
	Reserved  bool    // it serves a floor; such a device replaces this with its own verdict
	Slot      int32   // the scheduler's
}

// MaxSegments bounds the buffers of a request or command. It is Linux's IOV_MAX.
const MaxSegments = 1024
