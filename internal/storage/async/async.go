// Package async binds the kernel's two interfaces for asynchronous disk I/O,
// io_uring and Linux AIO, behind one small queue.
package async

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// Depth is how many transfers a queue holds.
const Depth = 256

// Tag names a transfer while it is in a queue. It is below Depth.
type Tag uint16

// Transfer is a read or a write. The caller keeps Vectors, and the memory they
// point to, alive and unchanged until the Result comes.
type Transfer struct {
	Tag     Tag
	FD      int
	Write   bool
	Durable bool
	Offset  int64
	Vectors []unix.Iovec
}

// Result ends a transfer. EAGAIN means that it could not be begun without blocking.
type Result struct {
	Tag   Tag
	Bytes int
	Errno unix.Errno
}

// Queue runs transfers. Only the thread that made it may use it.
type Queue interface {
	// Add queues a transfer for the next Exchange.
	Add(t Transfer)
	// Exchange submits what was added and appends to results what has ended.
	Exchange(results []Result) []Result
	// FD is a descriptor to watch, edge-triggered.
	FD() int
	// Rest arranges for the next result to fire FD. It returns false if Exchange has work already.
	Rest() bool
	// Close frees the queue, which must be empty.
	Close()
}

// Syncer is a Queue that can also run an fdatasync, on a thread of the kernel's.
type Syncer interface {
	// AddSync queues one for the next Exchange. It is not ordered against transfers.
	AddSync(tag Tag, fd int)
}

// newResult reads the kernel's convention of a count or a negated errno.
func newResult(tag uint64, code int64) Result {
	if code < 0 {
		return Result{Tag: Tag(tag), Errno: unix.Errno(-code)}
	}
	return Result{Tag: Tag(tag), Bytes: int(code)}
}

func (t *Transfer) flags() uint32 {
	if t.Durable {
		return unix.RWF_DSYNC
	}
	return 0
}

// form is the call that a transfer amounts to.
type form uint8

const (
	read form = iota
	write
	readv
	writev
	forms
)

// data gives a single buffer as it is, which saves the kernel fetching the vector.
func (t *Transfer) data() (_ form, at, count uint64) {
	plain, vectored := read, readv
	if t.Write {
		plain, vectored = write, writev
	}
	if len(t.Vectors) == 1 {
		return plain, address(t.Vectors[0].Base), t.Vectors[0].Len
	}
	return vectored, address(&t.Vectors[0]), uint64(len(t.Vectors))
}

// address lets the kernel find p. It stays valid because p is on the heap,
// where Go moves nothing, and its owner keeps it alive.
func address[T any](p *T) uint64 { return uint64(uintptr(unsafe.Pointer(p))) }
