package async

import (
	"errors"
	"fmt"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// From linux/aio_abi.h, in little-endian order, and the ring of fs/aio.c.
const (
	commandRead   = 0
	commandWrite  = 1
	commandReadv  = 7
	commandWritev = 8
	flagEventFD   = 1 << 0
	ringMagic     = 0xa10a10a1
)

type controlBlock struct {
	tag          uint64
	_            uint32
	rwFlags      uint32
	command      uint16
	_            int16
	fd           uint32
	address      uint64
	count        uint64
	offset       int64
	_            uint64
	flags, event uint32
}

type aioEvent struct {
	tag  uint64
	_    uint64
	code int64
	_    int64
}

// aioRing heads the memory that an AIO context points to. The events follow it.
type aioRing struct {
	_, size      uint32
	head, tail   atomic.Uint32
	magic        uint32
	_            uint32
	incompatible uint32
	_            uint32
}

// aio is a Queue on Linux AIO. It reads the kernel's ring directly, so that
// polling makes no system call.
type aio struct {
	ring   *aioRing
	events []aioEvent
	event  int
	blank  controlBlock // with the flags that every transfer gets

	blocks [Depth]controlBlock // by tag
	added  []*controlBlock
}

// NewAIO returns a queue on Linux AIO. Its files must be open with O_DIRECT.
func NewAIO() (Queue, error) {
	return newAIO(controlBlock{rwFlags: unix.RWF_NOWAIT, flags: flagEventFD})
}

// NewBatch returns a queue for files in memory. It does their transfers within
// Exchange, as preadv and pwritev would, but in one system call for them all.
func NewBatch() (Queue, error) { return newAIO(controlBlock{}) }

func newAIO(blank controlBlock) (Queue, error) {
	a := &aio{event: -1, blank: blank, added: make([]*controlBlock, 0, Depth)}
	if err := a.open(); err != nil {
		a.Close()
		return nil, fmt.Errorf("AIO: %w", err)
	}
	return a, nil
}

func (a *aio) open() (err error) {
	if _, _, errno := unix.Syscall(unix.SYS_IO_SETUP, Depth, uintptr(unsafe.Pointer(&a.ring)), 0); errno != 0 {
		return errno
	}
	if a.ring.magic != ringMagic || a.ring.incompatible != 0 {
		return errors.New("the kernel's ring has an unknown layout")
	}
	a.events = unsafe.Slice((*aioEvent)(unsafe.Add(unsafe.Pointer(a.ring), unsafe.Sizeof(aioRing{}))), a.ring.size)
	a.event, err = unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	return err
}

func (a *aio) Add(t Transfer) {
	block := &a.blocks[t.Tag]
	*block = a.blank
	block.tag, block.fd, block.event, block.offset = uint64(t.Tag), uint32(t.FD), uint32(a.event), t.Offset
	block.rwFlags |= t.flags()
	var form form
	form, block.address, block.count = t.data()
	block.command = [forms]uint16{commandRead, commandWrite, commandReadv, commandWritev}[form]
	a.added = append(a.added, block)
}

func (a *aio) Exchange(results []Result) []Result {
	for rest := a.added; len(rest) > 0; {
		n, _, errno := unix.Syscall(unix.SYS_IO_SUBMIT, uintptr(unsafe.Pointer(a.ring)), uintptr(len(rest)), uintptr(unsafe.Pointer(&rest[0])))
		if errno != 0 { // it is the first one's
			results = append(results, Result{Tag: Tag(rest[0].tag), Errno: errno})
			n = 1
		}
		rest = rest[n:]
	}
	a.added = a.added[:0]

	head, tail := a.ring.head.Load(), a.ring.tail.Load()
	if head == tail {
		return results
	}
	for ; head != tail; head = (head + 1) % a.ring.size {
		results = append(results, newResult(a.events[head].tag, a.events[head].code))
	}
	a.ring.head.Store(head)
	return results
}

func (a *aio) FD() int { return a.event }

func (a *aio) Rest() bool { return len(a.added) == 0 && a.ring.head.Load() == a.ring.tail.Load() }

func (a *aio) Close() {
	// Each fails harmlessly for a part that open did not reach.
	_, _, _ = unix.Syscall(unix.SYS_IO_DESTROY, uintptr(unsafe.Pointer(a.ring)), 0, 0)
	_ = unix.Close(a.event)
}
