package vbc

import (
	"cmp"
	"time"

	"flubber/bdedf"
	"flubber/blk"
	"flubber/feedback"
)

// paperBeta is the interval factor that the paper settles on.
const paperBeta = 32

// paper is the policy credit-paper: a credit is a request, and all VMs are
// replenished together. Background work passes unmetered, for level two to defer.
type paper struct {
	unmetered
	level *Level

	rounds  perVM[round]
	members []*vm
	credits []int // each member's for a round: the a of Eq. 1
	left    int   // of all of them
	began   blk.Time
	stale   bool // a VM came, went or changed
}

// round is a VM's part in the present round.
type round struct {
	left    int
	started totals
}

func (p *paper) changed(_ blk.Time, v *vm) {
	*p.rounds.at(v.id), p.stale = round{}, true
}

func (p *paper) removed(blk.Time, blk.VMID) { p.stale = true }

// anticipates is as printed: the paper waits for any VM that has credits.
func (p *paper) anticipates(*vm) bool { return true }

func (p *paper) due(_ blk.Time, v *vm) blk.Time {
	if p.rounds[v.id].left > 0 || v.slo.Background {
		return always
	}
	return blk.Never
}

func (p *paper) standing(now blk.Time, v *vm) bdedf.Standing {
	if p.due(now, v) == blk.Never {
		return bdedf.Spent
	}
	return bdedf.Level
}

func (p *paper) release(now blk.Time, v *vm, _ *blk.Request) {
	if v.slo.Background || p.rounds[v.id].left == 0 {
		return
	}
	p.rounds[v.id].left--
	if p.left--; p.left == 0 {
		p.replenish(now) // the first event: all credits are used up
	}
}

// idle is the second event. As printed it needs every queue to be empty, which
// lets a VM with credits and nothing to send stop all the others.
func (p *paper) idle(now blk.Time) bool {
	spent := false
	for _, v := range p.level.active {
		if v.released > 0 && !v.slo.Background {
			return false
		}
		spent = spent || v.queue.First() != nil && p.due(now, v) == blk.Never
	}
	if spent {
		p.replenish(now)
	}
	return spent
}

// tick is the third event.
func (p *paper) tick(now blk.Time, _ time.Duration, _ *Pace) {
	if p.stale {
		p.replenish(now)
	}
}

func (p *paper) replenish(now blk.Time) {
	beta := cmp.Or(p.level.config.Beta, paperBeta)
	if p.stale {
		p.credits = feedback.Credits(feedback.Proportions(p.enroll()), beta, p.maxInterval(beta))
	} else if proportions, missed := feedback.Adjust(p.credits, p.indicators(now), beta); missed {
		p.credits = feedback.Credits(proportions, beta, p.maxInterval(beta))
	}
	p.began, p.left, p.stale = now, 0, false
	for i, v := range p.members {
		p.rounds[v.id] = round{left: p.credits[i], started: v.usage.total}
		p.left += p.credits[i]
		p.level.place(now, v)
	}
}

// enroll lists the VMs that take part, and returns their floors.
func (p *paper) enroll() (floors []blk.IOPS) {
	p.members = nil
	for _, v := range p.level.vms {
		if v != nil && !v.slo.Background {
			p.members, floors = append(p.members, v), append(floors, v.slo.IOPS)
		}
	}
	return floors
}

// maxInterval is Eq. 4's bound on a round, which the paper calls the disk's
// capacity: here the requests that are promised in a second.
func (p *paper) maxInterval(beta int) float64 {
	var promised float64
	for _, v := range p.members {
		promised += float64(cmp.Or(v.slo.IOPS, blk.IOPS(beta)))
	}
	return promised
}

// indicators returns Eq. 2 for the round that ends. A VM that sent nothing is on target.
func (p *paper) indicators(now blk.Time) []float64 {
	indicators := make([]float64, len(p.members))
	for i, v := range p.members {
		before := p.rounds[v.id].started
		if n := v.usage.total.requests - before.requests; n > 0 && now > p.began {
			indicators[i] = feedback.Indicator(v.slo.IOPS, v.slo.Latency, feedback.Achieved{
				IOPS:    blk.IOPS(float64(n) / now.Sub(p.began).Seconds()),
				Latency: (v.usage.total.latency - before.latency) / time.Duration(n),
			})
		}
	}
	return indicators
}
