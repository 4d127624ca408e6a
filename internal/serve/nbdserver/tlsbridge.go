package nbdserver

import (
	"crypto/tls"
	"io"
	"net"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"flubber/internal/nbd"
)

// transport is the socket that the disk's thread reads and writes.
type transport struct {
	socket  socket
	network net.Conn // set if socket leads to a TLS bridge, whose far side this is
}

func (t transport) hungUp() bool {
	if t.network == nil {
		return t.socket.hungUp()
	}
	gone := true
	_ = nbd.Control(t.network, func(fd int) error {
		gone = socket(fd).hungUp()
		return nil
	})
	return gone
}

func (t transport) close() {
	t.socket.close()
	if t.network != nil {
		_ = t.network.SetWriteDeadline(time.Now().Add(nbd.CloseTimeout))
	}
}

// bridge keeps the cipher off the disk's thread: two goroutines copy between
// the TLS connection and a socket pair, and end when the transport is closed.
func bridge(secured *tls.Conn) (transport, error) {
	if err := secured.SetDeadline(time.Time{}); err != nil {
		return transport{}, err
	}
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return transport{}, os.NewSyscallError("socketpair", err)
	}
	near := os.NewFile(uintptr(pair[1]), "TLS bridge")
	go func() {
		// A failed write only means that the thread has closed its end, and its
		// last replies may still be on their way out.
		if relay(near, secured) {
			_ = near.Close()
		}
	}()
	go func() {
		relay(secured, near)
		_ = near.Close()
		_ = secured.Close()
	}()
	return transport{socket: socket(pair[0]), network: secured.NetConn()}, nil
}

// relay copies until either side fails, and reports whether that was the source.
func relay(to io.Writer, from io.Reader) (sourceEnded bool) {
	buffer := make([]byte, stageSize)
	for {
		n, err := from.Read(buffer)
		if n > 0 {
			if _, err := to.Write(buffer[:n]); err != nil {
				return false
			}
		}
		if err != nil {
			return true
		}
	}
}
