package trace

import (
	"flubber/blk"
	"flubber/blktrace"
)

const (
	// maxPieces bounds what a Matcher holds. Only a trace that lacks completions
	// comes near it, and the Matcher then starts afresh.
	maxPieces = 1 << 17
	// deviceQueue is more requests than a device holds. Once so many have begun
	// in a kernel's trace, those that were at the device before it are over.
	deviceQueue = 1024
)

// Seen says how much of a request's way a trace shows.
type Seen uint8

// Only a request that is seen whole has a latency.
const (
	Whole     Seen = iota
	EndOnly        // it was sent before the trace began, or where events are missing; Queued is the latest that can have been
	StartOnly      // it is from a log of what was sent, and counts as over at once
)

// Passage is one request's way through the disk.
type Passage struct {
	PID         blktrace.PID
	Op          blk.Op
	FUA, Failed bool
	Seen        Seen
	Address     blk.Address
	Length      blk.Bytes

	Queued, Dispatched, Completed blk.Time

	pieces int // not yet complete
}

// Matcher follows the requests of one device from queueing to completion.
//
// The kernel merges and splits requests on the way, and dispatches and
// completes them in the name of whichever process is running. So they are
// followed by address, in pieces.
type Matcher struct {
	// Exact says that the trace is Flubber's: all events of a request have its
	// own PID, address and length.
	Exact bool
	// Log says that the trace has nothing but queue events.
	Log bool
	// Began and Ended are told of each request, and must not keep it. Either may be nil.
	Began, Ended func(*Passage)

	waiting, running pieceIndex
	// repeated holds dispatches of what was at the device already. As a rule the
	// driver had refused the request, in a trace that lacks requeue events. Only
	// a completion too many shows that it was a second request.
	repeated pieceIndex

	since    blk.Time // of the first record, or the first after missing ones
	started  bool     // since is set
	sawQueue bool
	begun    int
}

// Add takes the next record. It returns the process whose request that is, as
// far as can be told, and whether the record dispatches it once again.
func (m *Matcher) Add(r *blktrace.Record) (owner blktrace.PID, again bool) {
	if !m.started {
		m.since, m.started = r.At, true
	}
	if r.Length == 0 && r.Op != blk.Flush {
		return r.PID, false // the kernel ends a flush sequence with an empty write
	}
	if m.waiting.size+m.running.size >= maxPieces {
		m.Forget()
	}
	if m.repeated.size >= maxPieces {
		m.repeated = pieceIndex{}
	}
	switch r.Kind {
	case blktrace.Queued:
		m.queue(r)
	case blktrace.Split:
		m.split(r)
	case blktrace.Dispatched:
		return m.dispatch(r)
	case blktrace.Requeued:
		m.take(&m.running, r, m.waiting.put)
	case blktrace.Completed:
		m.complete(r)
	default:
	}
	return r.PID, false
}

// Forget drops the requests that are under way. Call it where events are missing.
func (m *Matcher) Forget() {
	m.waiting, m.running, m.repeated, m.started = pieceIndex{}, pieceIndex{}, pieceIndex{}, false
}

func (m *Matcher) placeOf(r *blktrace.Record) place {
	p := place{address: r.Address, op: uint32(r.Op)}
	if m.Exact {
		p.pid = r.PID
	}
	return p
}

func (m *Matcher) queue(r *blktrace.Record) {
	m.sawQueue = true
	if m.Log {
		m.end(m.begin(m.newRequest(r, StartOnly)).of, r.At)
		return
	}
	// Older kernels queue the rest of a split request a second time.
	if !m.Exact {
		if rest := m.waiting.first(m.placeOf(r)); rest != nil && rest.rest && rest.length == r.Length {
			rest.rest = false
			return
		}
	}
	m.waiting.put(m.begin(m.newRequest(r, Whole)))
}

func (m *Matcher) newRequest(r *blktrace.Record, seen Seen) *piece {
	whole := &struct {
		Passage
		piece
	}{}
	whole.Passage = Passage{
		PID: r.PID, Op: r.Op, FUA: r.FUA, Seen: seen, Address: r.Address, Length: r.Length,
		Queued: r.At, Dispatched: blk.Never, pieces: 1,
	}
	whole.piece = piece{of: &whole.Passage, place: m.placeOf(r), length: r.Length}
	if seen == EndOnly && m.Exact {
		whole.Queued = m.since
	} else if seen == EndOnly {
		whole.PID = UnknownPID // the kernel completes in the name of whoever is running
	}
	return &whole.piece
}

func (m *Matcher) begin(p *piece) *piece {
	if p.of.Seen == Whole {
		m.begun++
	}
	if m.Began != nil {
		m.Began(p.of)
	}
	return p
}

func (m *Matcher) split(r *blktrace.Record) {
	p := m.waiting.take(m.placeOf(r), 0)
	if p == nil {
		return
	}
	if p.length > r.Length {
		rest := p.cut(r.Length)
		rest.rest = true
		m.waiting.put(rest)
	}
	m.waiting.put(p)
}

func (m *Matcher) dispatch(r *blktrace.Record) (owner blktrace.PID, again bool) {
	owner = r.PID
	run := func(p *piece) {
		owner, again, p.of.Dispatched = p.of.PID, p.dispatched, min(p.of.Dispatched, r.At)
		p.dispatched = true
		m.running.put(p)
	}
	switch {
	case m.take(&m.waiting, r, run):
	case m.Exact:
		run(m.begin(m.newRequest(r, EndOnly)))
	case r.Op == blk.Flush && m.sawQueue: // the kernel's own, for a write that asked for one
	case m.running.covers(m.placeOf(r), r.Length):
		m.repeated.putFirst(m.newRequest(r, Whole))
		again = true
	default: // a kernel's trace may have been recorded without queue events
		run(m.begin(m.newRequest(r, Whole)))
	}
	return owner, again
}

func (m *Matcher) complete(r *blktrace.Record) {
	finish := func(p *piece) {
		request := p.of
		request.Failed = request.Failed || r.Failed
		if request.pieces--; request.pieces == 0 {
			m.end(request, r.At)
		}
	}
	if m.take(&m.running, r, finish) || m.take(&m.waiting, r, finish) {
		return
	}
	if second := m.repeated.take(m.placeOf(r), r.Length); second != nil {
		finish(m.begin(second))
	} else if m.Exact || r.Op != blk.Flush && m.begun < deviceQueue {
		finish(m.begin(m.newRequest(r, EndOnly)))
	}
}

func (m *Matcher) end(p *Passage, now blk.Time) {
	p.Completed = max(now, p.Queued)
	// Without a dispatch, it was either canceled or sent to a device that has
	// no queue, such as one of the device mapper.
	if p.Dispatched == blk.Never && !p.Failed {
		p.Dispatched = p.Queued
	}
	p.Dispatched = min(max(p.Dispatched, p.Queued), p.Completed)
	if m.Ended != nil {
		m.Ended(p)
	}
}

// take moves the pieces that r covers out of an index to f, and reports whether
// there were any. One flush of the kernel's serves all that wait for one.
func (m *Matcher) take(from *pieceIndex, r *blktrace.Record, f func(*piece)) (found bool) {
	at, left := m.placeOf(r), r.Length
	for {
		p := from.take(at, left)
		if p == nil {
			return found
		}
		if p.length > left && !m.Exact {
			from.put(p.cut(left))
		}
		at.address, left, found = at.address.Add(p.length), left-p.length, true
		f(p)
		if m.Exact || left == 0 && r.Op != blk.Flush {
			return true
		}
	}
}
