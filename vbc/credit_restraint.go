package vbc

import (
	"math"
	"slices"
	"time"

	"flubber/blk"
)

const (
	// exemptWithin is how near to the binding limit a VM's own must be for it to go unpaced.
	exemptWithin = 1.3
	// loanMemory is the time constant of the loans' rate. It is short, to forget the burst that fills a cache.
	loanMemory = 125 * time.Millisecond
	// heldFor is how long after it refused a loan a limit counts as binding.
	heldFor = 100 * time.Millisecond
	// seekingFrom is the part of an arm's time in the guarded VMs' seeks from which loans go whole.
	// One of their requests would then come between most pieces, and each would cost a seek.
	seekingFrom = 0.4
)

// loans is what a guard is told of the other VMs' loans.
type loans struct {
	rate    float64 // load a second
	demand  float64 // the least limit that would hold none of them back
	peak    float64 // the rate before they were restrained
	limit   float64 // in force
	held    bool    // the limit binds
	history *history
	writing bool // a good part of them are writes
	cached  bool // writes of theirs may still be in a cache
}

// floor is the least that a limit can be.
func (l *loans) floor() float64 { return max(leastLimit, leastPart*l.peak) }

// stopped reports whether the loans are held about as far back as they can be.
func (l *loans) stopped() bool { return l.held && l.limit <= 2*l.floor() }

// borrowing is one VM's loans.
type borrowing struct {
	exempt        bool // the limit is there for its sake, so it is not paced
	heldAt        blk.Time
	inFlight      float64
	load          float64 // completed; this and the times below fade
	elapsed, busy time.Duration
}

// rate returns the load a second, while the VM is at work if it works in spells.
func (b *borrowing) rate(v *vm) float64 {
	over := b.elapsed
	if v.usage.loop.Closed() {
		over = max(b.busy, over/4)
	}
	return b.load / max(over, 10*time.Millisecond).Seconds()
}

// restraint paces the loans at the least limit that any guard asks for.
type restraint struct {
	pacer    pacer
	guarded  []*vm      // those with a target that are active, or whose limit is remembered
	binding  blk.VMID   // whose limit is in force, or NoVM
	exempted blk.Agenda // the exempt VMs that want a loan, by rank
	requests float64    // a second, of the guarded VMs that are active
	rate     float64
	peak     float64
	history  history
	lately   [directions]float64 // the load that was lent

	heldAt, wroteAt blk.Time
	wake            blk.Time // when the loan that was last refused can be had
}

func newRestraint() restraint {
	return restraint{pacer: pacer{limit: math.Inf(1)}, binding: blk.NoVM, heldAt: always, wroteAt: always}
}

func (r *restraint) cached(now blk.Time) bool { return now.Sub(r.wroteAt) < longCacheDrain }

func (p *credit) fillsCache(now blk.Time) bool { return p.level.disk.WriteCache && p.cached(now) }

// restrain lets each guard steer, and sets the pacer.
func (p *credit) restrain(now blk.Time, elapsed time.Duration) {
	all := p.measureLoans(now, elapsed)
	limit, span := math.Inf(1), time.Second
	p.binding, p.requests = blk.NoVM, 0
	p.guarded = slices.DeleteFunc(p.guarded, func(v *vm) bool {
		a, others := &p.accounts[v.id], all
		if v.active {
			others.rate = max(0, all.rate-a.loans.rate(v))
		}
		others.demand = max(others.rate, (p.pacer.inFlight-a.loans.inFlight)/max(a.guard.span(), time.Microsecond).Seconds())
		a.guard.observeStall(now, v.released > 0, v.queue.heldAt)
		if a.guard.steer(now, &others); v.active {
			p.requests += a.guard.rate
		}
		a.loans.exempt, a.guarded = false, a.guard.targets[mean] > 0 && (v.active || a.guard.engaged())
		if a.guarded && a.guard.engaged() && (v.active || a.guard.awaited(now)) {
			if span = min(span, a.guard.span()); a.guard.limit() < limit {
				limit, p.binding = a.guard.limit(), v.id
			}
		}
		if !v.active {
			a.guard.stall.since = blk.Never // ticks may stop until it wakes
		}
		return !a.guarded
	})
	p.pacer.set(now, limit, span)
	for _, v := range p.guarded {
		a := &p.accounts[v.id]
		a.loans.exempt = a.guard.engaged() && a.guard.limit() <= exemptWithin*limit
	}
}

