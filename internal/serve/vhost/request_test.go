package vhost

import (
	"bytes"
	"context"
	"errors"
	"reflect"
	"slices"
	"testing"

	"golang.org/x/sys/unix"
	"pgregory.net/rapid"

	"flubber/blk"
	"flubber/internal/serve/vhost/frontend"
	"flubber/internal/serve/vhost/wire"
)

func TestEveryOperationReachesTheDisk(t *testing.T) {
	for name, without := range map[string]wire.Features{"write-back": 0, "write-through": wire.FeatureFlush} {
		t.Run(name, func(t *testing.T) {
			h := newHost(t, Config{})
			g := h.attach(frontend.Options{Without: without})
			written, got := noise(block, 1), make([]byte, block)
			_, errWrite := g.WriteAt(written, int64(blk.Sector))
			_, errRead := g.ReadAt(got, int64(blk.Sector))
			must(t, errors.Join(errWrite, errRead, g.Flush(), g.Discard(block, 2*block), g.WriteZeroes(0, volumeSize)))
			must(t, g.Add(frontend.Request{Op: blk.WriteZeroes, Length: block, KeepAllocated: true}))
			g.Kick()
			g.expect(0)

			fua := without != 0
			want := []blk.IO{
				{Op: blk.Write, Offset: blk.Sector, Length: block, FUA: fua},
				{Op: blk.Read, Offset: blk.Sector, Length: block},
				{Op: blk.Flush},
				{Op: blk.Discard, Offset: block, Length: 2 * block, FUA: fua},
				{Op: blk.WriteZeroes, Length: volumeSize, FUA: fua},
				{Op: blk.WriteZeroes, Length: block, FUA: fua, KeepAllocated: true},
			}
			if seen := h.history(); !reflect.DeepEqual(seen, want) || !bytes.Equal(got, written) {
				t.Errorf("the disk saw\n%+v, want\n%+v", seen, want)
			}
		})
	}
}

func TestDiskErrorReachesTheGuest(t *testing.T) {
	h := newHost(t, Config{})
	g := h.attach(frontend.Options{})
	h.locked(func() { h.failure = unix.ENOSPC })
	if err := g.Flush(); !errors.Is(err, frontend.ErrIO) {
		t.Errorf("got %v", err)
	}
	h.locked(func() { h.failure = nil })
	g.expectWorking()
}

// cut describes buffer in pieces that end at random places, some of them empty.
func cut(t *rapid.T, buffer []byte, describe func([]byte) wire.Descriptor) (pieces []wire.Descriptor) {
	ends := rapid.SliceOfN(rapid.IntRange(0, len(buffer)), 0, 5).Draw(t, "cuts")
	slices.Sort(ends)
	start := 0
	for _, end := range append(ends, len(buffer)) {
		pieces, start = append(pieces, describe(buffer[start:end])), end
	}
	return pieces
}

func TestHeaderDataAndStatusMayLieAnywhere(t *testing.T) {
	const size = 2 * blk.Sector
	g := newHost(t, Config{}).attach(frontend.Options{Memory: blk.GiB})
	rapid.Check(t, func(t *rapid.T) {
		// Some descriptors go in the ring's own table, and the rest in an indirect one.
		send := func(readable, writable []byte) frontend.Completion {
			chain := append(cut(t, readable, g.out), cut(t, writable, g.in)...)
			if direct := rapid.IntRange(0, len(chain)).Draw(t, "direct"); direct < len(chain) {
				chain = append(chain[:direct:direct], g.indirect(chain[direct:]...))
			}
			g.offer(writable[len(writable)-1:], chain...)
			return g.await(1)[0]
		}
		odd := rapid.IntRange(0, 7).Draw(t, "misalignment")
		data, header := noise(size, rapid.Byte().Draw(t, "seed")), wire.NewRequestHeader(wire.TypeWrite, 3)
		wrote := send(g.place(slices.Concat(make([]byte, odd), header[:], data))[odd:], g.alloc(1))
		got := g.alloc(blk.Bytes(odd) + size + 1)[odd:]
		read := send(g.header(wire.TypeRead, 3), got)
		if wrote != (frontend.Completion{Written: 1}) || read != (frontend.Completion{Written: size + 1}) || !bytes.Equal(got[:size], data) {
			t.Fatalf("write %+v, read %+v, data equal: %v", wrote, read, bytes.Equal(got[:size], data))
		}
	})
}

