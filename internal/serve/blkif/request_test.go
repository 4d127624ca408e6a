package blkif

import (
	"bytes"
	"fmt"
	"math"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"flubber/blk"
	"flubber/internal/serve/blkif/xendev"
)

var writable = access{discard: true}

func TestDataMovesInBothLayouts(t *testing.T) {
	for _, a := range []abi{abi64, abi32} {
		for _, pages := range []int{1, directSegments, directSegments + 1, maxSegments} {
			t.Run(fmt.Sprint(a.protocol, "/", pages), func(t *testing.T) {
				s := newStepper(t, shape{a, 1, 2}, writable)
				from, to := s.grant(pages), s.grant(pages)
				data := randomize(s.pages(from...), 1)
				for sector := range uint64(6) { // and so past the counters' wrap
					expect(t, "write", s.do(ask{op: opWrite, sector: sector, segments: wholePages(from...), indirect: pages > 11}), statusOK)
					expect(t, "read", s.do(ask{op: opRead, sector: sector, segments: wholePages(to...), indirect: pages > 11}), statusOK)
					expect(t, "the disk has the data", bytes.HasPrefix(s.disk.data[sector*512:], data), true)
					expect(t, "the guest has the data", bytes.Equal(s.pages(to...), data), true)
				}
				expect(t, "discard", s.do(ask{op: opDiscard, sector: 6, sectors: 2}), statusOK)
				want := slices.Concat(data[:512], make([]byte, 1024), data[1536:])
				expect(t, "just two sectors are gone", bytes.HasPrefix(s.disk.data[5*512:], want), true)
				s.expectNothingHeld()
			})
		}
	}
}

func TestPartOfAPageLeavesTheRestAlone(t *testing.T) {
	s := newStepper(t, plain, writable)
	disk, refs := randomize(s.disk.data, 1), s.grant(2)
	want := slices.Clone(randomize(s.pages(refs...), 2))
	copy(want[4096+3*512:], disk[512:][:2*512])
	copy(want[7*512:], disk[3*512:][:512])
	expect(t, "read", s.do(ask{op: opRead, sector: 1, segments: []segment{{refs[1], 3, 4}, {refs[0], 7, 7}}}), statusOK)
	expect(t, "the pages are as they should be", bytes.Equal(s.pages(refs...), want), true)
}

func TestBadRequestFailsAloneAndChangesNothing(t *testing.T) {
	one := wholePages(500)
	for name, c := range map[string]struct {
		ask
		access access
		want   status
	}{
		"no segments":         {ask{op: opWrite}, writable, statusError},
		"12 direct segments":  {ask{op: opWrite, segments: one, patch: func(b []byte) { b[1] = 12 }}, writable, statusError},
		"257 indirect ones":   {ask{op: opWrite, segments: slices.Repeat(one, 257), indirect: true}, writable, statusError},
		"an indirect flush":   {ask{op: opFlush, segments: one, indirect: true}, writable, statusError},
		"an ungranted list":   {ask{op: opWrite, segments: one, indirect: true, patch: func(b []byte) { b[31] = 1 }}, writable, statusError},
		"an ungranted source": {ask{op: opWrite, segments: wholePages(500, domainPages)}, writable, statusError},
		"an ungranted target": {ask{op: opRead, segments: wholePages(domainPages)}, writable, statusError},
		"a backward segment":  {ask{op: opWrite, segments: []segment{{500, 3, 2}}}, writable, statusError},
		"a ninth sector":      {ask{op: opWrite, segments: []segment{{500, 0, 8}}}, writable, statusError},
		"across the end":      {ask{op: opWrite, sector: volumeSectors - 7, segments: one}, writable, statusError},
		"a sector that wraps": {ask{op: opWrite, sector: 1 << 55, segments: one}, writable, statusError},
		"a count that wraps":  {ask{op: opDiscard, sector: 8, sectors: math.MaxUint64 - 3}, writable, statusError},
		"an empty discard":    {ask{op: opDiscard}, writable, statusOK},
		"a secure discard":    {ask{op: opDiscard, sectors: 8, patch: func(b []byte) { b[1] = 1 }}, writable, statusUnsupported},
		"discard is off":      {ask{op: opDiscard, sectors: 8}, access{}, statusUnsupported},
		"an unknown code":     {ask{op: 4}, writable, statusUnsupported},
		"a read-only write":   {ask{op: opWrite, segments: one}, access{readOnly: true}, statusError},
		"a read-only barrier": {ask{op: opBarrier, segments: one}, access{readOnly: true}, statusError},
	} {
		t.Run(name, func(t *testing.T) {
			s := newStepper(t, plain, c.access)
			before := slices.Clone(randomize(s.disk.data[:64<<10], 1))
			s.rings[0].push(ask{op: opRead, id: 1, segments: wholePages(501)}, c.ask, ask{op: opRead, id: 2, segments: wholePages(502)})
			s.settle()
			replies := s.rings[0].popAll()
			slices.SortFunc(replies, func(a, b reply) int { return int(a.id) - int(b.id) })
			expect(t, "responses", [3]reply(replies), [3]reply{{0, c.op, c.want}, {1, opRead, statusOK}, {2, opRead, statusOK}})
			expect(t, "the disk is unchanged", bytes.HasPrefix(s.disk.data, before), true)
			s.expectNothingHeld()
		})
	}
}

