package blkif

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"testing"
)

// dieWithin leaves the ring and its records as a kill after any line of take, respond or publish would.
func dieWithin(random *rand.Rand, r *ring, taken []*record) {
	switch waiting, _ := r.waiting(); random.IntN(4) {
	case 0:
		if waiting > 0 {
			r.peek()
		}
	case 1:
		if len(taken) > 0 {
			taken[0].answer(r.produced)
		}
	case 2:
		r.shared.responses.Store(uint32(r.produced))
		for _, done := range r.answered[:random.IntN(len(r.answered)+1)] {
			done.release()
		}
	}
}

func TestEachRequestIsAnsweredOnceWhereverTheDaemonDies(t *testing.T) {
	front := newFrontRing(newDomain(t), abi64, 1)
	records, random := make([]record, front.size), rand.New(rand.NewPCG(1, 2))
	r := newRing(layout64.share(front.memory), 0, records)
	var taken []*record
	var sent, last uint64
	unanswered := map[uint64]bool{}
	const steps = 100_000
	for step := 0; step < steps || len(unanswered) > 0; step++ {
		waiting, err := r.waiting()
		must(t, err)
		switch action := random.IntN(20); {
		case step > 2*steps:
			t.Fatalf("requests %v are lost", unanswered)
		case action < 4 && front.room() > 0 && step < steps:
			sent++
			unanswered[sent] = true
			front.push(ask{op: opFlush, id: sent})
		case action < 11 && waiting > 0:
			next := r.peek()
			r.take(next)
			id := layout64.decode(&next.slot).id
			expect(t, "the request is due, and in order", unanswered[id] && id > last, true)
			taken, last = append(taken, next), id
		case action < 16 && len(taken) > 0:
			i := random.IntN(len(taken))
			r.respond(taken[i], layout64.decode(&taken[i].slot).id, opFlush, statusOK)
			taken = slices.Delete(taken, i, i+1)
		case action < 19:
			r.publish()
		default:
			dieWithin(random, r, taken)
			r, taken, last = newRing(r.shared, 0, records), nil, 0
		}
		for _, got := range front.popAll() {
			expect(t, "the response is the first to its request", unanswered[got.id], true)
			delete(unanswered, got.id)
		}
	}
}

// The answered write's slot is the one that a daemon with no ledger would take again.
func TestAnsweredWriteIsNotRepeatedAfterAKill(t *testing.T) {
	s := newStepper(t, shape{abi32, 2, 1}, writable)
	r, first, second := s.rings[1], randomize(s.pages(500), 1), randomize(s.pages(501), 2)
	r.push(ask{op: opWrite, id: 1, segments: wholePages(500), indirect: true}, ask{op: opWrite, id: 2, sector: 8, segments: wholePages(501)})
	s.poll()
	s.disk.finish(1)
	s.poll()
	expect(t, "responses", [1]reply(r.popAll()), [1]reply{{2, opWrite, statusOK}})
	want := slices.Concat(first, second)
	clear(second) // the page is the guest's again

	s.die()
	s.connect(openLedger)
	s.settle()
	expect(t, "responses", fmt.Sprint(r.popAll()), fmt.Sprint([]reply{{1, opWrite, statusOK}}))
	expect(t, "the disk has both writes", bytes.HasPrefix(s.disk.data, want), true)
}

// A guest outlives an upgrade, so these bytes must stay readable.
func TestLedgerFormat(t *testing.T) {
	s := newStepper(t, plain, writable)
	r := s.rings[0]
	r.push(ask{op: opFlush, id: 7})
	s.poll()

	rings := sha256.Sum256([]byte{8, 0, 0, 0, byte(r.port), 0, 0, 0, byte(r.refs[0]), 0, 0, 0})
	want := make([]byte, 64+32*128)
	copy(want, "flubber blkif ledger 1\n")
	copy(want[32:], rings[:])
	copy(want[64+31*128:], slices.Concat([]byte{1, 0, 0, 0}, le.AppendUint32(nil, r.seen), make([]byte, 8), r.slot(r.seen)))
	got, err := os.ReadFile(s.path)
	must(t, err)
	expect(t, "the file", string(got), string(want))

	other := s.transport()
	other.queues[0].port++
	_, err = openLedger(s.path, other)
	expect(t, "it is refused for other rings", errors.Is(err, errNoLedger), true)
}
