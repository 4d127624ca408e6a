package nbdclient

import (
	"context"
	"net"
	"path/filepath"
	"sync"
	"testing"

	"github.com/rs/zerolog"
	"go.uber.org/goleak"
	"golang.org/x/sys/unix"

	"flubber/blk"
	"flubber/internal/nbd"
	"flubber/internal/serve/nbdserver"
	"flubber/internal/testkit/nbdtest"
	"flubber/tapdisk"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m, goleak.IgnoreAnyFunction("os/signal.loop")) }

// host is Flubber's own server, with the volume "a" on its own socket and the background one.
type host struct {
	t                       testing.TB
	dir                     string
	port                    *nbdtest.Port
	guestSocket, backSocket string

	mu      sync.Mutex
	clients []int // copies of the server's ends of its connections
}

func newHost(t testing.TB) *host {
	const size = blk.MiB
	loop, err := tapdisk.Start(tapdisk.Config{})
	nbdtest.Must(t, err)
	t.Cleanup(loop.Close)
	h := &host{t: t, dir: nbdtest.SocketDir(t), port: nbdtest.NewPort(loop, make([]byte, size))}
	server := nbdserver.NewServer(zerolog.Nop())
	export := server.Add(nbdserver.Volume{Name: "a", Size: size, Port: h.port, Deferred: h.port, Log: zerolog.Nop()})
	t.Cleanup(func() {
		h.dropClients()
		h.port.Release()
		ctx, cancel := context.WithTimeout(context.Background(), nbdtest.Timeout)
		defer cancel()
		nbdtest.Must(t, export.Close(ctx))
	})
	h.guestSocket, h.backSocket = h.listen("a", export.Serve), h.listen("background", server.ServeBackground)
	return h
}

func (h *host) listen(name string, serve func(net.Listener)) string {
	return nbdtest.Listen(h.t, "unix", filepath.Join(h.dir, name), func(l net.Listener) { serve(listener{l, h}) })
}

// listener tells its host of each connection.
type listener struct {
	net.Listener
	host *host
}

func (l listener) Accept() (net.Conn, error) {
	c, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return c, nbd.Control(c, func(original int) error {
		fd, err := unix.FcntlInt(uintptr(original), unix.F_DUPFD_CLOEXEC, 0)
		l.host.mu.Lock()
		defer l.host.mu.Unlock()
		l.host.clients = append(l.host.clients, fd)
		return err
	})
}

func (h *host) dropClients() {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, fd := range h.clients {
		_ = unix.Shutdown(fd, unix.SHUT_RDWR)
		_ = unix.Close(fd)
	}
	h.clients = nil
}

func (h *host) failAll(op blk.Op, err error) {
	h.port.On(func() { h.port.Fail = func(r *blk.Request) error { return map[blk.Op]error{op: err}[r.Op] } })
}
