package vhost

import (
	"net"
	"testing"
	"time"

	"flubber/blk"
	"flubber/internal/serve/vhost/frontend"
	"flubber/internal/serve/vhost/wire"
)

// leftWithMarks returns a guest whose server has closed, with marks in the log that nobody has read.
func leftWithMarks(t *testing.T) (*host, *guest, *frontend.Log) {
	t.Helper()
	h := newHost(t, Config{})
	g := h.attach(frontend.Options{})
	log := g.startLog()
	g.expectWorking()
	g.tell(wire.SetVringEnable, state(0, 1)) // its answer comes after the stand-in has started
	h.server.Close()
	return h, g, log
}

func TestTheSocketOutlivesTheServerUntilTheLogIsRead(t *testing.T) {
	_, g, log := leftWithMarks(t)
	select {
	case <-g.Conn().Ended():
		t.Fatal("the socket closed, at which QEMU drops the log")
	case <-time.After(200 * time.Millisecond):
	}
	if len(log.Take()) == 0 {
		t.Fatal("nothing was marked")
	}
	await(t, "a hang-up", g.Conn().Ended())
}

func TestAStandInMakesWayForTheNextServer(t *testing.T) {
	h, g, _ := leftWithMarks(t)
	time.Sleep(20 * time.Millisecond) // the new socket may have the old one's inode, but not its time
	next, err := net.ListenUnix("unix", &net.UnixAddr{Name: h.path})
	must(t, err)
	defer next.Close()
	await(t, "a hang-up", g.Conn().Ended())
}

func TestEveryPageIsMarkedForAFrontEndThatReconnectsWhileItLogs(t *testing.T) {
	h := newHost(t, Config{})
	g := h.attach(frontend.Options{Memory: blk.MiB, Reconnect: true})
	log := g.startLog()
	g.expectWorking()
	h.settle()
	if marked := len(log.Take()); marked > 8 {
		t.Errorf("%d pages are marked after one request", marked)
	}
	first := g.Conn()
	first.Close()
	eventually(t, "a new connection", func() bool { return g.Conn() != first })
	g.expectWorking()
	h.settle()
	if marked, all := len(log.Take()), int(blk.MiB/wire.LogPage); marked != all {
		t.Errorf("%d of %d pages are marked", marked, all)
	}
}
