package vbc

import (
	"slices"
	"time"

	"flubber/bdedf"
	"flubber/blk"
)

// Config chooses and sets up the policy.
type Config struct {
	Kind            Kind
	BackgroundShare blk.Share
	Beta            int // of CreditPaper; zero is the paper's 32
}

// Disk is what level one is told of the disk.
type Disk struct {
	Model   blk.CostModel
	Latency time.Duration // of a small command with no other ahead of it
	// Parallel says that it serves several commands at once, whatever Model has of seeks.
	Parallel bool
	// WriteCache says that it completes writes early, and does their work later.
	WriteCache bool
}

// seek returns what a change of VM costs a disk with one arm, and zero for any other.
func (d *Disk) seek() time.Duration {
	if d.Parallel {
		return 0
	}
	return d.Model.Position()
}

// Level holds each VM's requests until its policy and its caps let them go.
type Level struct {
	config Config
	policy policy
	disk   Disk
	pace   Pace

	vms    []*vm // by ID
	active []*vm // those that have had a request pending of late

	due         blk.Agenda // VMs with a queue, by when to look at them again
	loans       blk.Agenda // those whose caps allow a request, by rank
	deferred    blk.Agenda // likewise, for background VMs
	outstanding int        // requests released and not complete
	last        blk.VMID   // whose request completed last, and so where the head is
	ticked      blk.Time
}

// New returns a level with no VMs.
func New(config Config) *Level {
	l := &Level{config: config}
	l.policy = l.newPolicy()
	return l
}

// Configure changes the policy. Queued requests stay.
func (l *Level) Configure(now blk.Time, config Config) {
	if config == l.config {
		return
	}
	l.config = config
	l.policy = l.newPolicy()
	for _, v := range l.vms {
		if v != nil {
			l.SetSLO(now, v.id, v.slo)
		}
	}
}

// Add adds a VM under an ID that is not in use.
func (l *Level) Add(now blk.Time, id blk.VMID, slo blk.SLO) {
	for int(id) >= len(l.vms) {
		l.vms = append(l.vms, nil)
	}
	l.vms[id] = &vm{id: id}
	l.vms[id].queue.heldAt = always
	l.SetSLO(now, id, slo)
}

// SetSLO changes a VM's SLO.
func (l *Level) SetSLO(now blk.Time, id blk.VMID, slo blk.SLO) {
	v := l.vms[id]
	l.loansOf(v).Set(id, blk.Never)
	v.slo = slo
	v.queue.SetCaps(now, &slo)
	l.policy.changed(now, v)
	l.place(now, v)
}

// Remove forgets a VM that has no request pending.
func (l *Level) Remove(now blk.Time, id blk.VMID) {
	l.active = slices.DeleteFunc(l.active, func(v *vm) bool { return v.id == id })
	l.vms[id] = nil
	l.policy.removed(now, id)
}

// Enqueue adds a request to its VM's queue. It reports whether the VM was
// idle, which calls for a Tick.
func (l *Level) Enqueue(now blk.Time, r *blk.Request) (woke bool) {
	v := l.vms[r.VM]
	if woke = !v.active; woke {
		v.active = true
		v.wakings++
		v.usage.begin(now)
		l.active = append(l.active, v)
	}
	v.usage.arrive(now, r)
	first := v.queue.First()
	v.queue.Push(now, r)
	if v.queue.First() == r {
		v.served = now
		l.policy.queued(now, v)
	}
	if v.queue.First() != first || v.queue.capped {
		l.place(now, v)
	}
	return woke
}

// Elsewhere counts service that other disks gave a VM against its floor and caps.
func (l *Level) Elsewhere(now blk.Time, id blk.VMID, work blk.Service) {
	v := l.vms[id]
	v.queue.total.backdate(now, work)
	v.usage.elsewhere += float64(work.Requests)
	l.policy.elsewhere(now, v, work)
	l.place(now, v)
}

// ElsewhereOf counts the reads, or the writes, of such service against the caps on them.
func (l *Level) ElsewhereOf(now blk.Time, id blk.VMID, op blk.Op, work blk.Service) {
	v := l.vms[id]
	if c := &v.queue.each[directionOf(op)]; c.any() {
		c.backdate(now, work)
		l.place(now, v)
	}
}

func (l *Level) loansOf(v *vm) *blk.Agenda {
	if v.slo.Background {
		return &l.deferred
	}
	return &l.loans
}

// place puts a VM on the agendas as it now stands.
func (l *Level) place(now blk.Time, v *vm) {
	due, rank := blk.Never, blk.Never
	if v.queue.Update(now); v.queue.Ready(now) {
		if due = l.dueOf(now, v); due > now {
			rank = l.policy.rank(v)
		}
	} else if v.queue.First() != nil {
		due = v.queue.allowedAt
	}
	l.due.Set(v.id, due)
	l.loansOf(v).Set(v.id, rank)
}

