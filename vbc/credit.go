package vbc

import (
	"slices"
	"time"

	"flubber/bdedf"
	"flubber/blk"
)

// credit is the default policy. A credit is disk time. Each VM earns it at the
// share that its claims were granted; time that nobody is owed is lent by weight.
type credit struct {
	unmetered
	level    *Level
	accounts perVM[account]

	restraint
	ordering

	seek      time.Duration
	stretch   float64
	loanTurn  time.Duration // how far a VM's loans may run ahead of the others'
	loanClock blk.Time      // the rank of the VM last chosen for a loan
	claims    []claim       // reused by each tick
}

// account is a VM's credit.
type account struct {
	slo     *blk.SLO // that the guard has learned for
	guard   guard
	guarded bool // it is in restraint.guarded
	loans   borrowing

	balance  float64 // nanoseconds of disk time; negative is debt
	updated  blk.Time
	spending bool     // it may go on into debt, to make a turn worth its seek
	batched  blk.Time // when its last batch was let go
	ranOut   blk.Time // when a request last had to wait for credit
	rank     blk.Time // its loans so far, over its weight

	// The plan, made at each tick.
	share       blk.Share
	quantum     float64 // the debt that ends a turn
	bank        float64 // the most that it can save
	peak        blk.Share
	delay       time.Duration // how long a request may take
	period      time.Duration // that, stretched: the time between its turns
	gathering   time.Duration // how long a paced stream is held, so that one seek serves many requests
	trim        float64       // its claim for B, over what its mean cost says; steered by feedback
	urgency     float64       // delay as a part of L, steered by feedback
	short       bool          // it was granted less than it needs
	modest      bool          // it sends by its own clock, and less than it could claim
	perWeight   float64       // the mean weight of the active VMs over its own
	typicalCost time.Duration
}

// lastResort ranks a VM behind all others for loans.
const lastResort = blk.Never - 1

func newCredit(l *Level) *credit {
	return &credit{level: l, stretch: 1, restraint: newRestraint(), ordering: ordering{neededAt: always, sleeperAt: always}}
}

func (a *account) accrue(now blk.Time) {
	a.balance = min(a.bank, a.balance+float64(now.Sub(a.updated))*float64(a.share))
	a.updated = now
}

// lag returns how far behind its rate a closed loop is: by the credit that it has not spent.
func (a *account) lag() time.Duration { return time.Duration(a.balance / float64(a.share)) }

func (p *credit) changed(now blk.Time, v *vm) {
	a := p.accounts.at(v.id)
	if a.slo == nil || *a.slo != v.slo {
		a.guard = newGuard()
	}
	*a = account{
		slo: new(v.slo), guard: a.guard, guarded: a.guarded, loans: borrowing{heldAt: always, inFlight: a.loans.inFlight},
		updated: now, ranOut: always, rank: a.rank, trim: margin, urgency: usualUrgency, delay: v.latency(), period: v.latency(), peak: 1, perWeight: 1,
	}
}

func (p *credit) removed(_ blk.Time, id blk.VMID) {
	p.accounts[id] = account{}
	p.guarded = slices.DeleteFunc(p.guarded, func(v *vm) bool { return v.id == id })
	if p.binding == id {
		p.binding = blk.NoVM
	}
}

// queued keeps idle time from being saved up as a right to loans.
func (p *credit) queued(_ blk.Time, v *vm) {
	a := &p.accounts[v.id]
	a.rank = max(a.rank, p.loanClock.Add(-max(p.loanTurn, p.weighted(v, time.Duration(v.slo.Burst)*a.typicalCost))))
}

func (p *credit) weighted(v *vm, cost time.Duration) time.Duration {
	return time.Duration(float64(cost) * p.accounts[v.id].perWeight)
}

