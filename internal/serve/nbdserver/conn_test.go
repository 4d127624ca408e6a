package nbdserver

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"testing"
	"time"

	"flubber/blk"
	"flubber/internal/nbd"
	"flubber/internal/testkit/nbdtest"
)

func TestUnansweredRequestsAreLimited(t *testing.T) {
	h := newHost(t, blk.MiB)
	p := attachPeer(t, h.guestSocket)
	h.port.HoldAll(nbdtest.Queued)
	p.flood(2*maxRequests, nbd.Header{Command: nbd.CmdFlush})
	h.awaitPaused(1)
	if got := h.port.Holding(); got != maxRequests {
		t.Errorf("the scheduler has %d requests", got)
	}
	h.port.Release()
	for range 2 * maxRequests {
		p.expect(nbd.Success)
	}
}

func TestClientsThatStopReadingHoldUpNobody(t *testing.T) {
	h := newHost(t, 8*blk.MiB)
	for range 3 {
		attachPeer(t, h.guestSocket).flood(100, span(nbd.CmdRead, 0, 4*blk.MiB))
	}
	h.awaitPaused(3)
	if _, held := h.usage(); held > sharedMemory+3*4*blk.MiB {
		t.Errorf("three connections hold %d bytes", held)
	}
	other := attachPeer(t, h.guestSocket)
	other.read(0, ownMemory)
	attachPeer(t, h.backSocket).read(0, 8*blk.MiB)

	other.read(0, 8*blk.MiB)
}

func TestPausedClientIsDroppedOnlyIfAnotherStarves(t *testing.T) {
	const connections = 8
	h := newHost(t, nbd.MaxPayload)
	for range connections {
		attachPeer(t, h.guestSocket).flood(2, span(nbd.CmdRead, 0, nbd.MaxPayload))
	}
	h.awaitPaused(connections)
	if _, held := h.usage(); held > sharedMemory+firstMemory+connections*ownMemory {
		t.Errorf("the connections hold %d bytes", held)
	}
	h.port.On(func() { h.port.Clock = h.port.Clock.Add(stallTimeout) })
	time.Sleep(stallTimeout / 4)
	if conns, _ := h.usage(); conns != connections {
		t.Fatalf("%d of a paused client's %d connections are left", conns, connections)
	}

	h.port.On(func() {
		for _, c := range h.export.conns() {
			c.origin = "another process"
		}
	})
	other := attachPeer(t, h.guestSocket)
	other.post(span(nbd.CmdRead, 0, 8*blk.MiB), nil)
	nbdtest.Eventually(t, "the other client's read is run", func() bool {
		h.port.On(func() { h.port.Clock = h.port.Clock.Add(stallTimeout) })
		time.Sleep(10 * time.Millisecond)
		return slices.ContainsFunc(h.port.Requests(), func(r blk.Request) bool { return r.Length == 8*blk.MiB })
	})
}

func TestIdleConnectionHoldsNoBuffer(t *testing.T) {
	h := newHost(t, blk.MiB)
	p := attachPeer(t, h.guestSocket)
	p.write(0, nbdtest.Noise(1, blk.MiB))
	p.read(0, blk.MiB)
	h.port.On(func() {
		if c := h.export.conns()[0]; c.held != 0 || c.in.stage != nil {
			t.Errorf("it holds %d bytes and the stage %p", c.held, c.in.stage)
		}
	})
}

func TestQueuedRequestsOfADeadClientAreCanceled(t *testing.T) {
	// With more than the limit, the end of the input is behind unread requests.
	for _, n := range []int{3, 2 * maxRequests} {
		h := newHost(t, blk.MiB)
		dead, alive := attachPeer(t, h.guestSocket), attachPeer(t, h.guestSocket)
		h.port.HoldAll(nbdtest.Queued)
		alive.postWrite(4096, nbdtest.Noise(1, 512))
		dead.flood(n, span(nbd.CmdWriteZeroes, 0, 512))
		h.port.AwaitHolding(t, 1+min(n, maxRequests))
		dead.close()
		h.port.AwaitHolding(t, 1)
		h.port.Release()
		alive.expect(nbd.Success)
	}
}

