package nbdserver

import (
	"context"
	"fmt"
	"path/filepath"
	"slices"
	"testing"

	"github.com/rs/zerolog"
	"go.uber.org/goleak"

	"flubber/blk"
	"flubber/internal/testkit/nbdtest"
	"flubber/tapdisk"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m, goleak.IgnoreAnyFunction("os/signal.loop")) }

// host is a server with the volume "a" on its own socket and the background one.
type host struct {
	t                       testing.TB
	dir                     string
	loop                    *tapdisk.Loop
	server                  *Server
	export                  *Export
	port, deferred          *nbdtest.Port
	guestSocket, backSocket string
}

func newHost(t testing.TB, size blk.Bytes) *host {
	loop, err := tapdisk.Start(tapdisk.Config{})
	nbdtest.Must(t, err)
	t.Cleanup(loop.Close)
	h := &host{t: t, dir: nbdtest.SocketDir(t), loop: loop, server: NewServer(zerolog.Nop())}
	h.export, h.port, h.deferred = h.add(Volume{Name: "a", Size: size})
	h.guestSocket = nbdtest.Listen(h.t, "unix", filepath.Join(h.dir, "a"), h.export.Serve)
	h.backSocket = nbdtest.Listen(h.t, "unix", filepath.Join(h.dir, "background"), h.server.ServeBackground)
	return h
}

func (h *host) add(v Volume) (e *Export, guests, deferred *nbdtest.Port) {
	disk := make([]byte, v.Size)
	guests = nbdtest.NewPort(h.loop, disk)
	deferred = nbdtest.NewPort(h.loop, disk)
	v.Port, v.Deferred, v.Log = guests, deferred, zerolog.Nop()
	e = h.server.Add(v)
	h.t.Cleanup(func() {
		guests.Release()
		deferred.Release()
		ctx, cancel := context.WithTimeout(context.Background(), nbdtest.Timeout)
		defer cancel()
		nbdtest.Must(h.t, e.Close(ctx))
	})
	return e, guests, deferred
}

// usage is what the export's connections hold.
func (h *host) usage() (conns int, memory blk.Bytes) {
	h.port.On(func() {
		for _, c := range h.export.conns() {
			conns++
			memory += c.held
		}
	})
	return conns, memory
}

func (h *host) awaitIdle() {
	h.t.Helper()
	nbdtest.Eventually(h.t, "no connection is left", func() bool { conns, _ := h.usage(); return conns == 0 })
	h.port.On(func() {
		e := h.export
		if e.guests.borrowed != 0 || e.background.borrowed != 0 || len(e.leaving)+len(e.waiting) != 0 {
			h.t.Errorf("an idle export has lent %d and %d bytes and lists %d connections",
				e.guests.borrowed, e.background.borrowed, len(e.leaving)+len(e.waiting))
		}
	})
}

// awaitPaused waits until n connections have a request that must wait.
func (h *host) awaitPaused(n int) {
	h.t.Helper()
	nbdtest.Eventually(h.t, fmt.Sprintf("%d connections pause", n), func() bool {
		var paused []*conn
		h.port.On(func() {
			paused = slices.DeleteFunc(h.export.conns(), func(c *conn) bool { return !c.in.paused })
		})
		return len(paused) == n
	})
}
