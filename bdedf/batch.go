package bdedf

import (
	"time"

	"flubber/blk"
)

// Mode chooses how much of BD-EDF is used.
type Mode uint8

// The modes.
const (
	Default Mode = iota // turns have a least length, and a wait must be likely to pay
	Paper               // Algorithm 2 as printed
	Plain               // EDF with no batch and no wait
)

const (
	// longestOverdue is how long past its deadline a request may be passed over for
	// its own VM's stream.
	longestOverdue = 250 * time.Millisecond
	// longestWait bounds the wait of Eq. 6, which a lax L would make endless.
	longestWait = time.Second
	// backgroundTimeout is how long deferred work may go unserved by Default.
	backgroundTimeout = time.Second
)

// Standing is a VM's right to more of the disk just now.
type Standing uint8

// The standings, weakest first.
const (
	Spent  Standing = iota // it has had its part
	Level                  // it may finish a turn
	Behind                 // it is owed more than any VM that waits for a loan
	Late                   // it has fallen so far behind that its next request will be due at once
)

// Supply is level one, as BD-EDF sees it.
type Supply interface {
	// Lend asks for requests that nobody is owed, to be added before it returns:
	// from one VM, or with NoVM from whichever deserves it most.
	Lend(now blk.Time, vm blk.VMID) bool
	Standing(now blk.Time, vm blk.VMID) Standing
	// Waited tells of a wait for vm: its start, or its end after the disk stood idle.
	Waited(now blk.Time, vm blk.VMID, kind blk.EventKind, idle time.Duration)
}

// Order decides which request goes to the device next.
type Order struct {
	queues
	mode   Mode
	supply Supply

	seek      time.Duration // zero on a disk that does not seek
	leastTurn time.Duration

	head           blk.Address
	turn           turn
	backgroundSeen blk.Time
}

// turn is a run of one VM's requests.
type turn struct {
	vm        blk.VMID
	length    time.Duration
	onLoan    bool // it began when nobody was owed anything
	deferred  bool // it is background work
	waiting   bool
	idleSince blk.Time
}

// New returns empty queues.
func New(supply Supply) *Order { return &Order{supply: supply, turn: turn{vm: blk.NoVM}} }

// Tune sets the mode, what a seek costs (the M of Eq. 5), and a turn's least length.
func (o *Order) Tune(mode Mode, seek, leastTurn time.Duration) {
	o.mode, o.seek, o.leastTurn = mode, seek, leastTurn
	o.sorting = mode == Paper || mode == Default && seek > 0
}

// Arrived notes a request that a VM sent, whether or not it may go yet.
func (o *Order) Arrived(r *blk.Request) {
	if o.sorting {
		o.vm(r.VM).arrived(r, o.prompt())
	}
}

// prompt is the longest wait that is worth a seek saved.
func (o *Order) prompt() time.Duration { return o.seek / 2 }

// Started notes that a command of a VM's went to the device.
func (o *Order) Started(vm blk.VMID, c *blk.Command, cost time.Duration) {
	o.vm(vm).atDevice++
	o.turn.length += cost
	if c.Op != blk.Flush {
		o.head = c.Address.Add(c.Length)
	}
}

// Finished notes that one came back.
func (o *Order) Finished(now blk.Time, vm blk.VMID) {
	v := &o.vms[vm]
	v.atDevice--
	v.loop.Completed(now)
}

// Next returns the request to send, and leaves it queued. If there is none, it
// says when to ask again. busy is the work that the device already has.
func (o *Order) Next(now blk.Time, busy time.Duration) (*blk.Request, blk.Time) {
	if o.turn.vm != blk.NoVM && o.sorting {
		r, until := o.batch(now, busy)
		if r != nil {
			o.endWait(now, blk.WaitPaid)
			return r, now
		}
		if until > now {
			o.beginWait(now, busy)
			return nil, until
		}
	}
	o.endWait(now, blk.WaitFailed)
	return o.beginTurn(now), blk.Never
}

func (o *Order) beginTurn(now blk.Time) *blk.Request {
	r, onLoan := o.earliest(), false
	deferred := o.background.First()
	if deferred != nil && o.mode == Default && now.Sub(max(o.backgroundSeen, deferred.Arrived)) > backgroundTimeout {
		r = nil
	} else if r == nil && o.supply.Lend(now, blk.NoVM) {
		r, onLoan = o.earliest(), true
	}
	if r == nil && deferred != nil {
		r, o.backgroundSeen = deferred, now
	}
	if r != nil && (r.VM != o.turn.vm || o.turn.length >= o.leastTurn) {
		o.turn = turn{vm: r.VM, onLoan: onLoan, deferred: r == deferred}
	}
	return r
}

