package vbc

import (
	"time"

	"flubber/bdedf"
	"flubber/blk"
)

const (
	// drift is how many requests a VM's share tag may run ahead of the others',
	// or behind. Without a bound, one that its floor or cap has long held off
	// its weighted share would pay that back when the disk's speed changes.
	drift = 64
	// floorSlack is how far a VM that stays busy can catch up with its floor. It
	// covers a wait behind all that the others may have at the device.
	floorSlack = 500 * time.Millisecond
	// floorBacklog bounds what an overbooked or stalled disk owes the floors.
	floorBacklog = 250 * time.Millisecond
	// floorAdvance bounds how far service elsewhere puts off a floor here.
	floorAdvance = 10 * time.Second
	// arrayCommands is the least delay on an array, in requests. With less, large
	// ones are split, and the pieces' seeks take most of its time.
	arrayCommands = 6
	// nearby is the distance within which requests make a batch.
	nearby = 4 * blk.MiB
)

// A rank has three bands: a batch that goes on, floors by their tags, shares by theirs.
const (
	batchRank = always + always/2
	floorRank = always
	// shareScale keeps the share tags of the heaviest VMs apart as integers.
	shareScale = 1000
	mostShare  = 1e15
)

// twoPhase is the scheduler under mclock and maxmin. While any VM is
// behind its floor, the earliest floor tag goes next; otherwise the lowest share
// tag does. Nothing is ever due: each choice is made when level two has room.
// A VM has one pair of tags, those of the request at the head of its queue.
type twoPhase struct {
	unmetered
	level *Level
	tags  perVM[tags]

	// frontier is the time up to which all floors are served. It falls behind
	// when they do not fit, and they then share the disk in proportion.
	frontier blk.Time
	// clock and deferredClock are the share tags last chosen, among guests and
	// among background VMs.
	clock, deferredClock float64
	batch                batch
}

type tags struct {
	floor blk.Time // Never without one
	share float64
	owed  bool // floor had passed, when last looked at
}

// batch is a run of one VM's nearby requests.
type batch struct {
	vm   *vm
	owed bool    // it began for the VM's floor
	used float64 // it ends at 1
	end  blk.Address
}

// price is what a policy charges for a request.
type price struct {
	floor time.Duration
	share float64
	batch float64 // the part of a batch that it takes
}

func (t *twoPhase) clockOf(v *vm) *float64 {
	if v.slo.Background {
		return &t.deferredClock
	}
	return &t.clock
}

// enroll gives a VM fresh tags.
func (t *twoPhase) enroll(now blk.Time, v *vm, hasFloor bool) {
	*t.tags.at(v.id) = tags{floor: blk.Never, share: *t.clockOf(v)}
	if hasFloor && !v.slo.Background {
		t.tags[v.id].floor = now
	}
}

// wake keeps a VM that was idle from claiming that time, but for a credit on its share.
func (t *twoPhase) wake(now blk.Time, v *vm, credit float64) {
	t.catchUp(now)
	if own := &t.tags[v.id]; v.usage.pending == 1 {
		own.share = max(own.share, *t.clockOf(v)-credit)
		// One that answers its last completion at once was never idle.
		if loop := &v.usage.loop; !loop.Closed() || now.Sub(loop.LastCompleted()) > v.usage.prompt {
			own.floor = max(own.floor, t.frontier)
		}
	}
}

// catchUp moves the frontier to now if no VM is waiting for its floor.
func (t *twoPhase) catchUp(now blk.Time) {
	if id, _ := t.level.loans.First(); id == blk.NoVM || !t.tags[id].owed {
		t.frontier = now
	}
}

// due has the VM ranked afresh when its floor tag passes.
func (t *twoPhase) due(now blk.Time, v *vm) blk.Time {
	own := &t.tags[v.id]
	if own.owed = own.floor <= now; own.owed {
		return blk.Never
	}
	return own.floor
}

func (t *twoPhase) rank(v *vm) blk.Time {
	switch own := &t.tags[v.id]; {
	case t.continues(v, v.queue.First()):
		return batchRank
	case own.owed:
		return floorRank + own.floor
	default:
		return blk.Time(max(-mostShare, min(own.share, mostShare)) * shareScale)
	}
}

// continues reports whether r, or with nil a request yet to come, can join the batch.
func (t *twoPhase) continues(v *vm, r *blk.Request) bool {
	return t.batch.vm == v && t.batch.used < 1 && (r == nil || r.Op.Transfers() && r.Address.Distance(t.batch.end) <= nearby)
}

