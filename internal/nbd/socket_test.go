package nbd

import (
	"errors"
	"io"
	"net"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

const briefSilence = time.Second

// flood writes far more than a connection's buffers hold, and sends the outcome.
func flood(t *testing.T, prepare func(far net.Conn) error) (far net.Conn, outcome <-chan error) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	near, err := net.Dial("tcp", l.Addr().String())
	if err == nil {
		far, err = l.Accept()
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _, _ = near.Close(), far.Close() })
	if err := errors.Join(keepAlive(near, briefSilence), near.SetDeadline(time.Now().Add(time.Minute)), prepare(far)); err != nil {
		t.Fatal(err)
	}
	written := make(chan error, 1)
	go func() {
		_, err := near.Write(make([]byte, MaxPayload))
		written <- err
	}()
	return far, written
}

func TestPeerThatDoesNotReadIsKept(t *testing.T) {
	t.Parallel()
	far, outcome := flood(t, func(net.Conn) error { return nil })
	time.Sleep(4 * briefSilence)
	_, err := io.CopyN(io.Discard, far, int64(MaxPayload))
	if err := errors.Join(err, <-outcome); err != nil {
		t.Error(err)
	}
}

func TestPeerWhoseHostIsGoneIsDropped(t *testing.T) {
	t.Parallel()
	_, outcome := flood(t, func(far net.Conn) error {
		dropAll := unix.SockFprog{Len: 1, Filter: &unix.SockFilter{Code: unix.BPF_RET}}
		return Control(far, func(fd int) error {
			return unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &dropAll)
		})
	})
	if err := <-outcome; !errors.Is(err, net.ErrClosed) {
		t.Errorf("the write ended with %v", err)
	}
}
