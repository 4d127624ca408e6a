package vbc

import (
	"time"

	"flubber/blk"
)

const (
	// bookedFrom is the part of one arm's time that claims can have in order of
	// arrival, where every change of VM is a seek.
	bookedFrom = blk.Share(0.5)
	// claimedFrom is that part where there is no hog, so that pacing cannot make up for it.
	claimedFrom = blk.Share(0.3)
	// Pacing has run out when it has left the loans this part of their rate, for
	// so long, and one of several VMs still misses its target.
	exhaustedBelow = 0.1
	exhaustedFor   = 500 * time.Millisecond
	// An SLO is a token if it needs less than this part of the disk, and allows so many times the tightest latency.
	tokenBelow = blk.Share(0.1)
	tokenFrom  = 20
)

// hog reports whether a VM has no SLO, or sends far more than a token one covers.
func (c *claim) hog(tightest time.Duration) bool {
	token := c.need() < tokenBelow && c.vm.target() >= max(noTarget, tokenFrom*tightest)
	return c.vm.target() == 0 && c.needs[floorTier] == 0 || token && !c.sated
}

// ordering decides whether requests wait in level two, to be put in order. That
// idles part of an array and blunts a disk's own reordering, so it needs a reason.
type ordering struct {
	ordered   bool
	hogged    bool          // a hog is at work, and is no background job
	exhausted time.Duration // for how long pacing has been
	neededAt  blk.Time      // when that last called for order

	// The shortest delay among the VMs that come and go, and when one last had turns.
	sleeperDelay time.Duration
	sleeperAt    blk.Time
}

func (p *credit) order(now blk.Time, elapsed time.Duration) {
	var unequal, strained, atRisk bool
	var hogs int
	var floors blk.Share
	tightest := noTarget
	for i := range p.claims {
		tightest = min(tightest, p.claims[i].vm.latency())
	}
	p.hogged = false
	for i := range p.claims {
		c, first := &p.claims[i], &p.claims[0]
		g := &p.accounts[c.vm.id].guard
		unequal = unequal || c.weight != first.weight || c.vm.slo.Background != first.vm.slo.Background
		strained = strained || now.Sub(g.atRisk) < remembered && g.targets[mean] > 0 && g.strain > 1.05
		atRisk = atRisk || now.Sub(g.atRisk) < remembered
		floors += c.needs[floorTier]
		if c.hog(tightest) {
			hogs++
			p.hogged = p.hogged || !c.vm.slo.Background
		}
	}
	oneArm, targeted := p.level.disk.seek() > 0, len(p.claims)-hogs
	squeezed := p.rate <= exhaustedBelow*p.peak
	if p.exhausted += elapsed; !squeezed || !strained || targeted < 2 {
		p.exhausted = 0
	}
	// What a cache still has to write makes every request look dear, and no order helps with it.
	wait, booked := exhaustedFor, floors > bookedFrom
	if p.fillsCache(now) {
		wait, booked = longCacheDrain/2, booked && !p.pacer.on()
	}
	if p.exhausted > wait || squeezed && p.pacer.on() && now.Sub(p.neededAt) < remembered {
		p.neededAt = now
	}
	switch {
	case unequal: // weights mean nothing to the device
		p.ordered = true
	case now.Sub(p.neededAt) < remembered:
		p.ordered = true
	case targeted == 0 || len(p.claims) == 1: // nobody is at risk, and turns save seeks
		p.ordered = oneArm && !p.pacer.on()
	case hogs == 0: // there is no hog to pace
		p.ordered = oneArm && (atRisk || load(p.claims) > claimedFrom)
	default:
		p.ordered = oneArm && booked
	}
}

// await keeps the window as short as it was for a VM that had turns and is likely to wake again.
func (p *credit) await(now blk.Time, pace *Pace) {
	for _, v := range p.level.active {
		if delay := p.accounts[v.id].delay; p.seek > 0 && len(p.claims) > 1 && v.wakings > 1 && v.target() > 0 {
			if p.sleeperAt < now || delay < p.sleeperDelay {
				p.sleeperDelay, p.sleeperAt = delay, now
			}
		}
	}
	if pace.awaiting = p.seek > 0 && p.sleeperAt < now && now.Sub(p.sleeperAt) < remembered; pace.awaiting {
		pace.Tolerance = min(pace.Tolerance, p.sleeperDelay)
	}
}
