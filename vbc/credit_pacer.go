package vbc

import (
	"math"
	"math/bits"
	"time"

	"flubber/blk"
)

const (
	// commandLoad is what a command counts for beside its bytes. Load owes nothing
	// to the cost model, and the throttles make up for what is wrong with it.
	commandLoad = 64 * blk.KiB
	// leastLimit lets about two small requests a second through.
	leastLimit = float64(2 * commandLoad)
	// burstPart is the part of the span that can be saved up, so that a late timer costs no throughput.
	burstPart = 0.4
	// leastPiece bounds the pieces of a loan. Below it, a command's overhead is most of its cost.
	leastPiece = 64 * blk.KiB
)

func loadOf(r *blk.Request) float64 { return float64(commandLoad + CappedBytes(&r.IO)) }

// pacer holds loans to a rate, since a cache completes writes at once, and to a
// window of that rate times a span, since a device can slow down at any moment.
type pacer struct {
	limit float64 // load a second; infinite for none
	span  time.Duration

	paid     blk.Time // when what has gone is paid for
	inFlight float64
}

func (p *pacer) on() bool { return !math.IsInf(p.limit, 1) }

// window returns the load that may be at the device.
func (p *pacer) window() float64 { return p.limit * p.span.Seconds() }

// piece returns the size of the pieces in which a transfer fits the window, or 0 if it about fits whole.
func (p *pacer) piece(length blk.Bytes) blk.Bytes {
	size := max(p.window(), float64(leastPiece))
	if 1.25*size >= float64(length) {
		return 0
	}
	return 1 << (bits.Len64(uint64(size)) - 1)
}

// set changes the limit. A rise also shortens the wait that the old one began.
func (p *pacer) set(now blk.Time, limit float64, span time.Duration) {
	if wait := p.paid.Sub(now); wait > 0 && limit > p.limit {
		p.paid = now.Add(time.Duration(float64(wait) * p.limit / limit))
	}
	p.limit, p.span = limit, span
}

// allowed returns when a load may go, or Never if a completion must come first.
func (p *pacer) allowed(load float64) blk.Time {
	if p.inFlight > 0 && p.inFlight+load > p.window() {
		return blk.Never
	}
	return p.paid
}

func (p *pacer) charge(now blk.Time, load float64) {
	if p.inFlight += load; p.on() {
		saved := time.Duration(burstPart * float64(p.span))
		p.paid = max(p.paid, now.Add(-saved)).Add(time.Duration(load / p.limit * float64(time.Second)))
	}
}
