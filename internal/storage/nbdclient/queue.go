package nbdclient

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"flubber/internal/nbd"
	"flubber/internal/storage/extent"
	"flubber/internal/storage/health"
)

// call is one request to the server, within its limits.
type call struct {
	nbd.Header
	data []byte        // a write's must never change, since the journal keeps it
	done func(k *call) // called once, on any goroutine

	err        error
	reserved   bool
	zeroes     extent.List // for a block status
	needsFlush bool        // before it can end

	ticket ticket
	digest *digest     // for one that modifies
	guests bool        // it is part of a command
	shared bool        // it writes a block that another slice may have a part of
	replay bool        // it repeats a write from the journal
	anchor bool        // it reads a landmark
	covers journalMark // for a flush that was sent
}

// ticket numbers the calls in the order that they were made.
type ticket uint64

// outgoing is the writer's copy of a call, which the reader may finish at any time.
type outgoing struct {
	nbd.Header
	payload []byte
}

// callQueue orders a client's calls and outlives its connections. Its lock is
// never held across I/O, so the disk's thread may take it.
type callQueue struct {
	flags   nbd.Flags
	ledger  *ledger
	report  *health.Report
	away    atomic.Bool   // there is no link that calls can use
	changed chan struct{} // tells take to look again

	mu        sync.Mutex
	queue     []*call
	sent      map[uint64]*call // by cookie, which counts up
	writing   []*call          // those of them that modify
	cookie    uint64
	tickets   ticket
	lastHeard time.Time // or when the server was given work, if that is later
	awaiting  bool      // it has had work since, on this link or an earlier one
	replaying int       // replays among sent
	journal   journal
	trimming  bool        // a flush of the client's own is under way
	aging     *time.Timer // starts one when the journal gets old
	lost      error       // why every flush fails from now on
	landmarks landmarks

	vacant    bool      // the volume has no client
	disowned  ticket    // the last one given out before it last had none
	dropped   int       // answered writes that were disowned and not replayed
	inherited []*digest // from an earlier daemon's ledger, until they are audited

	up        chan struct{} // closed when a link is in use
	renewing  bool          // the link ends once it is quiet
	broken    bool          // the last link ended unasked, and no other is in use yet
	closed    bool
	leftDirty bool // it closed with writes unflushed
}

func newCallQueue(info nbd.Info, l *ledger, report *health.Report) *callQueue {
	q := &callQueue{
		flags: info.Flags, ledger: l, report: report, changed: make(chan struct{}, 1), sent: map[uint64]*call{},
		landmarks: landmarks{size: uint64(min(max(landmarkSize, info.Block), info.Payload))},
		inherited: slices.Clone(l.writes), up: make(chan struct{}), lastHeard: time.Now(),
	}
	q.away.Store(len(q.inherited) > 0)
	if l.untold {
		q.lose(fmt.Errorf("that was found before the daemon restarted: %w", syscall.EIO))
	}
	return q
}

func (q *callQueue) signal() {
	select {
	case q.changed <- struct{}{}:
	default:
	}
}

func (q *callQueue) add(k *call) {
	q.mu.Lock()
	closed := q.closed
	if !closed {
		q.push(k)
	}
	q.mu.Unlock()
	if closed {
		k.finish(errClosed)
	}
}

func (q *callQueue) push(k *call) {
	q.tickets++
	k.ticket, q.queue = q.tickets, append(q.queue, k)
	q.signal()
}

func (k *call) finish(err error) {
	if k.err = err; k.done != nil {
		k.done(k)
	}
}

var errRenew = errors.New("a new connection was asked for")

