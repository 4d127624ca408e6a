package nbdserver

import (
	"errors"
	"io"
	"net"
	"unsafe"

	"golang.org/x/sys/unix"

	"flubber/internal/nbd"
)

// socket is a non-blocking stream socket that Go's poller does not know of.
type socket int

// sendBuffer lets a reply of 1 MiB leave in one system call.
const sendBuffer = 1 << 20

// takeSocket closes c and returns a socket for the same connection.
func takeSocket(c net.Conn) (taken socket, err error) {
	defer c.Close()
	err = nbd.Control(c, func(original int) error {
		fd, err := unix.FcntlInt(uintptr(original), unix.F_DUPFD_CLOEXEC, 0)
		taken = socket(fd)
		return err
	})
	return taken, err
}

// widen is only for speed, so a refusal does not matter.
func (s socket) widen() { _ = unix.SetsockoptInt(int(s), unix.SOL_SOCKET, unix.SO_SNDBUF, sendBuffer) }

func (s socket) close() { _ = unix.Close(int(s)) }

// closed reports whether the peer can neither send nor receive.
func (s socket) closed() bool { return s.events()&(unix.POLLHUP|unix.POLLERR) != 0 }

// hungUp reports whether the peer has stopped sending, even if input is still unread.
func (s socket) hungUp() bool { return s.events() != 0 }

func (s socket) events() int16 {
	fds := []unix.PollFd{{Fd: int32(s), Events: unix.POLLRDHUP}}
	for {
		if _, err := unix.Poll(fds, 0); !errors.Is(err, unix.EINTR) {
			return fds[0].Revents
		}
	}
}

// vector lists the buffers of one system call.
type vector []unix.Iovec

func (v vector) with(b []byte) vector {
	return append(v, unix.Iovec{Base: &b[0], Len: uint64(len(b))})
}

func (v vector) size() (n int) {
	for _, buffer := range v {
		n += int(buffer.Len)
	}
	return n
}

// read returns 0 and no error if there is no input yet.
func (s socket) read(v vector) (int, error) { return s.transfer(unix.SYS_RECVMSG, v) }

// write returns 0 and no error if there is no room yet.
func (s socket) write(v vector) (int, error) { return s.transfer(unix.SYS_SENDMSG, v) }

func (s socket) transfer(call uintptr, v vector) (int, error) {
	message := unix.Msghdr{Iov: &v[0], Iovlen: uint64(len(v))}
	// The call cannot block, so Go's scheduler need not hear of it. The kernel
	// is done with the message and its buffers when it returns.
	n, _, failure := unix.RawSyscall(call, uintptr(s), uintptr(unsafe.Pointer(&message)), unix.MSG_DONTWAIT|unix.MSG_NOSIGNAL)
	switch {
	case failure == unix.EAGAIN:
		return 0, nil
	case failure != 0:
		return 0, failure
	case n == 0:
		return 0, io.EOF
	}
	return int(n), nil
}
