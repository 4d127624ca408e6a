package vhost

import (
	"bytes"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"flubber/blk"
	"flubber/internal/serve/vhost/frontend"
	"flubber/internal/serve/vhost/wire"
)

var pageSize = blk.Bytes(os.Getpagesize())

// dimm is a page of memory that can be plugged into a guest.
type dimm struct {
	*frontend.Memory
	page []byte
}

// newDIMM returns a page that lies just after the one numbered i-1.
func newDIMM(t testing.TB, i int) dimm {
	m, err := frontend.NewMemory(1<<40+wire.GuestAddress(i)*wire.GuestAddress(pageSize), pageSize)
	must(t, err)
	t.Cleanup(m.Close)
	page, err := m.Alloc(pageSize)
	must(t, err)
	return dimm{m, page}
}

func single(r wire.Region) []byte { return wire.Encode(wire.SingleRegion{Region: r}) }

func (g *guest) plug(m *frontend.Memory) { g.tell(wire.AddMemReg, single(m.Region()), m.File()) }

func (g *guest) unplug(m *frontend.Memory) { g.tell(wire.RemMemReg, single(m.Region())) }

// timesMapped counts this process's mappings of m, of which the front end has one.
func timesMapped(t testing.TB, m *frontend.Memory) int {
	var stat unix.Stat_t
	must(t, unix.Fstat(m.File(), &stat))
	maps, err := os.ReadFile("/proc/self/maps")
	must(t, err)
	n := 0
	for line := range strings.Lines(string(maps)) {
		if strings.Contains(line, "guest-memory") && strings.Fields(line)[4] == fmt.Sprint(stat.Ino) {
			n++
		}
	}
	return n
}

func TestGuestMayHave509Regions(t *testing.T) {
	h := newHost(t, Config{})
	g := h.attach(frontend.Options{})
	if n, err := frontend.Get[uint64](g.Conn(), wire.GetMaxMemSlots, nil); n != 509 || err != nil {
		t.Fatalf("%d slots offered, %v", n, err)
	}
	chain, want := []wire.Descriptor{g.out(g.header(wire.TypeWrite, 0))}, noise(508*blk.Sector, 1)
	for i, sector := range slices.Collect(slices.Chunk(want, int(blk.Sector))) {
		d := newDIMM(t, 508-i)
		g.plug(d.Memory)
		chain = append(chain, d.Describe(append(d.page[:0], sector...), 0))
	}
	if c := g.run(chain...); c.Status != wire.StatusOK || !bytes.HasPrefix(h.contents(), want) {
		t.Errorf("a write from every region: %+v", c)
	}
	extra := newDIMM(t, 0)
	_ = g.Conn().Tell(wire.AddMemReg, single(extra.Region()), extra.File())
	h.expectHangUp(g.Conn(), "more than 509 regions")
}

func TestBufferAndTableMaySpanTwoRegions(t *testing.T) {
	h := newHost(t, Config{})
	g := h.attach(frontend.Options{})
	low, middle, high := newDIMM(t, 0), newDIMM(t, 1), newDIMM(t, 2)
	for _, d := range []dimm{low, middle, high} {
		g.plug(d.Memory)
	}
	// straddle puts the first 21 bytes of data at the end of a, and the rest in b.
	straddle := func(a, b dimm, data []byte, flags wire.DescriptorFlags) wire.Descriptor {
		tail := a.page[pageSize-21:]
		copy(b.page, data[copy(tail, data):])
		return wire.Descriptor{Address: a.Describe(tail, 0).Address, Length: uint32(len(data)), Flags: flags}
	}
	want, status := noise(blk.Sector, 1), g.alloc(1)
	chain := []wire.Descriptor{g.out(g.header(wire.TypeWrite, 0)), straddle(low, middle, want, 0), g.in(status)}
	g.offer(status, straddle(middle, high, frontend.Link(make([]byte, blk.Sector), chain), wire.Indirect))
	g.expect(0)
	if !bytes.HasPrefix(h.contents(), want) {
		t.Error("the volume does not hold what was written")
	}
}

func TestRegionMayStartWithinAPage(t *testing.T) {
	h := newHost(t, Config{})
	g := h.attach(frontend.Options{})
	d := newDIMM(t, 0)
	copy(d.page, noise(pageSize, 1))
	g.tell(wire.AddMemReg, single(wire.Region{Guest: 1 << 20, Size: 512, Offset: 100}), d.File())
	g.run(g.out(g.header(wire.TypeWrite, 0)), wire.Descriptor{Address: 1 << 20, Length: 512})
	if !bytes.HasPrefix(h.contents(), d.page[100:612]) {
		t.Error("the volume does not hold what was written")
	}
}

func TestRemovedRegionStaysMappedUntilItsLastRequestEnds(t *testing.T) {
	h := newHost(t, Config{})
	g := h.attach(frontend.Options{})
	d, want, status := newDIMM(t, 0), noise(blk.Sector, 1), g.alloc(1)
	g.plug(d.Memory)
	h.hold()
	g.offer(status, g.out(g.header(wire.TypeWrite, 0)), d.Describe(append(d.page[:0], want...), 0), g.in(status))
	h.awaitHeld(0)
	g.unplug(d.Memory)

	g.read(block) // a later request does not count towards the old ones
	h.awaitHeld(0, block)
	h.finish(block)
	g.expect(block)
	h.settle()
	if timesMapped(t, d.Memory) != 2 {
		t.Fatal("the region was unmapped under a request")
	}
	h.release()
	g.expect(0)
	eventually(t, "the region to be unmapped", func() bool { return timesMapped(t, d.Memory) == 1 })
	if !bytes.HasPrefix(h.contents(), want) {
		t.Error("the volume does not hold what was written")
	}
}