func (p *credit) due(now blk.Time, v *vm) blk.Time {
	a := &p.accounts[v.id]
	if a.share == 0 {
		return blk.Never
	}
	a.accrue(now)
	r := v.queue.First()
	follows := r != nil && r.Address == v.end
	overdraft := a.quantum
	if follows && r.Arrived <= a.batched {
		// The rest of a batch costs little now, and a seek if it is left.
		overdraft += float64(p.seek)
	}
	if a.spending = a.balance >= 0 || a.spending && a.balance > -overdraft; a.spending {
		if follows && r.Arrived > a.batched && a.gathering > 0 {
			return r.Arrived.Add(a.gathering)
		}
		return always
	}
	a.ranOut = now
	return now.Add(time.Duration(min(-a.balance/float64(a.share), float64(time.Hour))) + 1)
}

func (p *credit) rank(v *vm) blk.Time {
	if p.accounts[v.id].spending && p.accounts[v.id].gathering > 0 {
		return lastResort
	}
	if p.accounts[v.id].loans.exempt {
		p.exempted.Set(v.id, p.accounts[v.id].rank)
	}
	return p.accounts[v.id].rank
}

func (p *credit) standing(now blk.Time, v *vm) bdedf.Standing {
	if a := &p.accounts[v.id]; p.due(now, v) <= now {
		if !a.short && a.lag() > a.period/2 {
			return bdedf.Late
		}
		return bdedf.Behind
	}
	_, others := p.level.loans.FirstBut(v.id)
	switch lead := p.accounts[v.id].rank.Sub(others); {
	case others >= lastResort:
		return bdedf.Level
	case v.slo.Background || lead > p.loanTurn:
		return bdedf.Spent
	case lead > 0:
		return bdedf.Level
	default:
		return bdedf.Behind
	}
}

func (p *credit) release(now blk.Time, v *vm, r *blk.Request) {
	r.Deadline = p.deadline(now, v, r)
	if r.Arrived > p.accounts[v.id].batched {
		p.accounts[v.id].batched = now
	}
	if !r.Due && !v.slo.Background {
		_, lowest := p.level.loans.First()
		p.loanClock = max(p.loanClock, min(lowest, p.accounts[v.id].rank))
	}
	if !r.Due {
		p.lent(now, v, r)
	}
	p.correct(v, r.Due, r.Estimate)
}

// deadline returns when level two should have served r.
func (p *credit) deadline(now blk.Time, v *vm, r *blk.Request) blk.Time {
	if r.Urgent && r.Op == blk.Flush {
		return r.Deadline
	}
	a := &p.accounts[v.id]
	deadline := r.Arrived.Add(max(a.delay, a.gathering+a.delay/2))
	soonest := now
	if a.short || !r.Due || a.ranOut >= r.Arrived {
		// Having queued more than it is owed does not make a VM urgent.
		soonest = now.Add(a.delay / 2)
	}
	if r.Due && a.share > 0 && v.usage.loop.Closed() {
		deadline = min(r.Arrived.Add(a.period*5/4), now.Add(a.period-a.lag()))
		if !a.short {
			soonest = now
		}
	}
	// Nor does sending much at once: its requests fall due one after another.
	return max(deadline, soonest, now.Add(time.Duration(float64(v.released)/float64(a.peak))))
}

func (p *credit) correct(v *vm, due bool, extra time.Duration) {
	if due {
		p.accounts[v.id].balance -= float64(extra)
	} else {
		p.accounts[v.id].rank = p.accounts[v.id].rank.Add(p.weighted(v, extra))
	}
}

func (p *credit) explain(now blk.Time, v *vm, report *Report) {
	a := &p.accounts[v.id]
	report.OutOfReach = a.guard.outOfReach() || report.OutOfReach && (p.seek > 0 || p.absurd(now, v))
	report.Short, report.Guarded = a.short, a.loans.exempt && now.Sub(p.heldAt) < time.Second
	if now.Sub(a.loans.heldAt) < time.Second && p.binding != v.id {
		report.PacedFor = p.binding
	}
}
