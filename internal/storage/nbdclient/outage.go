package nbdclient

import (
	"maps"
	"slices"
	"time"

	"flubber/internal/nbd"
)

// rewind prepares for a new connection. The server may have restarted and lost
// its cache, so the journal goes first, then the calls that had no answer.
func (q *callQueue) rewind() {
	q.mu.Lock()
	defer q.mu.Unlock()
	if !q.awaiting {
		q.lastHeard = time.Now()
	}
	q.queue = slices.Concat(q.journal.replays(), q.unanswered(), q.queue)
	q.replaying = 0
	// The client's own flush is made anew, since it must be able to pass the queue.
	q.queue = slices.DeleteFunc(q.queue, func(k *call) bool { return k.Command == nbd.CmdFlush && k.done == nil })
	q.trimming = false
	q.away.Store(true)
	q.expectLink()
}

// fail says that the link did not end by the client's wish, so the next may lead to another image.
func (q *callQueue) fail() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.broken = true
}

func (q *callQueue) unanswered() (calls []*call) {
	for _, cookie := range slices.Sorted(maps.Keys(q.sent)) {
		calls = append(calls, q.sent[cookie])
	}
	clear(q.sent)
	q.writing = nil
	return calls
}

func (q *callQueue) expectLink() {
	select {
	case <-q.up:
		q.up = make(chan struct{})
	default:
	}
}

// connected returns a channel that is closed once a link is in use.
func (q *callQueue) connected() <-chan struct{} {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.up
}

// renew ends the connection once it is quiet. The channel is closed when the next is up.
func (q *callQueue) renew() <-chan struct{} {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.renewing = true
	q.expectLink()
	q.signal()
	return q.up
}

// resume says that a new connection is up, and reports whether that ends an outage.
func (q *callQueue) resume() (wasBroken bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	wasBroken, q.renewing, q.broken = q.broken, false, false
	q.away.Store(false)
	close(q.up)
	return wasBroken
}

func (q *callQueue) heard() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.lastHeard = time.Now()
}

// silence returns how long the server has been away, or has had calls and answered none.
func (q *callQueue) silence() time.Duration {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.sent) == 0 && !q.away.Load() {
		return 0
	}
	return time.Since(q.lastHeard)
}

// waited is silence if any work waits for the server, and else zero.
func (q *callQueue) waited() time.Duration {
	q.mu.Lock()
	idle := len(q.sent)+len(q.queue) == 0
	q.mu.Unlock()
	if idle {
		return 0
	}
	return q.silence()
}

func (q *callQueue) quiet() bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	return len(q.sent) == 0
}

// dirty reports whether a flush has anything to do or to tell.
func (q *callQueue) dirty() bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.leftDirty || q.unflushed()
}

func (q *callQueue) unflushed() bool {
	return q.flags.Has(nbd.FlagFlush) && (q.lost != nil || q.journal.size > 0 || q.inReplay() || len(q.inherited) > 0)
}

func (q *callQueue) close() {
	q.mu.Lock()
	q.closed, q.leftDirty = true, q.unflushed()
	left := append(q.unanswered(), q.queue...)
	q.queue, q.journal = nil, journal{}
	q.away.Store(false) // commands fail at once from now on, so none need wait
	if q.aging != nil {
		q.aging.Stop()
	}
	q.mu.Unlock()
	for _, k := range left {
		k.finish(errClosed)
	}
}