// starvation is how long a VM's queue may stand before a request goes
// regardless. It leaves level two time to serve that within two seconds.
const starvation = 1200 * time.Millisecond

func (l *Level) dueOf(now blk.Time, v *vm) blk.Time {
	if v.queue.draining > 0 {
		return always
	}
	return min(l.policy.due(now, v), v.served.Add(starvation))
}

// Release returns a request that is due. If there is none, it says when to ask again.
func (l *Level) Release(now blk.Time) (*blk.Request, blk.Time) {
	for {
		id, at := l.due.First()
		if at > now {
			if loan := l.policy.nextLoan(); loan > now {
				at = min(at, loan)
			}
			return nil, at
		}
		v := l.vms[id]
		if v.queue.Ready(now) && l.dueOf(now, v) <= now {
			return l.take(now, v, true), now
		}
		l.place(now, v)
	}
}

// Lend returns a request that is not due, for a disk that would otherwise
// idle: from one VM if it has not had its part, or with NoVM from any.
func (l *Level) Lend(now blk.Time, id blk.VMID) *blk.Request {
	if id != blk.NoVM {
		v := l.vms[id]
		if !v.queue.Ready(now) || l.policy.rank(v) == blk.Never || l.policy.standing(now, v) == bdedf.Spent || !l.policy.mayBorrow(now, v) {
			return nil
		}
		return l.take(now, v, false)
	}
	if id, _ = l.loans.First(); id == blk.NoVM {
		id, _ = l.deferred.First()
	}
	if id != blk.NoVM && !l.policy.mayBorrow(now, l.vms[id]) {
		id = l.policy.borrower(now)
	}
	if id != blk.NoVM {
		return l.take(now, l.vms[id], false)
	}
	if !l.policy.idle(now) {
		return nil
	}
	r, _ := l.Release(now)
	return r
}

// Follows reports whether a VM's next request starts where its last released one ends.
func (l *Level) Follows(id blk.VMID) bool {
	v := l.vms[id]
	r := v.queue.First()
	return r != nil && r.Address == v.end && r.Op.Transfers()
}

func (l *Level) take(now blk.Time, v *vm, due bool) *blk.Request {
	r := v.queue.Pop(now)
	r.Due, r.Reserved = due, due
	r.Estimate = l.disk.Model.Of(r.Op, r.Length, r.Address == v.end && (v.released > 0 || l.last == v.id))
	r.Deadline = v.deadline(r)
	if r.Op != blk.Flush {
		v.end = r.Address.Add(r.Length)
	}
	l.policy.release(now, v, r)
	v.served = now
	v.released += r.Estimate
	l.outstanding++
	l.place(now, v)
	return r
}

// Complete ends a released request, and corrects its charge by its Cost.
func (l *Level) Complete(now blk.Time, r *blk.Request) {
	v := l.vms[r.VM]
	l.last = r.VM
	v.usage.complete(now, r)
	l.settle(now, v, r, true)
}

// Withdraw ends a released request that never went to the device.
func (l *Level) Withdraw(now blk.Time, r *blk.Request) {
	v := l.vms[r.VM]
	v.usage.leave(now)
	l.settle(now, v, r, false)
}

func (l *Level) settle(now blk.Time, v *vm, r *blk.Request, served bool) {
	v.queue.Done(now, r)
	l.policy.settled(now, v, r, served)
	v.released -= r.Estimate
	l.outstanding--
	if r.Cost != r.Estimate {
		l.policy.correct(v, r.Due, r.Cost-r.Estimate)
		l.place(now, v)
	}
}

// Charge bills a VM for disk time beyond its requests' own, such as a wait for it.
func (l *Level) Charge(now blk.Time, id blk.VMID, cost time.Duration) {
	v := l.vms[id]
	v.usage.cost += float64(cost)
	l.policy.correct(v, l.policy.due(now, v) <= now, cost)
	l.place(now, v)
}

// Standing returns a VM's right to be waited for.
func (l *Level) Standing(now blk.Time, id blk.VMID) bdedf.Standing {
	v := l.vms[id]
	if !v.queue.Open(now) || !l.policy.anticipates(v) {
		return bdedf.Spent
	}
	return l.policy.standing(now, v)
}

// Cancel removes and returns a VM's unreleased requests that match.
func (l *Level) Cancel(now blk.Time, id blk.VMID, match func(*blk.Request) bool) []*blk.Request {
	v := l.vms[id]
	canceled := v.queue.Cancel(now, match)
	for range canceled {
		v.usage.leave(now)
	}
	l.place(now, v)
	return canceled
}

// Drain lifts a VM's caps, or with false undoes one such call. What it does
// meanwhile becomes debt.
func (l *Level) Drain(now blk.Time, id blk.VMID, on bool) {
	v := l.vms[id]
	v.queue.Drain(now, on)
	l.place(now, v)
}
