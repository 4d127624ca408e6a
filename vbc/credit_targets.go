package vbc

import (
	"cmp"
	"time"

	"flubber/blk"
)

const (
	// meanAim is the part of L that a guard steers to, less its margin for chance.
	// A guest also waits a little outside the daemon.
	meanAim = 0.965
	// impliedTail times L is the p99 target of a VM that states none. A mean
	// can be on target while a few requests take a hundred times as long.
	impliedTail = 2.75
	// impliedTailInTurns is less, as that is what turns give where no cache is in the way.
	impliedTailInTurns = 1.85
)

// absurd reports whether a target is so far below the device's latency that it needs no
// trial. That latency is itself in doubt under load, and more so behind a cache.
func (p *credit) absurd(now blk.Time, v *vm) bool {
	return p.level.belowDevice(v) && 4*v.target() < p.level.disk.Latency && !p.cached(now)
}

// aim gives a VM's guard its targets.
func (p *credit) aim(now blk.Time, v *vm) {
	a := &p.accounts[v.id]
	a.guard.implied = v.slo.P99Latency == 0
	if a.guard.targets = p.targets(now, v); a.guard.targets[mean] > 0 && !a.guarded {
		a.guarded, p.guarded = true, append(p.guarded, v)
	}
}

func (p *credit) targets(now blk.Time, v *vm) (targets [statistics]time.Duration) {
	// Turns on one arm keep floors, unless a cache takes the time that they hand out.
	// Among VMs that all have targets they keep latencies too.
	inTurns := p.seek > 0 && !p.fillsCache(now)
	if v.slo.Background || inTurns && v.slo.P99Latency == 0 && !p.hogged {
		return targets
	}
	if !p.absurd(now, v) {
		targets[mean] = time.Duration(meanAim * float64(v.slo.Latency))
		implied := impliedTail
		if p.seek > 0 && !p.hogged {
			implied = impliedTailInTurns
		}
		targets[tail] = cmp.Or(v.slo.P99Latency, time.Duration(implied*float64(v.slo.Latency)))
	}
	lower := func(to time.Duration) {
		if to > 0 {
			targets[mean] = min(cmp.Or(targets[mean], to), to)
		}
	}
	lower(targets[tail] * 9 / 10)
	u := &v.usage
	_, size := u.typical(&p.level.disk.Model)
	if b := u.owedHere(&v.slo, size); b > 0 && !inTurns && u.wantsMore() && u.busy > u.elapsed/4 {
		// By Little's law a closed loop reaches its floor at this latency.
		lower(time.Duration(u.waited / u.elapsed / float64(b) * float64(time.Second)))
	}
	return targets
}