func TestWritesOfADeadConnectionLandBeforeItsSuccessors(t *testing.T) {
	h := newHost(t, blk.MiB)
	dead := attachPeer(t, h.guestSocket)
	h.port.HoldAll(nbdtest.Started)
	dead.postWrite(0, nbdtest.Noise(1, 4096))
	h.port.AwaitHolding(t, 1)
	dead.close()

	next := attachPeer(t, h.guestSocket)
	h.port.HoldAll(nbdtest.Nowhere)
	next.write(4096, nbdtest.Noise(2, 4096)) // elsewhere, so it need not wait
	next.postWrite(0, nbdtest.Noise(3, 4096))
	h.awaitPaused(1)
	h.port.Release()
	next.expect(nbd.Success)
	if !bytes.Equal(next.read(0, 4096), nbdtest.Noise(3, 4096)) {
		t.Error("the dead connection's write landed last")
	}
}

func TestSameClientReplacesAConnectionThatSeemsAlive(t *testing.T) {
	h := newHost(t, blk.MiB)
	join := func(id nbd.ClientID) *peer {
		p := dialPeer(t, "unix", h.guestSocket)
		nbdtest.Must(t, p.Negotiate(nbd.URI{}, id))
		return p
	}
	old, stranger := join(nbd.ClientID{1}), join(nbd.ClientID{2})
	h.port.HoldAll(nbdtest.Queued)
	old.postWrite(0, nbdtest.Noise(1, 512))
	h.port.AwaitHolding(t, 1)
	join(nbd.ClientID{1})
	old.expectHangUp()
	h.port.Release()
	if !bytes.Equal(stranger.read(0, 512), make([]byte, 512)) {
		t.Error("the replaced connection's write landed")
	}
}

func TestDisconnectLetsOutstandingWritesFinish(t *testing.T) {
	h := newHost(t, blk.MiB)
	p := attachPeer(t, h.guestSocket)
	h.port.HoldAll(nbdtest.Queued)
	p.postWrite(0, nbdtest.Noise(1, 512))
	h.port.AwaitHolding(t, 1)
	p.post(nbd.Header{Command: nbd.CmdFlush, Flags: 1 << 15}, nil) // its refusal may find the socket closed
	p.Disconnect()

	next := attachPeer(t, h.guestSocket)
	next.post(span(nbd.CmdRead, 0, 512), nil)
	h.awaitPaused(1)
	h.port.Release()
	if next.expect(nbd.Success); !bytes.Equal(next.bytes(512), nbdtest.Noise(1, 512)) {
		t.Error("the write was lost")
	}
}

func TestCloseAnswersWhatItTookWithCapsLifted(t *testing.T) {
	h := newHost(t, blk.MiB)
	p, idle, deaf := attachPeer(t, h.guestSocket), attachPeer(t, h.guestSocket), attachPeer(t, h.guestSocket)
	deaf.flood(100, span(nbd.CmdRead, 0, blk.MiB))
	h.awaitPaused(1)
	h.port.On(func() {
		h.port.Hold = func(r *blk.Request) nbdtest.Stage { return map[blk.Op]nbdtest.Stage{blk.Write: nbdtest.Queued}[r.Op] }
	})
	p.postWrite(0, nbdtest.Noise(1, 512))
	h.port.AwaitHolding(t, 1)

	closed := make(chan error)
	go func() { closed <- h.export.Close(t.Context()) }()
	idle.expectHangUp()
	expectDraining := func(want int) {
		h.port.On(func() {
			if h.port.Draining != want {
				t.Errorf("the caps are lifted %d times, want %d", h.port.Draining, want)
			}
		})
	}
	expectDraining(1)
	expectRefusal(t, greetPeer(t, h.guestSocket).Choose(""), nbd.RepShutdown)
	expectRefusal(t, greetPeer(t, h.backSocket).Choose("a"), nbd.RepUnknown)

	h.port.Release()
	p.expect(nbd.Success)
	p.expectHangUp()
	nbdtest.Must(t, <-closed)
	expectDraining(0)
	h.awaitIdle()
}

func TestCloseGivesUpOnAHungDiskWithoutAnErrorReply(t *testing.T) {
	h := newHost(t, blk.MiB)
	p := attachPeer(t, h.guestSocket)
	h.port.HoldAll(nbdtest.Started)
	p.postWrite(0, nbdtest.Noise(1, 512))
	h.port.AwaitHolding(t, 1)
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if err := h.export.Close(ctx); !errors.Is(err, context.Canceled) {
		t.Errorf("Close returned %v", err)
	}
	p.expectHangUp()
}
