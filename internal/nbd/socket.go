package nbd

import (
	"errors"
	"fmt"
	"io"
	"net"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// silenceTimeout is how long a TCP peer's host may not answer, on either side.
const silenceTimeout = 15 * time.Second

// Control runs f on the descriptor behind c.
func Control(c net.Conn, f func(fd int) error) error {
	owner, ok := c.(syscall.Conn)
	if !ok {
		return fmt.Errorf("a %T has no descriptor", c)
	}
	raw, err := owner.SyscallConn()
	if err != nil {
		return err
	}
	var inner error
	err = raw.Control(func(fd uintptr) { inner = f(int(fd)) })
	return errors.Join(err, inner)
}

// KeepAlive ends a TCP connection whose peer's host is gone. A slow answer proves
// nothing, since a cap may be holding the request, and nor does a closed window.
func KeepAlive(c net.Conn) error { return keepAlive(c, silenceTimeout) }

func keepAlive(c net.Conn, timeout time.Duration) error {
	tcp, ok := c.(*net.TCPConn)
	if !ok {
		return nil
	}
	// The kernel probes only an idle connection. TCP_USER_TIMEOUT would cover a busy
	// one, but it also ends one whose peer is there and does not read.
	var watch func()
	watch = func() {
		if gone, err := hostGone(tcp, timeout); gone {
			_, _ = tcp.SetLinger(0), tcp.Close()
		} else if err == nil {
			time.AfterFunc(timeout/15, watch)
		}
	}
	time.AfterFunc(timeout, watch)
	return tcp.SetKeepAliveConfig(net.KeepAliveConfig{Enable: true, Idle: timeout / 3, Interval: timeout / 15, Count: 10})
}

// hostGone reports whether several tries have drawn no acknowledgement for timeout. It fails once c is closed.
func hostGone(c net.Conn, timeout time.Duration) (gone bool, err error) {
	err = Control(c, func(fd int) error {
		info, err := unix.GetsockoptTCPInfo(fd, unix.IPPROTO_TCP, unix.TCP_INFO)
		if err != nil {
			return err
		}
		const tries = 3
		sinceHeard, sinceSent := time.Duration(info.Last_ack_recv)*time.Millisecond, time.Duration(info.Last_data_sent)*time.Millisecond
		unacknowledged := info.Retransmits >= tries && sinceSent < sinceHeard && sinceSent >= timeout/15
		gone = sinceHeard >= timeout && (info.Probes >= tries || unacknowledged)
		return nil
	})
	return gone, err
}

// HungUp reports whether the peer has stopped sending, even if input is still unread, or c is closed.
func HungUp(c net.Conn) bool {
	fds := []unix.PollFd{{Events: unix.POLLRDHUP}}
	err := Control(c, func(fd int) error {
		fds[0].Fd = int32(fd)
		_, _ = unix.Poll(fds, 0) // interrupted, it has found nothing
		return nil
	})
	return err != nil || fds[0].Revents != 0
}

// IsHangUp tells a peer that went away from one that misbehaved.
func IsHangUp(err error) bool {
	return errors.Is(err, io.EOF) || errors.Is(err, net.ErrClosed) ||
		errors.Is(err, unix.ECONNRESET) || errors.Is(err, unix.EPIPE)
}