func (t *twoPhase) standing(now blk.Time, v *vm) bdedf.Standing {
	t.due(now, v)
	guest, _ := t.level.loans.First()
	_, others := t.level.loansOf(v).FirstBut(v.id)
	if t.rank(v) > others || v.slo.Background && guest != blk.NoVM {
		return bdedf.Spent
	}
	if t.tags[v.id].owed {
		return bdedf.Behind
	}
	return bdedf.Level
}

// charge moves a VM's tags on for a request that goes. burst is the idle credit
// that it may still hold, in requests.
func (t *twoPhase) charge(now blk.Time, v *vm, r *blk.Request, p price, burst int) {
	own, clock := &t.tags[v.id], t.clockOf(v)
	if !t.continues(v, r) {
		t.begin(now, v, r)
	}
	t.batch.used += p.batch
	t.batch.end = r.Address.Add(r.Length)

	// Service beyond the floor leaves its tag alone, which is mClock's rebate.
	if r.Reserved = t.batch.owed && own.floor != blk.Never; r.Reserved {
		own.floor = max(own.floor, t.frontier.Add(-floorSlack)).Add(p.floor)
	}
	own.share = max(own.share, *clock-float64(drift+burst)*p.share)
	if r.Reserved || r.Due {
		t.advance(v, p.share, max(drift, 2/p.batch)*p.share)
	} else {
		own.share += p.share
	}
	if r.Due {
		// It has waited too long already, and level two must not defer it again.
		r.Deadline = min(r.Deadline, now.Add(v.latency()))
	}
}

// begin starts a batch, in the phase that chose r.
func (t *twoPhase) begin(now blk.Time, v *vm, r *blk.Request) {
	own, clock := &t.tags[v.id], t.clockOf(v)
	t.batch = batch{vm: v, owed: own.floor <= now}
	switch {
	case r.Due:
		t.batch.used = 1 // no phase did: its VM is starving, or draining
	case t.batch.owed:
		t.frontier = max(t.frontier, own.floor)
	default:
		t.frontier, *clock = now, max(*clock, own.share)
	}
}

// advance moves a VM's share tag on by step, but not to more than lead past the clock.
func (t *twoPhase) advance(v *vm, step, lead float64) {
	own := &t.tags[v.id]
	own.share = max(own.share, min(own.share+step, *t.clockOf(v)+lead))
}

// postpone moves a VM's floor tag on by seconds' worth of service elsewhere.
func (t *twoPhase) postpone(now blk.Time, v *vm, seconds float64) {
	if own := &t.tags[v.id]; own.floor < now.Add(floorAdvance) {
		room := now.Add(floorAdvance).Sub(own.floor)
		own.floor = own.floor.Add(time.Duration(max(0, min(seconds*float64(time.Second), float64(room)))))
	}
}

// delay returns the longest that v's requests may take if it is to reach its
// floor. Tags order only what waits here, and a VM whose few requests are all at the
// device has none waiting: by Little's law its rate is then its depth over their latency.
func (t *twoPhase) delay(v *vm) time.Duration {
	cost, size := v.usage.typical(&t.level.disk.Model)
	floor := float64(v.usage.owedHere(&v.slo, size))
	if t.tags[v.id].floor == blk.Never || floor == 0 || !v.usage.loop.Closed() {
		return noTarget
	}
	least := t.level.serviceTime(v)
	if t.level.disk.Model.Position() > 0 {
		least = max(least, arrayCommands*cost)
	}
	return max(least, time.Duration(min(v.usage.depth()/floor, noTarget.Seconds())*float64(time.Second)))
}

// tick shifts all tags alike, so that the clocks stay near zero and the frontier near now.
func (t *twoPhase) tick(now blk.Time, _ time.Duration, pace *Pace) {
	// An arm is held for such a VM instead, which leaves turns their length.
	if t.level.disk.seek() == 0 {
		for _, v := range t.level.active {
			pace.Tolerance = min(pace.Tolerance, t.delay(v))
		}
	}
	t.catchUp(now)
	forgiven := max(0, now.Sub(t.frontier)-floorBacklog)
	for _, v := range t.level.vms {
		if v == nil {
			continue
		}
		own := &t.tags[v.id]
		own.share = max(-mostShare, own.share-*t.clockOf(v))
		if own.floor != blk.Never {
			own.floor = own.floor.Add(forgiven)
		}
	}
	t.frontier, t.clock, t.deferredClock = t.frontier.Add(forgiven), 0, 0
}
