package vhost

import (
	"encoding/binary"
	"errors"
	"os"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"

	"flubber/internal/serve/vhost/wire"
)

// file is a descriptor that a front end sent. Nil means none.
type file struct{ fd int }

func (f *file) close() {
	if f != nil {
		_ = unix.Close(f.fd)
	}
}

// takeEventfd takes a ring's kick or call descriptor from m. It refuses the
// kinds of file whose mere polling could block the disk's thread.
func takeEventfd(m *wire.Message) (*file, error) {
	fd, err := m.TakeFile()
	if err != nil {
		return nil, err
	}
	f := &file{fd}
	var fs unix.Statfs_t
	if unix.Fstatfs(fd, &fs) != nil || fs.Type != unix.ANON_INODE_FS_MAGIC {
		f.close()
		return nil, errors.New("the descriptor is not an eventfd")
	}
	return f, nil
}

func isReady(fd int, events int16) bool {
	asked := [1]unix.PollFd{{Fd: int32(fd), Events: events}}
	for {
		if _, err := unix.Poll(asked[:], 0); !errors.Is(err, unix.EINTR) {
			return asked[0].Revents&events != 0
		}
	}
}

// signaller adds to eventfds without ever blocking. A write cannot do that: it
// waits on a full counter unless O_NONBLOCK is set, and both the counter and the
// flag are the front end's to change. So the signaller has Linux AIO read
// nothing from /dev/null and report that to the eventfd, which never waits.
type signaller struct {
	context uintptr
	null    int
}

// signallerDepth is how many finished reads may pile up before they are cleared.
const signallerDepth = 128

var warnOfPlainWrites sync.Once

// sharedSignaller returns the process's signaller. There is only one because
// AIO contexts are scarce, and take tens of milliseconds to destroy.
var sharedSignaller = sync.OnceValues(func() (*signaller, error) {
	null, err := unix.Open(os.DevNull, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, os.NewSyscallError("open "+os.DevNull, err)
	}
	s := &signaller{null: null}
	if _, _, errno := unix.Syscall(unix.SYS_IO_SETUP, signallerDepth, uintptr(unsafe.Pointer(&s.context)), 0); errno != 0 {
		_ = unix.Close(null)
		return nil, os.NewSyscallError("io_setup", errno)
	}
	return s, nil
})

// iocb is Linux's struct iocb. Its zero operation is a read.
type iocb struct {
	_       [20]byte
	fd      uint32
	_       [32]byte
	flags   uint32
	eventfd uint32
}

const iocbFlagEventfd = 1

// interrupt is the way to a guest's attention.
type interrupt struct {
	call      *file
	signaller *signaller // nil where AIO is refused
	read      *iocb
}

// newInterrupt returns nil for a front end that polls and so has no call descriptor.
func newInterrupt(call *file) *interrupt {
	if call == nil {
		return nil
	}
	s, err := sharedSignaller()
	if err != nil {
		return &interrupt{call: call}
	}
	return &interrupt{call, s, &iocb{fd: uint32(s.null), flags: iocbFlagEventfd, eventfd: uint32(call.fd)}}
}

func (i *interrupt) raise() {
	switch {
	case i == nil:
	case i.signaller == nil:
		i.write()
	default:
		for i.submit() == unix.EAGAIN {
			if !i.signaller.clear() {
				return
			}
		}
	}
}

// submit fails for good only if the descriptor is no eventfd after all, which
// is the front end's loss. The kernel is done with the iocb when it returns.
func (i *interrupt) submit() unix.Errno {
	_, _, errno := unix.RawSyscall(unix.SYS_IO_SUBMIT, i.signaller.context, 1, uintptr(unsafe.Pointer(&i.read)))
	return errno
}

// clear discards finished reads. It may find none, if another disk's thread was first.
func (s *signaller) clear() (ok bool) {
	var events [signallerDepth][4]uint64 // struct io_event
	var noWait unix.Timespec
	_, _, errno := unix.RawSyscall6(unix.SYS_IO_GETEVENTS, s.context, 0, signallerDepth,
		uintptr(unsafe.Pointer(&events)), uintptr(unsafe.Pointer(&noWait)), 0)
	return errno == 0 || errno == unix.EINTR
}

// write blocks only if the front end fills the counter between the two calls.
func (i *interrupt) write() {
	if isReady(i.call.fd, unix.POLLOUT) {
		var one [8]byte
		binary.NativeEndian.PutUint64(one[:], 1)
		_, _ = unix.Write(i.call.fd, one[:])
	}
}
