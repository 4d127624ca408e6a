package feedback

import (
	"time"

	"flubber/blk"
)

const (
	// unitSize is the transfer that counts as much as one more command.
	unitSize = 64 * blk.KiB
	// poolHeadroom lets a host run this far past its part, so that the total can grow.
	poolHeadroom = 1.03
	// poolRelease is how much a limit grows in a round in which no other host is short.
	poolRelease = 1.15
	// leastOfTotal bounds what a host gives up for one that is slow for reasons of
	// its own: all together keep this much of what they got with no limit.
	leastOfTotal = 0.5
	// probeEvery is how many rounds a limit lasts, before one without it measures that total again.
	probeEvery = 80
	// probeHaste brings that forward while the total sets the limit, since the storage may just have slowed.
	probeHaste = 8
	// poolSlack is the unused time that a limited host may make up for.
	poolSlack = 50 * time.Millisecond
)

// Figures are what one host tells the others of its last round on an array.
type Figures struct {
	Weight float64 // of its busy VMs
	Rate   float64 // commands a second, large ones counting for more
	Full   bool    // its Window was full, so it would have sent more
}

// Pool limits a host's rate to its weighted part of what the hosts get together.
// A Window alone divides only storage that keeps all hosts in one queue: where
// each has a queue of its own, a larger window buys latency and no throughput.
// The zero Pool has no limit.
type Pool struct {
	limit  float64 // as Figures.Rate; zero is none
	rounds int     // that it has lasted
	total  float64 // of all hosts, when the limit last did not bind
	paid   blk.Time

	began blk.Time // the present round
	work  float64
	bound bool // the host has run into its limit
}

// NewPool returns a Pool whose first round begins now.
func NewPool(now blk.Time) Pool { return Pool{began: now} }

// Allowed returns when the next command may start.
func (p *Pool) Allowed(now blk.Time) blk.Time {
	if p.limit == 0 {
		return now
	}
	return p.paid
}

// Started counts a command.
func (p *Pool) Started(now blk.Time, c *blk.Command) {
	work := 1 + float64(c.Transferred())/float64(unitSize)
	if p.work += work; p.limit > 0 {
		p.paid = max(p.paid, now.Add(-poolSlack)).Add(time.Duration(min(1, work/p.limit) * float64(time.Second)))
		p.bound = p.bound || p.paid > now
	}
}

// Round ends a round, and sets the limit for the next by the other hosts' last
// figures. It returns this host's.
func (p *Pool) Round(now blk.Time, weight float64, full bool, others []Figures) Figures {
	own := Figures{Weight: weight, Rate: p.work / max(time.Millisecond, now.Sub(p.began)).Seconds(), Full: full}
	bound := p.bound
	p.began, p.work, p.bound = now, 0, false

	// Only hosts that want more, and have less for their weight, have a claim on this one.
	rate, weights, total := own.Rate, own.Weight, own.Rate
	for _, host := range others {
		total += host.Rate
		if host.Full && host.Weight > 0 && host.Rate*own.Weight < max(own.Rate, p.limit)*host.Weight {
			rate, weights = rate+host.Rate, weights+host.Weight
		}
	}
	if weights == own.Weight || own.Rate == 0 {
		if p.limit *= poolRelease; p.limit > 2*own.Rate {
			p.limit, p.rounds = 0, 0
		}
		return own
	}
	if !bound {
		p.total = total
	}
	p.limit = poolHeadroom * rate * own.Weight / weights
	if least := own.Rate * leastOfTotal * p.total / total; least > p.limit {
		p.limit, p.rounds = least, p.rounds+probeHaste-1
	}
	if p.rounds++; p.rounds >= probeEvery {
		p.limit, p.rounds = 0, 0
	}
	return own
}
