package vbc

import (
	"time"

	"flubber/blk"
)

const (
	// mclockBatch is the most nearby requests that go together.
	mclockBatch = 8
	// mostIdleCredit is the paper's bound on σ. More would distort the weights.
	mostIdleCredit = 256
)

// mclock is mClock and dmClock. Its R and P tags are twoPhase's floor and
// share, and its L tag is the meter in a VM's caps.
type mclock struct{ twoPhase }

func (p *mclock) changed(now blk.Time, v *vm) { p.enroll(now, v, v.slo.IOPS > 0) }

func idleCredit(v *vm) int { return min(v.slo.Burst, mostIdleCredit) }

func (p *mclock) queued(now blk.Time, v *vm) {
	p.wake(now, v, float64(idleCredit(v))*p.weighted(v, 1, v.queue.First().Transferred()))
}

// weighted returns what requests add to a P tag. By Eq. 4 each costs Tm + S/Bpeak,
// whether it reads or writes.
func (p *mclock) weighted(v *vm, requests int64, size blk.Bytes) float64 {
	read := &p.level.disk.Model.Read
	fixed := float64(requests) * float64(read.Overhead+read.Position)
	return (fixed + float64(size)*float64(time.Second)/float64(read.Rate)) / v.weight()
}

func (p *mclock) release(now blk.Time, v *vm, r *blk.Request) {
	cost := price{share: p.weighted(v, 1, r.Transferred()), batch: 1.0 / mclockBatch}
	if !r.Op.Transfers() {
		cost.share = max(cost.share, float64(r.Estimate)/v.weight())
	}
	if v.slo.IOPS > 0 {
		// A floor counts requests of any size, as under every policy.
		cost.floor = time.Duration(float64(time.Second) / float64(v.slo.IOPS))
	}
	p.charge(now, v, r, cost, idleCredit(v))
}

// elsewhere is dmClock: ρ moves the R tag, and δ the P tag.
func (p *mclock) elsewhere(now blk.Time, v *vm, work blk.Service) {
	if v.slo.IOPS > 0 {
		p.postpone(now, v, float64(work.Reserved)/float64(v.slo.IOPS))
	}
	if work.Requests > 0 {
		step := p.weighted(v, work.Requests, work.Bytes)
		p.advance(v, step, drift*step/float64(work.Requests))
	}
}
