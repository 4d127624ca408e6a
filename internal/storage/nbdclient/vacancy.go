package nbdclient

import (
	"fmt"
	"slices"

	"flubber/blk"
)

var errDisowned = fmt.Errorf("its client left while the NBD server was away: %w", blk.ErrCanceled)

// occupy says whether the volume has a client. If not, all writes so far are disowned.
// It returns how many answered ones it dropped, and whether the ledger has changed.
func (q *callQueue) occupy(inUse bool) (lost int, noted bool) {
	q.mu.Lock()
	before := q.dropped
	if !inUse {
		if !q.vacant {
			q.ledger.setUntold(false)
			noted = q.lost != nil
		}
		q.disowned = q.tickets
		q.landmarks.reset()
	}
	q.vacant = !inUse
	var dropped []*call
	if q.broken {
		dropped = q.dropDisowned()
	}
	lost = q.dropped - before
	q.mu.Unlock()
	q.signal()
	for _, k := range dropped {
		k.finish(errDisowned)
	}
	return lost, noted || lost > 0
}

// dropDisowned keeps from the next connection the writes that nobody waits for.
func (q *callQueue) dropDisowned() (dropped []*call) {
	q.queue = slices.DeleteFunc(q.queue, func(k *call) bool {
		if !k.Command.Modifies() || k.ticket > q.disowned {
			return false
		}
		if k.replay {
			q.dropped++
		}
		q.ledger.mark(k.digest, 0, owed)
		dropped = append(dropped, k)
		return true
	})
	return dropped
}

func (q *callQueue) forgive() {
	q.repaid(nil)
	q.mu.Lock()
	defer q.mu.Unlock()
	q.lost = nil
	q.landmarks.reset()
	q.ledger.setUntold(false)
	q.report.Clear(flushFailed)
}

// debts returns the writes that an earlier daemon left in the ledger, and reports
// whether the server may have unflushed writes that the journal lacks.
func (q *callQueue) debts() (inherited []digest, unflushed bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.ledger.mu.Lock()
	defer q.ledger.mu.Unlock()
	for _, d := range q.inherited {
		inherited = append(inherited, *d)
	}
	return inherited, len(inherited) > 0 || q.dropped > 0
}

// repaid ends the debts.
func (q *callQueue) repaid(lost error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if lost != nil && len(q.inherited)+q.dropped > 0 { // unless they were forgiven meanwhile
		q.lose(lost)
	}
	for _, d := range q.inherited {
		q.ledger.mark(d, 0, owed)
	}
	q.dropped, q.inherited = 0, nil
}