func setRemapGrace(t *testing.T, grace time.Duration) {
	usual := remapGrace
	t.Cleanup(func() { remapGrace = usual })
	remapGrace = grace
}

func TestRequestWaitsForARegionThatIsBeingReplaced(t *testing.T) {
	setRemapGrace(t, waitLimit)
	h := newHost(t, Config{})
	g := h.attach(frontend.Options{})
	d, status := newDIMM(t, 0), g.alloc(1)
	chain := []wire.Descriptor{g.out(g.header(wire.TypeRead, 0)), d.Describe(d.page, wire.Writable), g.in(status)}
	g.plug(d.Memory)
	g.unplug(d.Memory)
	g.offer(status, chain...)
	h.settle()
	g.expectNothing()
	g.plug(d.Memory)
	g.expect(0)
}

func TestRegionThatDoesNotComeBackIsGivenUp(t *testing.T) {
	setRemapGrace(t, time.Millisecond)
	h := newHost(t, Config{})
	g, d := h.attach(frontend.Options{}), newDIMM(t, 0)
	g.plug(d.Memory)
	g.unplug(d.Memory)
	g.offer(d.page, d.Describe(d.page, wire.Writable))
	h.expectHangUp(g.Conn(), "not in shared memory")
}

func TestRingsOwnMemoryIsRemappedUnderLoad(t *testing.T) {
	setRemapGrace(t, waitLimit)
	h := newHost(t, Config{})
	g := h.attach(frontend.Options{})
	run, err := g.Start(frontend.Load{Op: blk.Write, Depth: 16, Random: true})
	must(t, err)
	for range 50 {
		g.unplug(g.Memory())
		g.plug(g.Memory())
		g.tell(wire.SetMemTable, memTable(g.Memory().Region()), g.Memory().File())
		eventually(t, "more requests", func() bool {
			w := run.Window()
			if w.Errors > 0 {
				t.Fatalf("%d requests failed", w.Errors)
			}
			return w.Requests > 0
		})
	}
	must(t, run.Stop())
	eventually(t, "old mappings to go", func() bool { return timesMapped(t, g.Memory()) == 2 })
}

func memTable(regions ...wire.Region) []byte {
	return append(wire.Encode(wire.MemTable{Count: uint32(len(regions))}), wire.Encode(regions)...)
}

func TestUnsharedMemoryIsNamed(t *testing.T) {
	startRingAt := func(c *frontend.Conn, at wire.UserAddress) {
		must(t, c.Tell(wire.SetVringEnable, state(0, 1)))
		must(t, c.Tell(wire.SetVringNum, state(0, 8)))
		must(t, c.Tell(wire.SetVringAddr, wire.Encode(wire.VringAddr{Descriptors: at, Available: at + 512, Used: at + 1024})))
		must(t, c.Tell(wire.SetVringKick, wire.Encode(wire.VringFile(0)), newEventfd(t, 0)))
	}
	d := newDIMM(t, 0)
	private, err := unix.Mmap(d.File(), 0, int(pageSize), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE)
	must(t, err)
	defer func() { must(t, unix.Munmap(private)) }()
	region := wire.Region{Size: uint64(pageSize), User: wire.UserAddress(uintptr(unsafe.Pointer(&private[0])))}

	for name, mistake := range map[string]func(*frontend.Conn){
		"anonymous memory, which QEMU leaves out": func(c *frontend.Conn) { startRingAt(c, region.User) },
		"a region without a file":                 func(c *frontend.Conn) { must(t, c.Tell(wire.SetMemTable, memTable(region))) },
		"a file mapped privately": func(c *frontend.Conn) {
			must(t, c.Tell(wire.AddMemReg, single(region), d.File()))
			startRingAt(c, region.User)
		},
	} {
		t.Run(name, func(t *testing.T) {
			h := newHost(t, Config{})
			c := h.connect()
			mistake(c)
			h.expectHangUp(c, "share=on")
		})
	}
}

func TestShrunkenMemoryCostsOnlyItsConnection(t *testing.T) {
	shrink := func(g *guest, fd int) { must(g.t, unix.Ftruncate(fd, 0)) }
	cases := map[string]func(h *host, g *guest, d dimm){
		"ring": func(_ *host, g *guest, _ dimm) {
			shrink(g, g.Memory().File())
			g.rescan()
		},
		"header": func(_ *host, g *guest, d dimm) {
			status := g.alloc(1)
			shrink(g, d.File())
			g.offer(status, d.Describe(d.page[:16], 0), g.in(status))
		},
		"status, while at the disk": func(h *host, g *guest, d dimm) {
			h.hold()
			g.offer(d.page, g.out(g.header(wire.TypeFlush, 0)), d.Describe(d.page[:1], wire.Writable))
			h.awaitHeld(0)
			shrink(g, d.File())
			h.release()
		},
		"in-flight area": func(_ *host, g *guest, d dimm) {
			shape := wire.Inflight{Size: uint64(pageSize), Queues: 1, QueueSize: 8}
			g.tell(wire.SetInflightFD, wire.Encode(shape), d.File())
			g.expectWorking()
			shrink(g, d.File())
			g.read(0)
		},
	}
	loop := startLoop(t)
	neighbour := newHostOn(t, loop, Config{}).attach(frontend.Options{})
	for name, spoil := range cases {
		t.Run(name, func(t *testing.T) {
			h := newHostOn(t, loop, Config{})
			g, d := h.attach(frontend.Options{QueueSize: 8}), newDIMM(t, 0)
			g.plug(d.Memory)
			spoil(h, g, d)
			h.expectHangUp(g.Conn(), "shrank")
			h.attach(frontend.Options{}).expectWorking()
		})
		neighbour.expectWorking()
	}
}
