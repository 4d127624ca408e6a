package vbc

import (
	"math"
	"time"

	"flubber/blk"
	"flubber/feedback"
)

const (
	// margin is how far above a target the credit aims.
	margin = 1.02
	// mostTrim bounds how far feedback moves that, up or down.
	mostTrim = 1.15
	// tailMargin is the part of L that a mean latency is brought to if there is room.
	tailMargin = 0.7

	// A VM's delay starts at usualUrgency of its L, and feedback moves it.
	usualUrgency = 0.8
	leastUrgency = 0.1
	// longestDelay bounds a VM's gaps, whatever its L.
	longestDelay  = 250 * time.Millisecond
	longestPeriod = 400 * time.Millisecond
	// saving is how long a VM's credit keeps.
	saving = 750 * time.Millisecond

	// Turns stretch while the claims that can be met take more than highLoad.
	highLoad    = blk.Share(0.93)
	mostStretch = 4
)

// tick grants the VMs' claims, and steers their deadlines by how they fared.
func (p *credit) tick(now blk.Time, elapsed time.Duration, pace *Pace) {
	for _, v := range p.level.active {
		p.aim(now, v)
	}
	p.restrain(now, elapsed)
	p.seek = p.level.disk.seek()
	p.gather(pace.Weight)
	if p.order(now, elapsed); !p.ordered {
		p.seek, pace.Plain = 0, true
	}
	load := load(p.claims)
	p.stretch = feedback.Steer(p.stretch, 1, mostStretch, float64(highLoad-load)*10, elapsed, recall)
	room := grant(p.claims)

	pace.Stretch, pace.Tolerance = p.stretch, longestDelay
	meanWeight := pace.Weight / float64(len(p.claims))
	for i := range p.claims {
		c := &p.claims[i]
		a := &p.accounts[c.vm.id]
		a.accrue(now)
		a.perWeight = meanWeight / c.weight
		p.steer(now, elapsed, c)
		p.fund(c, room)
		p.retrim(elapsed, c, room)
		pace.Tolerance = min(pace.Tolerance, a.delay)
	}
	p.await(now, pace)
	p.loanTurn = max(8*p.seek, time.Millisecond)
}

// gather lists the active VMs' claims.
func (p *credit) gather(allWeight float64) {
	var backgroundWeight, foregroundWeight float64
	for _, v := range p.level.active {
		if v.slo.Background {
			backgroundWeight += v.weight()
		}
	}
	foregroundWeight = allWeight - backgroundWeight
	p.claims = p.claims[:0]
	for _, v := range p.level.active {
		c := claim{vm: v, weight: v.weight()}
		cost, size := v.usage.typical(&p.level.disk.Model)
		p.accounts[v.id].typicalCost = cost
		var wants [tiers]blk.Share
		if v.slo.Background {
			wants[backgroundTier] = p.level.config.BackgroundShare * blk.Share(c.weight/backgroundWeight)
		} else {
			c.fair = blk.Share(c.weight / foregroundWeight)
			wants = p.wants(v, cost, size)
		}
		c.limit(wants, shareFor(v.usage.ceiling(&v.slo, size), cost), shareFor(demand(v), cost))
		p.claims = append(p.claims, c)
	}
}

// wants returns the shares that meet each tier's target. By Little's law a
// queue of depth d has a mean latency of L when it is served at d/L, so a VM
// that misses L by Eq. 2's indicator asks for that much more than it got.
func (p *credit) wants(v *vm, cost time.Duration, size blk.Bytes) (wants [tiers]blk.Share) {
	wants[floorTier] = blk.Share(p.accounts[v.id].trim) * shareFor(v.usage.owedHere(&v.slo, size), cost)
	if v.slo.Latency > 0 && !p.level.belowDevice(v) {
		forLatency := shareFor(blk.IOPS(v.usage.depth()/v.slo.Latency.Seconds()), cost)
		wants[latencyTier], wants[tailTier] = margin*forLatency, max(forLatency, p.visits(v, size))/tailMargin
	}
	return wants
}

// visits returns the share that serves a VM's whole queue once in each L, with
// a seek to reach it. Its mean cost hides that seek if it also gets long loans.
func (p *credit) visits(v *vm, size blk.Bytes) blk.Share {
	model := &p.level.disk.Model
	visit := float64(p.seek) + v.usage.depth()*float64(model.Of(blk.Read, size, true))
	return blk.Share(visit / float64(v.slo.Latency))
}

// demand returns the most that a VM would send, and what soon clears any backlog.
func demand(v *vm) blk.IOPS {
	u := &v.usage
	if u.wantsMore() && u.busy > u.elapsed/2 {
		return blk.IOPS(math.Inf(1))
	}
	sent := u.rate(u.arrivals)
	backlog := max(0, float64(u.pending-1)-float64(sent)*v.latency().Seconds()*tailMargin)
	return margin*sent + blk.IOPS(backlog/recall.Seconds())
}

