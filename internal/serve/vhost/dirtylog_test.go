package vhost

import (
	"bytes"
	"errors"
	"slices"
	"testing"

	"golang.org/x/sys/unix"
	"pgregory.net/rapid"

	"flubber/blk"
	"flubber/internal/serve/vhost/frontend"
	"flubber/internal/serve/vhost/wire"
)

func (g *guest) startLog() *frontend.Log {
	g.t.Helper()
	log, err := g.StartLog()
	must(g.t, err)
	g.t.Cleanup(log.Close)
	return log
}

// expectLogged runs what only the server may write memory in. Each page that changes must be marked.
func expectLogged(h *host, g *guest, log *frontend.Log, during func()) (changed, marked []blk.Bytes) {
	h.t.Helper()
	h.settle()
	log.Take()
	before := slices.Clone(g.Memory().Bytes())
	during()
	h.settle()
	marked = log.Take()
	for page := blk.Bytes(0); int(page) < len(before); page += wire.LogPage {
		if !bytes.Equal(before[page:][:wire.LogPage], g.Memory().Bytes()[page:][:wire.LogPage]) {
			if changed = append(changed, page); !slices.Contains(marked, page) {
				h.t.Errorf("the page at %#x changed and is not marked", page)
			}
		}
	}
	return changed, marked
}

func TestEveryPageThatIsWrittenIsMarked(t *testing.T) {
	for name, without := range map[string]wire.Features{"event index": 0, "flags": wire.FeatureEventIndex} {
		t.Run(name, func(t *testing.T) {
			h := newHost(t, Config{Serial: "serial"})
			copy(h.data, noise(volumeSize, 1))
			g := h.attach(frontend.Options{Memory: blk.MiB, Without: without})
			h.hold()
			must(t, g.Add(frontend.Request{Op: blk.Read, Data: g.alloc(4 * block)[block-1:][:2*block]}))
			must(t, g.Add(frontend.Request{Op: blk.Write, Offset: 8 * block, Data: g.alloc(block)}))
			g.Kick()
			h.awaitHeld(0, 8*block)

			log := g.startLog()
			if len(h.history()) != 2 || h.wasRecalled() {
				t.Fatal("the start of logging disturbed the requests")
			}
			changed, marked := expectLogged(h, g, log, func() {
				h.finish(8 * block)
				h.settle()
				h.finish(0)
			})
			// Three of data, one of statuses, and both halves of the ring.
			if len(changed) != 6 || len(marked) != 6 {
				t.Errorf("the pages %#x changed, and %#x are marked", changed, marked)
			}
			g.await(2)

			log = g.startLog() // as Cloud Hypervisor does for each pass
			status := g.alloc(1)
			status[0] = 0xff
			must(t, g.AddChain(0, &status[0], g.out(g.header(wire.TypeSerial, 0)), g.in(g.alloc(block + 20)[block-3:]), g.in(status)))
			_, err := g.Pause()
			must(t, err)
			g.Kick()
			if changed, _ = expectLogged(h, g, log, func() { must(t, g.Resume()) }); len(changed) != 4 {
				t.Errorf("the serial number changed the pages %#x", changed)
			}
			g.await(1)

			must(t, g.StopLog())
			h.release()
			g.expectWorking()
			if marked := log.Take(); len(marked) > 0 {
				t.Errorf("%#x were marked after logging had ended", marked)
			}
		})
	}
}

func TestFailedReadInARemappedRegionIsMarked(t *testing.T) {
	h := newHost(t, Config{})
	g := h.attach(frontend.Options{Memory: blk.MiB})
	log, data := g.startLog(), g.alloc(block)
	h.locked(func() { h.holding, h.failure = true, errors.New("a bad sector") })
	must(t, g.Add(frontend.Request{Op: blk.Read, Data: data}))
	g.Kick()
	h.awaitHeld(0)
	g.tell(wire.SetMemTable, memTable(g.Memory().Region()), g.Memory().File())
	_, marked := expectLogged(h, g, log, h.release)
	if page := blk.Bytes(g.in(data).Address - g.Memory().Region().Guest); !slices.Contains(marked, page) {
		t.Errorf("%#x are marked, and not %#x", marked, page)
	}
}

func TestLogThatIsTooSmallOrShrinksCostsOnlyItsConnection(t *testing.T) {
	for reason, spoil := range map[string]func(g *guest, log *frontend.Log){
		"does not reach": func(g *guest, log *frontend.Log) {
			reply, err := g.Conn().Ask(wire.SetLogBase, wire.Encode(wire.Log{Size: 8}), log.File())
			must(g.t, err)
			reply.Close()
		},
		"shrank": func(g *guest, log *frontend.Log) { must(g.t, unix.Ftruncate(log.File(), 0)) },
	} {
		h := newHost(t, Config{})
		g := h.attach(frontend.Options{})
		log := g.startLog()
		h.hold()
		g.read(0)
		h.awaitHeld(0)
		spoil(g, log)
		h.release()
		h.expectHangUp(g.Conn(), reason)
		g.expectNothing()
		h.attach(frontend.Options{}).expectWorking()
	}
}

func TestMarksAreTheSpecificationsBitsAndNoOthers(t *testing.T) {
	const size = 40
	d := newDIMM(t, 0)
	rapid.Check(t, func(t *rapid.T) {
		clear(d.page)
		offset := rapid.Uint64Range(0, 9).Draw(t, "offset")
		address := rapid.Uint64Range(0, (8*size+2)*wire.LogPage).Draw(t, "address")
		length := rapid.Uint64Range(1, 100*wire.LogPage).Draw(t, "length")
		log, err := mapLog(d.File(), wire.Log{Size: size, Offset: offset})
		if err != nil {
			t.Fatal(err)
		}
		defer log.unmap()

		want, fits := make([]byte, len(d.page)), address+length <= 8*size*wire.LogPage
		for page := address / wire.LogPage; fits && page*wire.LogPage < address+length; page++ {
			want[offset+page/8] |= 1 << (page % 8)
		}
		if err := log.mark(wire.GuestAddress(address), int(length)); (err == nil) != fits || !bytes.Equal(d.page, want) {
			t.Fatalf("the log is %x, %v; want %x", d.page[:2*size], err, want[:2*size])
		}
	})
}
