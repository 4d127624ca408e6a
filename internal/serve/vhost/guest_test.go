package vhost

import (
	"context"
	"slices"
	"testing"

	"flubber/blk"
	"flubber/internal/serve/vhost/frontend"
	"flubber/internal/serve/vhost/wire"
)

// guest is a front end whose mistakes fail the test.
type guest struct {
	*frontend.Disk
	*frontend.Queue
	t testing.TB
}

func (h *host) attach(options frontend.Options) *guest {
	h.t.Helper()
	d, err := frontend.Dial(h.t.Context(), h.path, options)
	must(h.t, err)
	h.t.Cleanup(d.Close)
	return &guest{d, d.Queue(0), h.t}
}

// on returns the guest as it uses another queue.
func (g *guest) on(queue int) *guest { return &guest{g.Disk, g.Disk.Queue(queue), g.t} }

func (g *guest) alloc(n blk.Bytes) []byte {
	g.t.Helper()
	buffer, err := g.Alloc(n)
	must(g.t, err)
	return buffer
}

// place copies data into guest memory.
func (g *guest) place(data []byte) []byte { return append(g.alloc(blk.Bytes(len(data)))[:0], data...) }

func (g *guest) header(kind wire.RequestType, sector uint64) []byte {
	header := wire.NewRequestHeader(kind, sector)
	return g.place(header[:])
}

func (g *guest) out(buffer []byte) wire.Descriptor { return g.Memory().Describe(buffer, 0) }

func (g *guest) in(buffer []byte) wire.Descriptor { return g.Memory().Describe(buffer, wire.Writable) }

func (g *guest) indirect(descriptors ...wire.Descriptor) wire.Descriptor {
	table := g.alloc(blk.Bytes(len(descriptors) * wire.DescriptorSize))
	return g.Memory().Describe(frontend.Link(table, descriptors), wire.Indirect)
}

// offer sends a chain and does not wait.
func (g *guest) offer(status []byte, descriptors ...wire.Descriptor) {
	g.t.Helper()
	status[0] = 0xff
	must(g.t, g.AddChain(0, &status[0], descriptors...))
	g.Kick()
}

// run sends the descriptors and a status byte as an indirect chain, and waits.
func (g *guest) run(descriptors ...wire.Descriptor) frontend.Completion {
	g.t.Helper()
	status := g.alloc(1)
	g.offer(status, g.indirect(append(descriptors, g.in(status))...))
	return g.await(1)[0]
}

// read starts a read at each offset, which is also its tag.
func (g *guest) read(offsets ...blk.Bytes) {
	g.t.Helper()
	data := g.alloc(blk.Sector)
	for _, offset := range offsets {
		must(g.t, g.Add(frontend.Request{Op: blk.Read, Offset: offset, Data: data, Tag: frontend.Tag(offset)}))
	}
	g.Kick()
}

func (g *guest) await(n int) (all []frontend.Completion) {
	g.t.Helper()
	ctx, cancel := context.WithTimeout(g.t.Context(), waitLimit)
	defer cancel()
	for len(all) < n {
		done, err := g.Wait(ctx)
		must(g.t, err)
		all = append(all, done...)
	}
	return all
}

// expect wants exactly the reads at these offsets to succeed next, in any order.
func (g *guest) expect(offsets ...blk.Bytes) {
	g.t.Helper()
	var got []blk.Bytes
	for _, c := range g.await(len(offsets)) {
		if c.Status != wire.StatusOK {
			g.t.Fatalf("the read at %d ended with status %d", c.Tag, c.Status)
		}
		got = append(got, blk.Bytes(c.Tag))
	}
	slices.Sort(got)
	if !slices.Equal(got, slices.Sorted(slices.Values(offsets))) {
		g.t.Fatalf("completed %v, want %v", got, offsets)
	}
}

func (g *guest) expectNothing() {
	g.t.Helper()
	if done, err := g.Reap(); len(done) > 0 || err != nil {
		g.t.Fatalf("completed %v, %v; want nothing", done, err)
	}
}

func (g *guest) expectWorking() {
	g.t.Helper()
	g.read(block)
	g.expect(block)
}

func (g *guest) tell(code wire.Code, payload []byte, files ...int) {
	g.t.Helper()
	must(g.t, g.Conn().Tell(code, payload, files...))
}

// rescan has the server look at ring 0 again, without a touch of guest memory
// from this side. The server may hang up before it acknowledges that.
func (g *guest) rescan() { _ = g.Conn().Tell(wire.SetVringBase, state(0, 0)) }

func state(index, value uint32) []byte {
	return wire.Encode(wire.VringState{Index: index, Value: value})
}

// blocks returns the offsets of the first n blocks.
func blocks(n int) (offsets []blk.Bytes) {
	for i := range blk.Bytes(n) {
		offsets = append(offsets, i*block)
	}
	return offsets
}