// batch returns the next request of the present turn, or else how long to wait for one.
func (o *Order) batch(now blk.Time, busy time.Duration) (*blk.Request, blk.Time) {
	if o.mode == Paper {
		return o.batchAsPrinted(now)
	}
	id := o.turn.vm
	v := o.vm(id)
	latest := o.latestSwitch(id, busy)
	young := o.turn.length < o.leastTurn
	if now >= latest && !young {
		return nil, now
	}
	if r := o.nextOf(now, v); r != nil {
		return r, now
	}
	if r := o.background.First(); r != nil && r.VM == id && young {
		return r, now
	}
	if (now < latest || o.turn.onLoan) && o.supply.Lend(now, id) {
		return o.nextOf(now, v), now
	}
	if !o.worthWaiting(now, id, v) {
		return nil, now
	}
	until := blk.Never // a completion comes first
	if v.atDevice == 0 {
		until = v.loop.LastCompleted().Add(o.prompt())
	}
	if !young {
		until = min(until, latest)
	}
	return nil, until
}

// latestSwitch returns the last moment at which the disk can leave a VM and
// still serve the others in time.
func (o *Order) latestSwitch(id blk.VMID, busy time.Duration) blk.Time {
	_, deadline := o.deadlines.FirstBut(id)
	if deadline == blk.Never {
		return blk.Never
	}
	return deadline.Add(-busy - max(o.seek, (o.cost-o.vms[id].cost)*3/4))
}

// nextOf picks among one VM's requests: by address, unless its oldest cannot wait.
func (o *Order) nextOf(now blk.Time, v *vm) *blk.Request {
	oldest := v.queue.First()
	if oldest == nil || oldest.Op == blk.Flush {
		return oldest
	}
	late := now.Sub(oldest.Deadline)
	next := o.successor(o.head)
	if next != nil && next.VM == oldest.VM && (late < -v.cost || unsent(next) == o.head && late < longestOverdue) {
		return next
	}
	return oldest
}

// worthWaiting reports whether to hold the disk for a VM with nothing queued.
// A stream is worth a seek saved. Any other closed loop only keeps its place
// ahead of loans, unless it is late, so that a disk that reorders can have other VMs' requests too.
func (o *Order) worthWaiting(now blk.Time, id blk.VMID, v *vm) bool {
	if !v.loop.Closed() {
		return false
	}
	standing := o.supply.Standing(now, id)
	if v.streams() {
		return standing >= Level
	}
	return standing == Late || standing == Behind && o.earliest() == nil
}

// batchAsPrinted is Algorithm 2, with the wait of Eq. 6.
func (o *Order) batchAsPrinted(now blk.Time) (*blk.Request, blk.Time) {
	first := o.earliest()
	if first == nil || o.turn.deferred {
		return nil, now
	}
	until := first.Deadline.Add(-o.seek)
	if until <= now {
		return nil, now
	}
	next := o.successor(o.head)
	if next != nil && next.Deadline != blk.Never && (next.VM == o.turn.vm || unsent(next) == o.head) {
		o.turn.vm = next.VM
		return next, now
	}
	if own := o.vm(o.turn.vm).queue.First(); own != nil {
		return own, now
	}
	if o.supply.Standing(now, o.turn.vm) == Spent {
		return nil, now
	}
	return nil, min(until, first.Arrived.Add(longestWait))
}

// beginWait counts a wait from when it idles the disk.
func (o *Order) beginWait(now blk.Time, busy time.Duration) {
	if !o.turn.waiting && busy == 0 {
		o.turn.waiting, o.turn.idleSince = true, now
		o.supply.Waited(now, o.turn.vm, blk.WaitBegan, 0)
	}
}

func (o *Order) endWait(now blk.Time, outcome blk.EventKind) {
	if o.turn.waiting {
		idle := now.Sub(o.turn.idleSince)
		o.turn.waiting = false
		o.turn.length += idle
		o.supply.Waited(now, o.turn.vm, outcome, idle)
	}
}

// Forget drops what is known of a VM that has nothing queued or at the device.
func (o *Order) Forget(now blk.Time, id blk.VMID) {
	if o.turn.vm == id {
		o.endWait(now, blk.WaitFailed)
		o.turn = turn{vm: blk.NoVM}
	}
	*o.vm(id) = vm{}
}
