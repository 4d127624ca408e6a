package main

import (
	"slices"

	"flubber/internal/sim/diskmodel"
	"flubber/test/internal/cases"
)

// trial is some settings and what they gave.
type trial struct {
	settings
	result
}

// bestSettings returns, for each peer, the settings that came nearest the targets.
func (b bench) bestSettings(weights []float64, spec diskmodel.Spec) []settings {
	plain := b.search(plainBFQ())

	// Weights are adjusted both from what the targets need and from equal ones.
	equal := plain
	equal.peer = weightedBFQ(normalize(slices.Repeat([]float64{1}, len(weights))))
	weighted := better(b.adjustWeights(equal), b.adjustWeights(b.search(weightedBFQ(weights))))

	cost := b.adjustWeights(b.search(weightedIOCost(spec, weights)))
	return []settings{plain.settings, weighted.settings, cost.settings}
}

// search finds a peer's best tuning, and then the best depth for that.
func (b bench) search(p peer) trial {
	best := b.try(settings{peer: p, tuning: p.tunings[0], depth: p.depths[0]})
	for _, tuning := range p.tunings[1:] {
		best = better(best, b.try(settings{peer: p, tuning: tuning, depth: best.depth}))
	}
	for _, depth := range p.depths[1:] {
		best = better(best, b.try(settings{peer: p, tuning: best.tuning, depth: depth}))
	}
	return best
}

func (b bench) adjustWeights(start trial) trial {
	best, latest := start, start
	for range *rounds {
		next := latest.settings
		next.weights = rebalance(next.weights, latest.outcomes)
		latest = b.try(next)
		best = better(best, latest)
	}
	return best
}

func better(a, b trial) trial {
	if b.score() > a.score() {
		return b
	}
	return a
}

func (b bench) try(s settings) trial {
	r := b.runPeer(s, trialTiming)
	b.t.Logf("tried %s", row(s.name, r, s.String()))
	return trial{s, r}
}

// rebalance moves weight from the VMs that cleared their targets to those that missed.
func rebalance(weights []float64, outcomes []cases.Outcome) []float64 {
	const mostPerRound = 2.0
	next := slices.Clone(weights)
	for i, o := range outcomes {
		next[i] /= min(max(o.Margin(), 1/mostPerRound), mostPerRound)
	}
	return normalize(next)
}
