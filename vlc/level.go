package vlc

import (
	"errors"
	"slices"
	"time"

	"flubber/bdedf"
	"flubber/blk"
)

// Upstream is where requests come from and go back to.
type Upstream interface {
	bdedf.Supply
	// Dispatched tells that the first of a request has gone to the device.
	Dispatched(now blk.Time, r *blk.Request)
	// Completed returns a request with its Cost and Err set.
	Completed(now blk.Time, r *blk.Request)
}

// Level turns released requests into the commands at one device.
type Level struct {
	kind     Kind
	upstream Upstream
	order    *bdedf.Order
	limits   limits
	window   window
	arrivals blk.Time // numbers the requests for FIFO
}

// New returns a level with nothing queued. Tune it before use.
func New(kind Kind, upstream Upstream) *Level {
	return &Level{kind: kind, upstream: upstream, order: bdedf.New(upstream)}
}

// Configure changes the policy from the next Tune on. Queued requests stay.
func (l *Level) Configure(kind Kind) { l.kind = kind }

// Arrived notes a request that a VM sent, before level one sees it.
func (l *Level) Arrived(r *blk.Request) { l.order.Arrived(r) }

// Add queues a released request.
func (l *Level) Add(now blk.Time, r *blk.Request) {
	if l.kind == FIFO {
		l.arrivals = max(l.arrivals+1, now)
		r.Deadline = l.arrivals
	}
	l.order.Add(r)
}

// Cancel removes and returns a VM's requests that match and have not begun.
func (l *Level) Cancel(vm blk.VMID, match func(*blk.Request) bool) []*blk.Request {
	canceled := l.order.Matching(vm, func(r *blk.Request) bool { return r.Sent == 0 && !r.Alone && match(r) })
	for _, r := range canceled {
		l.order.Remove(r)
	}
	return canceled
}

// Forget drops what is known of a VM that has no request pending.
func (l *Level) Forget(now blk.Time, vm blk.VMID) { l.order.Forget(now, vm) }

// Next returns a command to start. If there is none, it says when to ask again.
func (l *Level) Next(now blk.Time) (*blk.Command, blk.Time) {
	if !l.window.open(now, &l.limits) && !l.overtakes() {
		return nil, blk.Never
	}
	r, again := l.order.Next(now, l.window.cost)
	if r == nil {
		return nil, again
	}
	c := l.window.take(now)
	l.shape(now, c, r)
	l.window.start(c, &l.limits.model)
	l.order.Started(r.VM, &c.Command, c.estimate)
	return &c.Command, now
}

// overtakes lets work that is owed past a full window, by as much again, where
// some part of the device may be free to serve it at once.
func (l *Level) overtakes() bool {
	return l.limits.parallel && l.window.count < l.limits.depth && l.window.cost/2 < l.limits.cost && l.order.Owed()
}

// Finish ends a command that took gap of the device's time, and completes the
// requests that were waiting only for it.
func (l *Level) Finish(now blk.Time, done *blk.Command, gap time.Duration, err error) {
	c := l.window.finish(done)
	l.order.Finished(now, c.members[0].VM)
	cost := c.estimate
	if l.limits.arm {
		// One arm does one thing at a time, so the gap is this command's.
		// Elsewhere it is shared, and the model that the gaps teach is fairer.
		cost = min(gap, longestCharge)
	}
	if err != nil && len(c.members) > 1 && !errors.Is(err, blk.ErrCanceled) {
		l.retryAlone(c)
	} else {
		l.complete(now, c, cost, err)
	}
	l.window.release(c)
}

// longestCharge keeps a stall of the device from being billed to one VM.
const longestCharge = 500 * time.Millisecond

func (l *Level) complete(now blk.Time, c *command, cost time.Duration, err error) {
	for _, r := range c.members {
		r.Cost += cost / time.Duration(len(c.members))
		r.Pieces--
		r.Reserved = c.Reserved
		if r.Err == nil {
			r.Err = err
		}
		if waitsForPiece(r) {
			l.order.PutBack(r)
		} else if r.Pieces == 0 && r.Sent == r.Length {
			l.upstream.Completed(now, r)
		}
	}
}

// retryAlone finds which of a merged command's requests the fault belongs to.
func (l *Level) retryAlone(c *command) {
	for _, r := range slices.Backward(c.members) {
		r.Sent, r.Pieces, r.Alone = 0, 0, true
		l.order.PutBack(r)
	}
}

// InFlight returns the number of commands at the device.
func (l *Level) InFlight() int { return l.window.count }

// Owner returns the VM of a command that is at the device.
func (l *Level) Owner(c *blk.Command) blk.VMID { return l.window.slots[c.Slot].members[0].VM }

// StartOf returns when a command that is at the device went there.
func (l *Level) StartOf(c *blk.Command) blk.Time { return l.window.slots[c.Slot].started }
