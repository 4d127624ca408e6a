package vhost

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"flubber/blk"
	"flubber/internal/serve/vhost/frontend"
	"flubber/internal/serve/vhost/wire"
	"flubber/internal/storage/health"
)

// owner is a host whose volume other daemons list too.
type owner struct {
	*host
	report          *health.Report
	lock            chan struct{} // full while some daemon owns the volume
	flushesAtDisown atomic.Int32
}

func newOwner(t *testing.T) *owner {
	o := &owner{report: health.New(zerolog.Nop()), lock: make(chan struct{}, 1)}
	o.host = newHost(t, Config{Health: o.report, Ownership: o})
	return o
}

func (o *owner) Own(ctx context.Context, _ bool) error {
	select {
	case o.lock <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (o *owner) Disown() {
	o.flushesAtDisown.Store(int32(o.flushed()))
	<-o.lock
}

func (o *owner) Contested() bool { return o.owns() }

func (o *owner) owns() bool { return len(o.lock) > 0 }

func (o *owner) has(kind health.Kind) bool {
	return slices.ContainsFunc(o.report.Problems(), func(p health.Problem) bool { return p.Kind == kind })
}

// write starts a write at each offset, which is also its tag.
func (g *guest) write(offsets ...blk.Bytes) {
	g.t.Helper()
	data := g.place(noise(block, 1))
	for _, offset := range offsets {
		must(g.t, g.Add(frontend.Request{Op: blk.Write, Offset: offset, Data: data, Tag: frontend.Tag(offset)}))
	}
	g.Kick()
}

func (g *guest) pause() (base uint16) {
	g.t.Helper()
	base, err := g.Pause()
	must(g.t, err)
	return base
}

func (g *guest) reconnect() {
	old := g.Conn()
	old.Close()
	eventually(g.t, "a new connection", func() bool { return g.Conn() != old })
}

// handOver leaves a guest stopped as at the end of a migration, with two writes handed back.
func (o *owner) handOver() *guest {
	o.t.Helper()
	g := o.attach(frontend.Options{Reconnect: true})
	g.startLog()
	o.hold()
	g.write(0, block, 2*block)
	o.awaitHeld(0, block, 2*block)
	o.finish(block)
	g.expect(block)
	if base := g.pause(); base != 1 || o.owns() || o.flushesAtDisown.Load() != 1 || len(o.held()) > 0 {
		o.t.Fatalf("base %d; owned: %v; given up after %d flushes; %v are pending", base, o.owns(), o.flushesAtDisown.Load(), o.held())
	}
	o.release()
	o.locked(func() { o.seen = nil })
	return g
}

func TestCanceledHandOverGoesOnAtTheSource(t *testing.T) {
	o := newOwner(t)
	g := o.handOver()
	must(t, g.Resume())
	g.expect(0, 2*block)
}

func TestNothingIsServedWhileAnotherDaemonOwnsTheVolume(t *testing.T) {
	o := newOwner(t)
	o.lock <- struct{}{}
	g := o.attach(frontend.Options{})
	g.read(0)
	g.write(block)
	o.settle()
	if g.pause() != 0 || len(o.history()) > 0 {
		t.Fatalf("the disk saw %v", o.history())
	}
	must(t, g.Resume())
	<-o.lock
	g.expect(0, block)
}

func TestSourceWhoseGuestHasLeftNeverWrites(t *testing.T) {
	o := newOwner(t)
	g := o.handOver()
	for range 2 {
		g.reconnect()
		eventually(t, "the writes to be held", func() bool { return o.has(writesHeld) })
	}
	g.pause() // as QEMU does when it quits
	if len(o.history()) > 0 || o.owns() || o.has(writesHeld) {
		t.Errorf("the disk saw %v; owned: %v; problems: %v", o.history(), o.owns(), o.report.Problems())
	}
}

func TestHeldWritesGoOnAtAnySignThatTheGuestRuns(t *testing.T) {
	for name, sign := range map[string]func(g *guest) (more []blk.Bytes){
		"a new request": func(g *guest) []blk.Bytes {
			g.write(3 * block)
			return []blk.Bytes{3 * block}
		},
		"the end of logging": func(g *guest) []blk.Bytes {
			must(g.t, g.StopLog())
			return nil
		},
		"a pause that ends": func(g *guest) []blk.Bytes {
			g.pause()
			must(g.t, g.Resume())
			return nil
		},
	} {
		t.Run(name, func(t *testing.T) {
			o := newOwner(t)
			g := o.handOver()
			g.read(4 * block)
			o.lock <- struct{}{} // as by a killed daemon's I/O
			g.reconnect()
			o.settle()
			g.expectNothing()
			<-o.lock
			g.expect(4 * block)
			eventually(t, "the writes to be held", func() bool { return o.has(writesHeld) })
			g.expect(append(sign(g), 0, 2*block)...)
			if !o.owns() || o.has(writesHeld) {
				t.Errorf("owned: %v; problems: %v", o.owns(), o.report.Problems())
			}
		})
	}
}

// QEMU starts a paused guest's rings when it reconnects, and does not stop them when that guest leaves.
func TestPausedGuestThatReconnectedLetsGoWhenLoggingBegins(t *testing.T) {
	o := newOwner(t)
	g := o.attach(frontend.Options{Reconnect: true})
	g.write(0)
	g.expect(0)
	g.reconnect()
	eventually(t, "the volume to be owned", o.owns)
	g.startLog()
	if o.owns() {
		t.Error("the volume is still owned")
	}
}

func TestHandOverThatCannotBeFlushedIsRefused(t *testing.T) {
	o := newOwner(t)
	g := o.attach(frontend.Options{QueueSize: 8})
	g.startLog()
	g.write(0)
	g.expect(0)
	o.locked(func() { o.failure = errors.New("the disk is gone") })
	if base := g.pause(); base-g.Ring().Used.Index() <= 8 || !o.owns() || !o.has("hand-over") {
		t.Fatalf("base %d; owned: %v; problems: %v", base, o.owns(), o.report.Problems())
	}
	o.locked(func() { o.failure = nil })
	must(t, g.Resume())
	g.expectWorking()
	if base := g.pause(); base != 2 || o.owns() || o.has("hand-over") {
		t.Errorf("base %d; owned: %v; problems: %v", base, o.owns(), o.report.Problems())
	}
}

func TestEveryStopFlushesOnceIfThereWereWrites(t *testing.T) {
	h := newHost(t, Config{})
	g := h.attach(frontend.Options{Queues: 2})
	g.write(0)
	g.expect(0)
	for _, step := range []struct{ queue, flushes int }{{0, 0}, {1, 1}} {
		if g.on(step.queue).pause(); h.flushed() != step.flushes {
			t.Errorf("%d flushes once queue %d has stopped", h.flushed(), step.queue)
		}
	}
	must(t, g.Resume())
	g.expectWorking()
	if g.pause(); h.flushed() != 1 {
		t.Errorf("%d flushes after a read", h.flushed())
	}
}

func TestMigrationNeitherWaitsForTheCapNorLiftsIt(t *testing.T) {
	const backlog = 200
	began := time.Now()
	h, pending := newScheduledHost(t, startLoop(t), blk.SLO{MaxIOPS: 1})
	g := h.attach(frontend.Options{})
	g.write(blocks(backlog)...)
	eventually(t, "the backlog", func() bool { return pending() < backlog && pending()+int(g.Ring().Used.Index()) == backlog })
	g.startLog()
	g.tell(wire.SetVringEnable, state(0, 0))
	if base := g.pause(); int(base) > 2+int(time.Since(began).Seconds()) || base > backlog/4 || pending() > 0 {
		t.Errorf("%d requests completed, and %d are pending", base, pending())
	}
}

// These are QEMU 7.2's messages when a guest that was paused through a restart goes on.
func TestStaleFrontEndIsKeptAndToldOf(t *testing.T) {
	o := newOwner(t)
	c, area := o.connect(), newDIMM(t, 0)
	for _, m := range []wire.Message{
		{Code: wire.SetFeatures, Payload: wire.Encode(wire.FeatureProtocol)},
		{Code: wire.SetInflightFD, Payload: wire.Encode(wire.Inflight{Size: uint64(pageSize), Queues: 2, QueueSize: 8}), Files: []int{area.File()}},
		{Code: wire.SetVringNum, Payload: state(0, 8)},
		{Code: wire.SetVringBase, Payload: state(0, 5)},
		{Code: wire.SetVringAddr, Payload: wire.Encode(wire.VringAddr{})},
		{Code: wire.SetVringKick, Payload: wire.Encode(wire.VringFile(0)), Files: []int{newEventfd(t, 0)}},
		{Code: wire.SetVringEnable, Payload: state(0, 1)},
	} {
		must(t, c.Tell(m.Code, m.Payload, m.Files...))
	}
	if base, err := frontend.Get[wire.VringState](c, wire.GetVringBase, state(0, 0)); base.Value != 5 || err != nil || !o.has(staleFrontEnd) {
		t.Errorf("base %d, %v; problems: %v", base.Value, err, o.report.Problems())
	}
	if base, err := frontend.Get[wire.VringState](c, wire.GetVringBase, state(1, 0)); err == nil {
		t.Errorf("the base of an unknown ring was guessed to be %d", base.Value)
	}
}