func (p *credit) measureLoans(now blk.Time, elapsed time.Duration) loans {
	left := math.Exp(-float64(elapsed) / float64(loanMemory))
	fade := func(d time.Duration) time.Duration { return time.Duration(float64(d) * left) }
	p.rate = 0
	for _, v := range p.level.active {
		b := &p.accounts[v.id].loans
		b.load, b.elapsed, b.busy = b.load*left, fade(b.elapsed+elapsed), fade(b.busy)
		if v.usage.pending > 0 || now.Sub(v.usage.loop.LastCompleted()) < elapsed {
			b.busy += fade(elapsed)
		}
		p.rate += b.rate(v)
	}
	if p.peak *= math.Exp(-float64(elapsed) / float64(remembered)); !p.pacer.on() || p.rate > p.peak {
		p.peak = p.rate
	}
	p.history.mark(now)
	all := loans{
		rate: p.rate, peak: p.peak, limit: p.pacer.limit, writing: 3*p.lately[writes] > p.lately[reads],
		held: now.Sub(p.heldAt) < heldFor, cached: p.cached(now), history: &p.history,
	}
	p.lately[reads] *= left
	p.lately[writes] *= left
	return all
}

func (p *credit) mayBorrow(now blk.Time, v *vm) bool {
	b := &p.accounts[v.id].loans
	if !p.pacer.on() || b.exempt || p.accounts[v.id].modest {
		return true
	}
	at := p.pacer.allowed(loadOf(v.queue.First()))
	if at > now {
		p.heldAt, b.heldAt, p.wake = now, now, at
	}
	return at <= now
}

func (p *credit) borrower(now blk.Time) blk.VMID {
	for {
		id, _ := p.exempted.First()
		if id == blk.NoVM {
			return id
		}
		if v := p.level.vms[id]; v != nil && p.accounts[id].loans.exempt && v.queue.Ready(now) {
			return id
		}
		p.exempted.Set(id, blk.Never)
	}
}

func (p *credit) nextLoan() blk.Time { return p.wake }

// lent charges the pacer for a loan.
func (p *credit) lent(now blk.Time, v *vm, r *blk.Request) {
	if b := &p.accounts[v.id].loans; !b.exempt {
		load := loadOf(r)
		b.inFlight += load
		p.lately[directionOf(r.Op)] += load
		p.pacer.charge(now, load)
		if r.Op.Transfers() && p.mayCut(v) {
			r.Piece = p.pacer.piece(r.Length)
		}
		if r.Op == blk.Write {
			p.wroteAt = now
		}
	}
}

// mayCut reports whether a VM's loans may go a piece at a time. That would make them late for a tight target of its own.
func (p *credit) mayCut(v *vm) bool {
	return v.latency() >= noTarget && p.requests*p.level.disk.seek().Seconds() <= seekingFrom
}

func (p *credit) settled(now blk.Time, v *vm, r *blk.Request, served bool) {
	a := &p.accounts[v.id]
	if !r.Due {
		load := min(a.loans.inFlight, loadOf(r))
		a.loans.inFlight -= load
		p.pacer.inFlight -= load
		a.loans.load += load
		p.history.total += load
	}
	// A wait for its own cap is no neighbour's doing.
	if served && r.Err == nil && v.queue.heldAt < r.Arrived {
		a.guard.observe(now, r.Arrived)
	}
}