// take waits for calls that may be sent, and appends them to batch.
func (q *callQueue) take(ctx context.Context, batch []outgoing) ([]outgoing, error) {
	for {
		q.mu.Lock()
		for k := q.next(); k != nil; k = q.next() {
			batch = append(batch, q.launch(k))
		}
		renew := q.renewing && len(q.sent) == 0
		q.mu.Unlock()
		switch {
		case len(batch) > 0:
			return batch, nil
		case renew:
			return nil, errRenew
		}
		select {
		case <-q.changed:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

func (q *callQueue) next() *call {
	if q.renewing {
		return nil
	}
	// A flush covers only what the server has answered, so none may pass a replay.
	replaying := q.inReplay()
	if !replaying && !q.trimming && q.flushDue() {
		q.trimming = true
		return &call{Header: nbd.Header{Command: nbd.CmdFlush}}
	}
	if len(q.queue) == 0 || len(q.sent) >= maxInFlight {
		return nil
	}
	k := q.queue[0]
	if k.Command.Modifies() && q.crosses(&k.Header) || !k.replay && (replaying || q.journal.full()) {
		return nil
	}
	q.queue[0], q.queue = nil, q.queue[1:]
	return k
}

func (q *callQueue) inReplay() bool { return q.replaying > 0 || len(q.queue) > 0 && q.queue[0].replay }

func (q *callQueue) flushDue() bool {
	return q.journal.due() || len(q.journal.entries) > 0 && q.journal.entries[0].ticket <= q.disowned
}

// crosses reports whether the server has an unanswered write to the same bytes. It
// could run the two in either order, and then no replay or audit would know which.
func (q *callQueue) crosses(h *nbd.Header) bool {
	return slices.ContainsFunc(q.writing, func(k *call) bool { return k.Overlaps(h) })
}

// unsettled reports whether the bytes may yet change, or be lost.
func (q *callQueue) unsettled(h *nbd.Header) bool {
	return q.lost != nil || q.crosses(h) || q.journal.overlaps(h)
}

func (q *callQueue) launch(k *call) outgoing {
	q.cookie++
	k.Cookie, k.covers = q.cookie, q.journal.mark()
	if !q.awaiting {
		q.lastHeard, q.awaiting = time.Now(), true
	}
	q.sent[k.Cookie] = k
	if k.Command.Modifies() {
		q.writing = append(q.writing, k)
		q.landmarks.erase(spanOf(&k.Header))
		q.ledger.mark(k.digest, flying, 0)
	} else if k.anchor {
		q.survey(k)
	}
	if k.replay {
		q.replaying++
	}
	o := outgoing{Header: k.Header}
	if k.Command == nbd.CmdWrite {
		o.payload = k.data
	}
	if !q.flags.Has(nbd.FlagFUA) {
		o.Flags &^= nbd.CmdFUA
	}
	return o
}

func (q *callQueue) find(cookie uint64) *call {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.sent[cookie]
}

// answered takes the server's reply to a call, which must then be delivered.
func (q *callQueue) answered(k *call, answer nbd.Reply) {
	err := answer.Errno.Err()
	k.reserved = answer.Reserved

	q.mu.Lock()
	delete(q.sent, k.Cookie)
	q.lastHeard, q.awaiting = time.Now(), len(q.sent) > 0
	if i := slices.Index(q.writing, k); i >= 0 {
		q.writing = slices.Delete(q.writing, i, i+1)
	}
	switch {
	case k.anchor:
		q.landmarks.surveyed(k, err)
	case k.Command == nbd.CmdFlush:
		err = q.flushed(k, err)
	case k.replay:
		q.replayed(k, err)
	case k.Command.Modifies():
		k.needsFlush = q.written(k, err)
	}
	k.err = err
	more := len(q.queue) > 0 || q.renewing || q.flushDue()
	q.mu.Unlock()

	if more {
		q.signal()
	}
}

// deliver ends calls that were answered. The ledger's file is written once for them all.
func (q *callQueue) deliver(calls ...*call) {
	q.ledger.sync()
	for _, k := range calls {
		if k.needsFlush {
			q.add(&call{Header: nbd.Header{Command: nbd.CmdFlush}, guests: true, done: func(flush *call) { k.finish(flush.err) }})
		} else {
			k.finish(k.err)
		}
	}
}

// written keeps a write until it is durable, and reports whether its FUA needs
// a flush: because the server has no FUA, or because a replay of the journal
// would for a moment put older data in its place.
func (q *callQueue) written(k *call, err error) (needsFlush bool) {
	fua := k.Flags&nbd.CmdFUA != 0
	switch {
	case err != nil:
		q.ledger.mark(k.digest, doubtful, flying)
		q.journal.doubt(&k.Header)
	case !q.flags.Has(nbd.FlagFlush), fua && q.flags.Has(nbd.FlagFUA) && !q.journal.overlaps(&k.Header):
		q.ledger.mark(k.digest, 0, flying|doubtful)
		if q.landmarks.anchored && !k.shared && q.lost == nil && q.flags.Has(nbd.FlagFUA) {
			q.landmarks.add(&k.Header, k.data)
		}
	default:
		q.record(k)
		return fua
	}
	return false
}

func (q *callQueue) record(k *call) {
	q.ledger.mark(k.digest, owed, flying|doubtful)
	q.journal.add(k)
	q.watchAge()
}

func (q *callQueue) watchAge() {
	if q.aging != nil || q.journal.size == 0 {
		return
	}
	q.aging = time.AfterFunc(journalAge, func() {
		q.mu.Lock()
		defer q.mu.Unlock()
		q.aging, q.journal.old = nil, q.journal.size > 0
		q.signal()
	})
}

func (q *callQueue) replayed(k *call, err error) {
	q.replaying--
	if err == nil {
		q.record(k)
		return
	}
	if k.Command != nbd.CmdTrim {
		q.lose(err)
	}
	q.ledger.mark(k.digest, doubtful, flying|owed)
}

func (q *callQueue) flushed(k *call, err error) error {
	if k.done == nil {
		q.trimming = false
	}
	if err != nil {
		q.lose(err)
	}
	covered := q.journal.before(k.covers)
	for i := range covered {
		q.ledger.mark(covered[i].digest, 0, owed)
	}
	newest := slices.Clone(covered[max(0, len(covered)-landmarksPerFlush):])
	q.journal.forget(k.covers)
	q.watchAge()
	for _, e := range newest {
		q.landmarks.erase(spanOf(&e.Header))
		if q.landmarks.anchored && !e.unsure && !q.unsettled(&e.Header) {
			q.landmarks.add(&e.Header, e.data)
		}
	}
	if k.guests {
		q.ledger.setUntold(false)
	}
	return q.lost
}

func (q *callQueue) lose(err error) {
	if q.lost == nil {
		q.lost = err
		q.landmarks.list = nil
		q.ledger.setUntold(true)
		q.report.Failf(flushFailed, "the NBD server may have lost writes (%v), so every flush fails; "+
			`run "flubberctl volume accept", and check the guest's file system`, err)
	}
}
