package vhost

import (
	"slices"
	"strings"
	"testing"

	"github.com/rs/zerolog"
	"pgregory.net/rapid"

	"flubber/blk"
	"flubber/internal/serve/vhost/frontend"
	"flubber/internal/serve/vhost/wire"
	"flubber/internal/storage/health"
)

// The daemon dies at any point, also within an exchange, and the next one has
// only the guest's memory. It must take exactly what the guest waits for.
func TestRingAloneSaysWhatIsUnfinished(outer *testing.T) {
	rapid.Check(outer, func(t *rapid.T) {
		b := newBench(outer, nil, fuzzRing, wire.FeatureFlush)
		shared, header := b.ring.shared, wire.NewRequestHeader(wire.TypeFlush, 0)
		copy(b.memory[headersAt:], header[:])
		table := frontend.Link(b.memory[tableAt:], []wire.Descriptor{{Address: headersAt, Length: 16}, {Address: tableAt - 1, Length: 1, Flags: wire.Writable}})
		for head := range uint16(fuzzRing) {
			shared.Descriptors.Set(head, wire.Descriptor{Address: tableAt, Length: uint32(len(table)), Flags: wire.Indirect})
		}
		first := rapid.SampledFrom([]uint16{0, 65530}).Draw(t, "first index")
		shared.Available.Publish(first)
		shared.Used.Publish(first)

		var waiting []uint16
		arrive := func(t *rapid.T) {
			d := newDevice(b.ring.device.volume, func(err error) { t.Fatal(err) })
			d.memory, d.access, b.pending = b.ring.device.memory, fullAccess, nil
			b.ring = &ring{
				device: d, size: fuzzRing, shared: shared, watch: idleWatch{},
				ledger: &ledger{data: make([]byte, ledgerSize(fuzzRing)), size: fuzzRing},
			}
			if err := b.ring.open(origin{base: shared.Used.Index()}); err != nil {
				t.Fatal(err)
			}
		}
		headOf := func(r *blk.Request) uint16 { return r.Source.(*request).head }
		arrive(t)
		t.Repeat(map[string]func(*rapid.T){
			"die": arrive,
			"offer": func(t *rapid.T) {
				if head := rapid.Uint16Range(0, fuzzRing-1).Draw(t, "head"); !slices.Contains(waiting, head) {
					shared.SetHead(shared.Available.Index(), head)
					shared.Available.Publish(shared.Available.Index() + 1)
					waiting = append(waiting, head)
				}
			},
			"complete": func(t *rapid.T) {
				b.pending = rapid.Permutation(b.pending).Draw(t, "order")
				for range rapid.IntRange(0, len(b.pending)).Draw(t, "n") {
					r := b.pending[0]
					b.pending = b.pending[1:]
					waiting = slices.DeleteFunc(waiting, func(head uint16) bool { return head == headOf(r) })
					r.Source.Complete(r, nil)
				}
			},
			"die within an exchange": func(t *rapid.T) {
				if r := b.ring; len(b.pending) > 0 {
					head := headOf(rapid.SampledFrom(b.pending).Draw(t, "request"))
					shared.SetResult(r.nextUsed, wire.Result{Head: uint32(head)})
					shared.SetHead(r.order.places[head], r.order.at(r.nextUsed))
					arrive(t)
				}
			},
			"": func(t *rapid.T) {
				b.ring.Poll(false)
				var taken []uint16
				for _, r := range b.pending {
					taken = append(taken, headOf(r))
				}
				if slices.Sort(taken); !slices.Equal(taken, slices.Sorted(slices.Values(waiting))) {
					t.Fatalf("the ring took %v, and the guest waits for %v", taken, waiting)
				}
			},
		})
	})
}

func TestRingThatCannotBeTrustedStopsItsDiskUntilAReset(t *testing.T) {
	report := health.New(zerolog.Nop())
	h := newHost(t, Config{Health: report})
	g := h.attach(frontend.Options{QueueSize: 8, Reconnect: true})
	_, err := g.Pause()
	must(t, err)

	// Another back end completes the second of three, and dies. The ledger stays behind.
	g.read(0, block, 2*block)
	g.Ring().SetResult(0, wire.Result{Head: uint32(g.Ring().Head(1))})
	g.Ring().Used.Publish(1)
	area := newDIMM(t, 0)
	g.tell(wire.SetInflightFD, wire.Encode(wire.Inflight{Size: uint64(pageSize), Queues: 1, QueueSize: 8}), area.File())
	for range 2 {
		must(t, g.Resume())
		h.settle()
		problems := report.Problems()
		if len(problems) != 1 || !problems[0].Failing || !strings.Contains(problems[0].Message, "no telling") || len(h.history()) > 0 {
			t.Fatalf("the problems are %v, and the disk saw %v", problems, h.history())
		}
		_, err = g.Pause()
		must(t, err)
	}

	must(t, g.Reset(8))
	g.expectWorking()
	if problems := report.Problems(); len(problems) > 0 {
		t.Errorf("after a reset the problems are %v", problems)
	}
}