func TestDiskErrorReachesTheGuestWithoutStaleData(t *testing.T) {
	s := newStepper(t, plain, writable)
	before := slices.Clone(randomize(s.pages(500), 1))
	s.rings[0].push(ask{op: opRead, segments: wholePages(500)}, ask{op: opFlush, id: 1, segments: wholePages(501)})
	s.poll()
	s.disk.end(0, unix.EIO)
	s.disk.end(0, unix.EIO)
	s.poll()
	expect(t, "responses", [2]reply(s.rings[0].popAll()), [2]reply{{0, opRead, statusError}, {1, opFlush, statusError}})
	expect(t, "the page is unchanged", bytes.Equal(s.pages(500), before), true)
}

func TestBarrierStandsBetweenItsNeighbours(t *testing.T) {
	s := newStepper(t, plain, writable)
	page := wholePages(500)
	s.rings[0].push(ask{op: opWrite, segments: page}, ask{op: opBarrier, sector: 8, segments: page}, ask{op: opWrite, sector: 16, segments: page})
	for _, want := range []string{"write 0 false", "flush 0 false", "write 4096 true", "write 8192 false"} {
		s.poll()
		expect(t, "requests at the disk", len(s.disk.pending), 1)
		r := s.disk.pending[0]
		expect(t, "the operation, offset and FUA", fmt.Sprintf("%v %d %t", r.Op, r.Offset, r.FUA), want)
		s.disk.finishAll()
	}
	s.poll()
	expect(t, "responses", len(s.rings[0].popAll()), 3)
}

func TestTakenRequestsAndTheirDataAreBoundedAndNoRingStarves(t *testing.T) {
	for pages, bound := range map[int]int{1: maxActive, maxSegments: 32} {
		s := newStepper(t, shape{abi64, 5, 1 << maxRingOrder}, writable)
		read := ask{op: opRead, segments: slices.Repeat(wholePages(500), pages), indirect: true}
		for i, r := range s.rings {
			read.sector = uint64(i)
			r.push(slices.Repeat([]ask{read}, min(bound, r.room()))...)
		}
		s.poll()
		expect(t, "requests taken", len(s.disk.pending), bound)
		served := map[blk.Bytes]bool{}
		for _, r := range s.disk.pending {
			served[r.Offset] = true
		}
		expect(t, "rings served", len(served), len(s.rings))
		s.settle()
		for _, r := range s.rings {
			expect(t, "responses", len(r.popAll()), min(bound, int(r.size)))
		}
	}
}

func TestRequestsAllocateNothing(t *testing.T) {
	s := newStepper(t, plain, writable)
	page := wholePages(500)
	asks := []ask{{op: opRead, segments: page}, {op: opWrite, segments: page, indirect: true}, {op: opFlush}, {op: opDiscard, sectors: 1}}
	expect(t, "allocations", testing.AllocsPerRun(100, func() {
		s.rings[0].push(asks...)
		s.settle()
		for range asks {
			s.rings[0].pop()
		}
	}), 0)
}

// FuzzRing gives the back end a ring and a page of segments that are wholly the
// fuzzer's, and lets it change both, and kill the daemon, while requests are in flight.
func FuzzRing(f *testing.F) {
	for i, a := range []abi{abi64, abi32} {
		r := newFrontRing(newDomain(f), a, 1)
		page := wholePages(5)
		r.push(ask{op: opRead, segments: page}, ask{op: opWrite, segments: page, indirect: true}, ask{op: opBarrier, segments: page},
			ask{op: opDiscard, sectors: 9}, ask{op: opFlush}, ask{op: opWrite, sector: volumeSectors - 8, segments: page})
		const poll, finish, kill, closeDisk = "\x00\x00\x00", "\x01\x01\x00", "\x02\x00\x00", "\x04\x00\x00"
		const overfill, forgeResponses = "\x03\x00\x40", "\x03\x08\x00"
		for n, script := range []string{"", poll + finish + poll + kill, poll + overfill + closeDisk, poll + forgeResponses + kill, poll + closeDisk} {
			f.Add(uint8(i+2*n), r.memory, r.domain.pages(r.list)[:16], []byte(script))
		}
	}
	f.Fuzz(func(t *testing.T, mode uint8, ring, list, script []byte) {
		a := access{readOnly: mode&2 != 0, discard: mode&2 == 0}
		s := newStepper(t, shape{[]abi{abi64, abi32}[mode&1], 1, 1}, a)
		r := s.rings[0]
		copy(r.memory, ring)
		copy(s.pages(r.list), list)
		restart := func() {
			s.die()
			s.connect(openLedger)
		}
		restart()
		for step := range slices.Chunk(script[:min(len(script)/3, 200)*3], 3) {
			switch action := step[0] % 5; {
			case action == 0 && !s.closed:
				s.c.Poll(true)
			case action == 1 && len(s.disk.pending) > 0:
				s.disk.finish(int(step[1]) % len(s.disk.pending))
			case action == 2:
				restart()
			case action == 3:
				r.memory[(int(step[0]/5)<<8|int(step[1]))%xendev.PageSize] = step[2]
			case action == 4:
				s.c.stop(closing)
			}
			if s.c.active > int(r.size) {
				t.Fatalf("%d requests were taken from a ring of %d", s.c.active, r.size)
			}
			if a.readOnly && slices.ContainsFunc(s.disk.pending, func(r *blk.Request) bool { return r.Op != blk.Read && r.Op != blk.Flush }) {
				t.Fatal("a read-only disk was changed")
			}
		}
		// A guest may aim reads at its own ring and so feed it for ever.
		for i := 0; i < 100 && !s.closed; i++ {
			s.c.Poll(false)
			s.disk.finishAll()
		}
		s.c.stop(abandoned)
		s.settle()
		expect(t, "the connection has stopped", s.closed, true)
		s.expectNothingHeld()
	})
}
