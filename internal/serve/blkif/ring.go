package blkif

import (
	"fmt"

	"flubber/internal/serve/blkif/xendev"
)

// ring is one queue, with this end's own count of its requests and responses.
// It keeps the ledger in step, so that the process may die between any two lines.
type ring struct {
	shared sharedRing
	port   xendev.Port

	consumed  index
	produced  index
	published index

	redo     []*record // taken by an earlier daemon
	free     []*record
	answered []*record // from published to produced

	active  int  // requests taken by this daemon that have no response yet
	barrier bool // nothing is taken until those have one
}

// newRing takes up where the records left off.
func newRing(shared sharedRing, port xendev.Port, records []record) *ring {
	published := index(shared.responses.Load())
	redo, free := recoverRecords(records, published)
	return &ring{
		shared: shared, port: port, redo: redo, free: free,
		consumed: published + index(len(redo)), produced: published, published: published,
	}
}

// waiting counts the requests that can be taken. It fails if the guest's counter cannot be true.
func (r *ring) waiting() (int, error) {
	requests := index(r.shared.requests.Load())
	if held := requests - r.published; held > r.shared.size || held < r.consumed-r.published {
		return 0, fmt.Errorf("the guest claims %d requests in a ring of %d, of which %d have been taken",
			int32(held), r.shared.size, r.consumed-r.published)
	}
	return len(r.redo) + int(requests-r.consumed), nil
}

func (r *ring) blocked() bool { return r.barrier && r.active > 0 }

// peek copies out the next request, which must be waiting. Only the copy is ever parsed.
func (r *ring) peek() *record {
	if len(r.redo) > 0 {
		return r.redo[0]
	}
	next := r.free[len(r.free)-1]
	copy(next.slot[:], r.shared.slot(r.consumed))
	return next
}

// take consumes the request that peek returned.
func (r *ring) take(next *record) {
	r.active++
	if len(r.redo) > 0 {
		r.redo = r.redo[1:]
		return
	}
	r.free = r.free[:len(r.free)-1]
	next.take(r.consumed)
	r.consumed++
}

// respond writes a response, which the guest sees after publish.
func (r *ring) respond(taken *record, id uint64, op operation, result status) {
	taken.answer(r.produced)
	r.shared.respond(r.produced, id, op, result)
	r.produced++
	r.active--
	r.answered = append(r.answered, taken)
}

// publish reports whether the guest has asked to be notified of any of the new responses.
func (r *ring) publish() (notify bool) {
	if len(r.answered) == 0 {
		return false
	}
	r.shared.responses.Store(uint32(r.produced))
	for _, done := range r.answered {
		done.release()
	}
	r.free, r.answered = append(r.free, r.answered...), r.answered[:0]
	notify = r.produced-index(r.shared.responseEvent.Load()) < r.produced-r.published
	r.published = r.produced
	return notify
}

// awaitRequest asks to be notified of the next request, and reports false if that has come already.
func (r *ring) awaitRequest() bool {
	r.shared.requestEvent.Store(uint32(r.consumed + 1))
	return len(r.redo) == 0 && index(r.shared.requests.Load()) == r.consumed
}
