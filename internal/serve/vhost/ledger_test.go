package vhost

import (
	"slices"
	"testing"

	"pgregory.net/rapid"

	"flubber/blk"
	"flubber/internal/serve/vhost/frontend"
	"flubber/internal/serve/vhost/wire"
)

// A hang-up leaves the ledger as a crash would, so these tests need no second
// process. test/crash kills the real daemon.

// crash drops the connection and waits until the next one has the expected requests at the disk.
func crash(h *host, g *guest, redone ...blk.Bytes) {
	h.t.Helper()
	before, old := len(h.history()), g.Conn()
	old.Close()
	eventually(h.t, "the requests to be redone", func() bool { return g.Conn() != old && len(h.history()) >= before+len(redone) })
	h.awaitHeld(redone...)
}

func TestReconnectRedoesExactlyTheUnfinished(t *testing.T) {
	h := newHost(t, Config{})
	g := h.attach(frontend.Options{Reconnect: true, QueueSize: 4})
	h.hold()
	g.read(0, block, 2*block, 3*block)
	h.awaitHeld(0, block, 2*block, 3*block)
	crash(h, g, 0, block, 2*block, 3*block) // before the first completion

	// Later requests overwrite the ring's entries for those still at the disk.
	h.finish(block, 3*block)
	g.expect(block, 3*block)
	g.read(4*block, 5*block)
	h.awaitHeld(0, 2*block, 4*block, 5*block)
	crash(h, g, 0, 2*block, 4*block, 5*block)

	h.finish(2 * block)
	g.expect(2 * block)
	crash(h, g, 0, 4*block, 5*block) // during recovery
	h.release()
	g.expect(0, 4*block, 5*block)
	g.expectWorking()
}

func TestNewLedgerStartsFromTheLiveUsedIndex(t *testing.T) {
	h := newHost(t, Config{})
	g := h.attach(frontend.Options{Reconnect: true})
	g.read(blocks(5)...)
	g.expect(blocks(5)...)
	_, err := g.Pause() // which leaves the ledger as new
	must(t, err)
	must(t, g.Resume())
	h.hold()
	g.read(0, block)
	h.awaitHeld(0, block)
	crash(h, g, 0, block)
	h.release()
	g.expect(0, block)
}

// The ring is stopped on the thread's very next step after its first turn, so
// that most of what it has to redo is still waiting.
func TestStopDuringRecoveryFinishesWhatWasTaken(t *testing.T) {
	const taken = 4 * turnRequests
	b := newBench(t, make([]byte, benchMemory), taken, 0)
	for head := range uint16(taken) {
		b.ring.shared.Descriptors.Set(head, wire.Descriptor{Address: benchMemory - 1, Length: 1, Flags: wire.Writable})
	}
	_, err := b.ring.ledger.open(0)
	must(t, err)
	for head := range uint16(taken) {
		b.ring.ledger.taken(head)
	}
	b.ring.shared.Available.Publish(taken)
	must(t, b.ring.open(origin{}))
	b.ring.Poll(false)
	b.stop()
	if used := b.ring.shared.Used.Index(); used != taken || b.ring.nextAvailable != taken {
		t.Errorf("stopped at base %d with %d of %d requests completed", b.ring.nextAvailable, used, taken)
	}
}

func TestLedgerOfALaterReleaseIsRefused(t *testing.T) {
	h := newHost(t, Config{})
	g, d := h.attach(frontend.Options{QueueSize: 8}), newDIMM(t, 0)
	d.page[versionField] = ledgerVersion + 1
	_ = g.Conn().Tell(wire.SetInflightFD, wire.Encode(wire.Inflight{Size: uint64(pageSize), Queues: 1, QueueSize: 8}), d.File())
	h.expectHangUp(g.Conn(), "has version 2")
}

// The daemon dies after any number of the ledger's steps, again and again. Each
// time the ledger must name the chains that the guest still waits for, in order.
func TestLedgerSurvivesDeathAtEveryStep(t *testing.T) {
	const size = 8
	rapid.Check(t, func(t *rapid.T) {
		data := make([]byte, ledgerSize(size))
		used := rapid.SampledFrom([]uint16{0, 1000, 65533}).Draw(t, "used")
		var l *ledger
		var waiting []uint16
		restart := func(t *rapid.T) {
			l = &ledger{data: data, size: size}
			if heads, err := l.open(used); err != nil || !slices.Equal(heads, waiting) {
				t.Fatalf("the ledger has %v, %v; the guest waits for %v", heads, err, waiting)
			}
		}
		restart(t)
		t.Repeat(map[string]func(*rapid.T){
			"die": restart,
			"take": func(t *rapid.T) {
				if head := rapid.Uint16Range(0, size-1).Draw(t, "head"); !slices.Contains(waiting, head) {
					l.taken(head)
					waiting = append(waiting, head)
				}
			},
			"publish": func(t *rapid.T) {
				var batch []wire.Result
				for _, head := range rapid.Permutation(waiting).Draw(t, "order")[:rapid.IntRange(0, len(waiting)).Draw(t, "n")] {
					batch = append(batch, wire.Result{Head: uint32(head)})
				}
				steps := rapid.IntRange(0, 2*len(batch)+2).Draw(t, "steps before death")
				l.publishing(batch[:min(steps, len(batch))])
				if steps -= len(batch) + 1; steps >= 0 {
					before := used
					used += uint16(len(batch))
					waiting = slices.DeleteFunc(waiting, func(head uint16) bool { return slices.Contains(batch, wire.Result{Head: uint32(head)}) })
					if steps > len(batch) {
						l.settled(batch, used)
						return
					}
					l.settled(batch[:steps], before)
				}
				restart(t)
			},
		})
	})
}