func TestWindowsSegmentsAreServedBeyondSegMax(t *testing.T) {
	h := newHost(t, Config{})
	g := h.attach(frontend.Options{})
	if config, err := g.Conn().Config(); config.SegMax != 126 || err != nil {
		t.Errorf("seg_max is %d, %v", config.SegMax, err)
	}
	want := noise(blk.MaxSegments/2*blk.Sector, 1)
	chain := []wire.Descriptor{g.out(g.header(wire.TypeWrite, 0))}
	for sector := range slices.Chunk(want, int(blk.Sector)) {
		at := g.alloc(block)[1:][:blk.Sector]
		copy(at, sector)
		chain = append(chain, g.out(at[:448]), g.out(at[448:]))
	}
	if c := g.run(chain...); c.Status != wire.StatusOK || !bytes.HasPrefix(h.contents(), want) {
		t.Errorf("1024 segments: %+v", c)
	}
	if c := g.run(append(chain, g.out(g.alloc(blk.Sector)))...); c.Status != wire.StatusIOError {
		t.Errorf("1025 segments: %+v", c)
	}
}

func TestNoRequestReachesOutsideTheVolume(t *testing.T) {
	const sectors = uint64(volumeSize / blk.Sector)
	h := newHost(t, Config{})
	g := h.attach(frontend.Options{})
	data := g.alloc(2 * blk.Sector)
	statuses := func(sector uint64) []wire.Status {
		span := wire.NewRange(sector, 2, 0)
		return []wire.Status{
			g.run(g.out(g.header(wire.TypeRead, sector)), g.in(data)).Status,
			g.run(g.out(g.header(wire.TypeWrite, sector)), g.out(data)).Status,
			g.run(g.out(g.header(wire.TypeDiscard, 0)), g.out(g.place(span[:]))).Status,
			g.run(g.out(g.header(wire.TypeWriteZeroes, 0)), g.out(g.place(span[:]))).Status,
		}
	}
	// The large ones wrap to a valid place if they are multiplied by 512 or added to first.
	for _, sector := range []uint64{sectors - 1, sectors, sectors + 1, 1 << 54, 1 << 55, 1 << 63, 1<<64 - 2, 1<<64 - 1} {
		if got := statuses(sector); !slices.Equal(got, slices.Repeat([]wire.Status{wire.StatusIOError}, 4)) {
			t.Errorf("sector %#x: statuses %v", sector, got)
		}
	}
	if seen := h.history(); len(seen) > 0 {
		t.Errorf("the disk saw %+v", seen)
	}
	if got := statuses(sectors - 2); !slices.Equal(got, make([]wire.Status, 4)) {
		t.Errorf("the last two sectors: statuses %v", got)
	}
}

func TestOddRequestsAreAnsweredWithoutTheDisk(t *testing.T) {
	h := newHost(t, Config{Size: 4 * maxTransfer})
	g := h.attach(frontend.Options{})
	header := func(kind wire.RequestType) wire.Descriptor { return g.out(g.header(kind, 0)) }
	span := func(count uint32, flags wire.RangeFlags) wire.Descriptor {
		r := wire.NewRange(0, count, flags)
		return g.out(g.place(r[:]))
	}
	sector, large := g.alloc(blk.Sector), g.in(g.alloc(maxTransfer/32))
	type chain = []wire.Descriptor
	for want, cases := range map[wire.Status]map[string]chain{
		wire.StatusOK: {
			"empty read":    {header(wire.TypeRead)},
			"empty discard": {header(wire.TypeDiscard), span(0, 0)},
		},
		wire.StatusIOError: {
			"no header":              {},
			"short header":           {g.out(sector[:15])},
			"part of a sector":       {header(wire.TypeWrite), g.out(sector[:511])},
			"read into read-only":    {header(wire.TypeRead), g.out(sector)},
			"write from write-only":  {header(wire.TypeWrite), g.in(sector)},
			"discard without range":  {header(wire.TypeDiscard), g.out(sector[:8])},
			"more than the transfer": append(chain{header(wire.TypeRead), g.in(sector)}, slices.Repeat(chain{large}, 32)...),
		},
		wire.StatusUnsupported: {
			"SCSI command":       {header(2)},
			"secure erase":       {header(14), span(1, 0)},
			"two ranges":         {header(wire.TypeDiscard), span(1, 0), span(1, 0)},
			"discard with unmap": {header(wire.TypeDiscard), span(1, wire.MayUnmap)},
			"unknown flag":       {header(wire.TypeWriteZeroes), span(1, 2)},
		},
	} {
		for name, descriptors := range cases {
			if got := g.run(descriptors...).Status; got != want {
				t.Errorf("%s: status %d, want %d", name, got, want)
			}
		}
	}
	if seen := h.history(); len(seen) > 0 {
		t.Errorf("the disk saw %+v", seen)
	}
}

func TestReadOnlyVolumeRefusesEveryChange(t *testing.T) {
	h := newHost(t, Config{ReadOnly: true})
	g := h.attach(frontend.Options{})
	_, errWrite := g.WriteAt(noise(block, 1), 0)
	for _, err := range []error{errWrite, g.Discard(0, block), g.WriteZeroes(0, block)} {
		if !errors.Is(err, frontend.ErrIO) {
			t.Errorf("got %v", err)
		}
	}
	if !g.ReadOnly() || len(h.history()) > 0 {
		t.Errorf("read-only is %v, and the disk saw %+v", g.ReadOnly(), h.history())
	}
	g.expectWorking()
}

