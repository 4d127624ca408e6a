package vhost

import (
	"testing"
	"time"

	"flubber/blk"
	"flubber/internal/serve/vhost/frontend"
	"flubber/internal/serve/vhost/wire"
)

// The guest keeps its ring full, and acts as fast as it can. A slow machine only raises the bound.
func TestNoActionOfAGuestShedsItsCap(t *testing.T) {
	const limit, depth, rounds = 20, 32, 30
	cases := map[string]struct {
		act    func(g *guest)
		drains int
	}{
		"remapping": {act: func(g *guest) {
			g.unplug(g.Memory())
			g.plug(g.Memory())
		}},
		"replacing the memory table": {act: func(g *guest) {
			g.tell(wire.SetMemTable, memTable(g.Memory().Region()), g.Memory().File())
		}},
		"stopping": {drains: 1, act: func(g *guest) {
			g.pause()
			must(g.t, g.Resume())
		}},
		"disabling": {drains: 1, act: func(g *guest) {
			g.tell(wire.SetVringEnable, state(0, 0))
			g.tell(wire.SetVringEnable, state(0, 1))
		}},
		"reconnecting": {act: (*guest).reconnect},
	}
	for name, c := range cases {
		t.Run(name, func(t *testing.T) {
			setRemapGrace(t, waitLimit)
			began := time.Now()
			h, pending := newScheduledHost(t, startLoop(t), blk.SLO{MaxIOPS: limit})
			g := h.attach(frontend.Options{Reconnect: true})
			sent, completed := 0, 0
			for range rounds {
				g.read(blocks(depth - sent + completed)...)
				sent = completed + depth
				eventually(t, "the backlog", func() bool { return pending()+int(g.Ring().Used.Index()) == sent })
				c.act(g)
				done, err := g.Reap()
				must(t, err)
				completed += len(done)
			}
			if allowed := int(limit*(time.Since(began).Seconds()+0.5)) + c.drains*depth; completed > allowed {
				t.Errorf("%d requests completed where the cap allows %d", completed, allowed)
			}
		})
	}
}

func TestADrainHurriesNoOtherRing(t *testing.T) {
	const backlog = 100
	began := time.Now()
	h, pending := newScheduledHost(t, startLoop(t), blk.SLO{MaxIOPS: 1})
	g := h.attach(frontend.Options{Queues: 2})
	g.on(1).read(blocks(backlog)...)
	eventually(t, "the backlog", func() bool { return pending()+int(g.on(1).Ring().Used.Index()) == backlog })
	g.read(blocks(backlog)...)
	eventually(t, "the backlog", func() bool { return pending() > backlog })
	_, err := g.Pause()
	must(t, err)
	if other := int(g.on(1).Ring().Used.Index()); other > 2+int(time.Since(began).Seconds()) {
		t.Errorf("the other ring completed %d requests", other)
	}
	g.expect(blocks(backlog)...)
}

func TestSecondStopHandsItsBacklogBackWhole(t *testing.T) {
	h := newHost(t, Config{})
	g := h.attach(frontend.Options{QueueSize: 4})
	h.hold()
	g.read(0)
	h.awaitHeld(0)
	stopped := make(chan error, 1)
	go func() { stopped <- g.Conn().Tell(wire.SetVringEnable, state(0, 0)) }()
	eventually(t, "the stop to begin", h.wasRecalled)
	h.release()
	must(t, await(t, "the drain", stopped))
	g.expect(0)
	g.tell(wire.SetVringEnable, state(0, 1))

	h.hold()
	g.read(blocks(4)...)
	h.awaitHeld(blocks(4)...)
	h.finish(2 * block)
	g.expect(2 * block)
	if base, err := g.Pause(); base != 2 || err != nil {
		t.Fatalf("base %d, %v; want the used index", base, err)
	}
	h.release()
	must(t, g.Resume())
	g.expect(0, block, 3*block)
}