// limit turns wants, each a total, into needs: no more than the caps allow and
// the VM would use.
func (c *claim) limit(wants [tiers]blk.Share, capped, demanded blk.Share) {
	var sum blk.Share
	for t, want := range wants {
		c.wants = max(c.wants, min(want, capped*margin))
		need := min(c.wants, demanded)
		c.needs[t], sum = need-sum, need
	}
	c.sated = demanded < c.wants
}

// fund sets the rate at which a VM earns credit, and how it may spend it.
func (p *credit) fund(c *claim, room blk.Share) {
	v, a := c.vm, &p.accounts[c.vm.id]
	a.share, a.modest = c.granted, c.sated && !v.usage.loop.Closed()
	if c.sated && !a.short {
		// It will not use more than it was granted, but must be free to use it when it likes.
		a.share = min(c.wants, max(a.share+room, c.fair))
	}
	a.peak = min(1, max(a.share+room, a.share*1.5, c.fair, 0.01))
	a.period, a.quantum, a.gathering = a.delay, 0, 0
	if p.seek > 0 {
		a.period = min(time.Duration(float64(a.delay)*p.stretch), longestPeriod)
		a.quantum = float64(a.share) * float64(a.period)
		if !v.usage.loop.Closed() && v.usage.depth() > 1.2 {
			a.gathering = min(a.period/2, a.delay*5/4)
		}
	}
	a.bank = max(float64(a.share)*float64(saving), float64(max(2, v.slo.Burst))*float64(a.typicalCost))
	// A debt that a smaller share would take long to clear is forgiven in part.
	a.balance = max(a.balance, -a.quantum-max(a.bank, float64(saving)))
	if !a.short && !v.slo.Background {
		// One dear request already raises its claim. It need not also cost it a long gap.
		a.balance = max(a.balance, -max(1.25*a.quantum, float64(a.typicalCost)))
	}
}

// retrim corrects a VM's claim for B, either way, by the rate that it gave. That
// matters only while the disk has no room, and is known only of a closed loop
// whose floor is its whole grant.
func (p *credit) retrim(elapsed time.Duration, c *claim, room blk.Share) {
	v, a := c.vm, &p.accounts[c.vm.id]
	excess := a.trim/margin - 1
	if room < slack/2 && !a.short && !c.sated && c.granted > 0 && c.granted <= c.needs[floorTier] {
		_, size := v.usage.typical(&p.level.disk.Model)
		excess = -feedback.Indicator(v.usage.owedHere(&v.slo, size), 0, v.usage.achieved())
	}
	a.trim = feedback.Steer(a.trim, 1/mostTrim, mostTrim, excess, elapsed, 2*recall)
}

// steer sets how long a VM's requests may take. A miss with credit in hand
// means that they are served too late; a miss without means too small a share,
// which earlier deadlines would not correct.
func (p *credit) steer(now blk.Time, elapsed time.Duration, c *claim) {
	v, a := c.vm, &p.accounts[c.vm.id]
	a.short = c.granted < c.need()*0.999
	_, size := v.usage.typical(&p.level.disk.Model)
	slo := blk.SLO{IOPS: v.usage.owedHere(&v.slo, size), Latency: v.slo.Latency}
	base := min(v.latency(), longestDelay)
	if p.level.belowDevice(v) {
		slo.Latency, base = 0, longestDelay
	}
	if v.slo.Background {
		a.delay = longestDelay
		return
	}

	miss := -0.5
	if a.share > 0 && a.lag() > min(2*a.period, saving/2) && now.Sub(v.queue.heldAt) > recall && !a.short && v.usage.elapsed > float64(recall/4) {
		slo.Latency = time.Duration(float64(slo.Latency) * min(0.9, tailMargin*p.stretch))
		miss = 4 * feedback.Indicator(slo.IOPS*margin*margin, slo.Latency, v.usage.achieved())
	}
	least := leastUrgency
	if v.usage.loop.Closed() {
		// A shallow queue reaches its floor only if each request is quick.
		least *= min(1, v.usage.depth()/float64(slo.IOPS)/base.Seconds())
	}
	a.urgency = feedback.Steer(a.urgency, least, usualUrgency, miss, elapsed, recall/2)
	a.delay = time.Duration(a.urgency * float64(base))
	if a.short {
		// Its own queue will keep its requests waiting this long in any case.
		queueing := v.usage.depth() * float64(a.typicalCost) / max(float64(c.granted), 1e-6)
		a.delay = max(a.delay, time.Duration(min(queueing*usualUrgency, float64(longestDelay))))
	}
}