func TestSerialIsPaddedAndNeverOverruns(t *testing.T) {
	for _, serial := range []string{"db", "twenty-bytes-exactly"} {
		g := newHost(t, Config{Serial: serial}).attach(frontend.Options{})
		for _, room := range []int{8, 20, 32} {
			want := bytes.Repeat([]byte{'#'}, 40)
			got := g.place(want)
			copy(want[:room], append([]byte(serial), make([]byte, maxSerial-len(serial))...))
			if c := g.run(g.out(g.header(wire.TypeSerial, 0)), g.in(got[:room])); c.Status != wire.StatusOK || !bytes.Equal(got, want) {
				t.Errorf("got %q, status %d; want %q", got, c.Status, want)
			}
		}
	}
}

func TestBrokenRingEndsOnlyItsConnection(t *testing.T) {
	flagged := func(d wire.Descriptor, flags wire.DescriptorFlags, next uint16) wire.Descriptor {
		d.Flags, d.Next = d.Flags|flags, next
		return d
	}
	cases := []struct {
		name, reason string
		spoil        func(g *guest, b []byte)
	}{
		{"loop", "loops", func(g *guest, b []byte) { g.offer(b, flagged(g.out(b), wire.HasNext, 0)) }},
		{"loop of nothing", "loops", func(g *guest, b []byte) { g.offer(b, g.indirect(flagged(g.out(b[:0]), wire.HasNext, 0))) }},
		{"too long", "more than 2048", func(g *guest, b []byte) {
			g.offer(b, g.indirect(slices.Repeat([]wire.Descriptor{g.in(b)}, maxChain+1)...))
		}},
		{"next outside", "outside its table", func(g *guest, b []byte) { g.offer(b, flagged(g.out(b), wire.HasNext, 256)) }},
		{"head outside", "outside its table", func(g *guest, b []byte) {
			must(g.t, g.AddChain(0, &b[0], g.in(b)))
			g.Ring().SetHead(0, 256)
			g.Kick()
		}},
		{"index far ahead", "claims 257 requests", func(g *guest, _ []byte) {
			g.Ring().Available.Publish(257)
			g.rescan()
		}},
		{"nested tables", "indirect descriptor", func(g *guest, b []byte) { g.offer(b, g.indirect(g.indirect(g.in(b)))) }},
		{"table with successor", "indirect descriptor", func(g *guest, b []byte) { g.offer(b, g.indirect(g.out(b)), g.in(b)) }},
		{"ragged table", "no whole number", func(g *guest, b []byte) { g.offer(b, flagged(g.out(b[:17]), wire.Indirect, 0)) }},
		{"wrong order", "follows a writable", func(g *guest, b []byte) { g.offer(b, g.in(b), g.out(b)) }},
		{"no status", "no writable byte", func(g *guest, b []byte) { g.offer(b, g.out(b)) }},
		{"buffer nowhere", "share=on", func(g *guest, b []byte) { g.offer(b, wire.Descriptor{Address: 1, Length: 16}, g.in(b)) }},
		{"buffer past the end", "share=on", func(g *guest, b []byte) {
			g.offer(b, wire.Descriptor{Address: g.in(b).Address, Length: 1<<32 - 1, Flags: wire.Writable})
		}},
	}
	loop := startLoop(t)
	neighbour := newHostOn(t, loop, Config{}).attach(frontend.Options{})
	for _, c := range cases {
		t.Run(c.name, func(t *testing.T) {
			h := newHostOn(t, loop, Config{})
			g := h.attach(frontend.Options{})
			c.spoil(g, g.alloc(blk.Sector))
			h.expectHangUp(g.Conn(), c.reason)
			h.attach(frontend.Options{}).expectWorking()
		})
		neighbour.expectWorking()
	}
}

func TestSteadyPathAllocatesNothing(t *testing.T) {
	h, _ := newScheduledHost(t, startLoop(t), blk.SLO{IOPS: 1000, Latency: waitLimit})
	g := h.attach(frontend.Options{})
	data := g.alloc(block)
	const depth = 32
	// AllocsPerRun counts for the whole process and rounds down, so a run is kept
	// short enough that one allocation per request, or per batch, would show.
	batch := func() {
		for i := range blk.Bytes(depth) {
			must(t, g.Add(frontend.Request{Op: blk.Op(i % 2), Offset: i * 7 * block, Data: data}))
		}
		g.Kick()
		for n := 0; n < depth; {
			done, err := g.Wait(context.Background())
			must(t, err)
			n += len(done)
		}
	}
	for range 100 {
		batch()
	}
	if n := testing.AllocsPerRun(200, batch); n != 0 {
		t.Errorf("%v allocations for %d requests", n, depth)
	}
}
