package vbc

import (
	"math"
	"time"

	"flubber/blk"
)

const (
	// capSlack is how far a VM may be off its cap's pace. So much unused time is
	// kept for one that others hold up, and so much of a request may be paid for
	// after it has gone.
	capSlack = 250 * time.Millisecond
	// idleSlack is the unused time that an idle VM keeps: enough for jitter.
	idleSlack = 10 * time.Millisecond
	// drainDebt bounds what work done with the caps lifted costs later. A
	// guest's driver gives up after 30 s.
	drainDebt = 10 * time.Second
	// longestCost keeps a Time from overflowing.
	longestCost = float64(365 * 24 * time.Hour)
)

// meter paces work to one cap. It counts in time, not in tokens, so a request
// of any size passes in the end, and nothing is lost to rounding.
type meter struct {
	price    float64  // nanoseconds for a unit of work; zero is no limit
	paid     blk.Time // the work so far is paid for at this time
	fraction float64  // and this part of a nanosecond
	bank     bank
}

// bank is a meter's unused time, from which a burst of requests may be paid.
// It counts the requests apart from their cost, so that each takes one place in
// the burst whatever its size. Unused time gives those places back.
type bank struct {
	burst       float64
	saved, most float64 // nanoseconds
	drawn       float64 // nanoseconds that unused time has yet to replace
	requests    float64 // that drew them
}

// covers returns how much the bank can pay of the cost of some requests.
func (b *bank) covers(cost, requests float64) float64 {
	return max(0, min(b.saved, cost*min(1, (b.burst-b.requests)/requests)))
}

// draw pays what it can of a cost, and returns the rest.
func (b *bank) draw(cost, requests float64) float64 {
	covered := b.covers(cost, requests)
	if covered > 0 {
		b.saved -= covered
		b.drawn += covered
		b.requests += requests * covered / cost
	}
	return cost - covered
}

func (b *bank) deposit(unused float64) {
	b.saved = min(b.most, b.saved+unused)
	if b.drawn > 0 {
		left := max(0, b.drawn-unused)
		b.drawn, b.requests = left, b.requests*left/b.drawn
	}
}

// set changes the rate, in units a second, and prices any debt afresh. A burst
// is of requests of at most largest units.
func (m *meter) set(now blk.Time, rate float64, burst int, largest float64) {
	var price float64
	if rate > 0 {
		price = float64(time.Second) / rate
	}
	switch {
	case price == m.price:
	case price == 0 || m.price == 0 || m.paid <= now:
		*m = meter{paid: now, price: price}
	default:
		owed := float64(m.paid.Sub(now))
		*m = meter{paid: now.Add(time.Duration(min(owed*price/m.price, max(owed, float64(time.Second))))), price: price}
	}
	m.bank.burst, m.bank.most = float64(burst), float64(burst)*largest*price
	m.bank.saved = min(m.bank.saved, m.bank.most)
}

// advance returns the part of a cost that must be paid before its request goes.
func (m *meter) advance(cost float64) time.Duration {
	return time.Duration(max(0, min(cost, longestCost)-max(float64(capSlack), m.price)))
}

// allowed returns when a request of so many units may go.
func (m *meter) allowed(units float64) blk.Time {
	cost := units * m.price
	if cost -= m.bank.covers(cost, 1); cost <= 0 {
		return always
	}
	return m.paid.Add(m.advance(cost))
}

// charge pays for a request that goes now. An urgent one adds no debt beyond drainDebt.
func (m *meter) charge(now blk.Time, units float64, urgent bool) {
	if m.price == 0 {
		return
	}
	most := blk.Never
	if urgent {
		most = max(m.paid, now.Add(drainDebt))
	}
	cost := units * m.price
	m.keep(now, capSlack+m.advance(cost-m.bank.covers(cost, 1)))
	whole, fraction := math.Modf(min(longestCost, m.bank.draw(cost, 1)+m.fraction))
	m.paid = min(most, min(m.paid, now.Add(time.Duration(longestCost))).Add(time.Duration(whole)))
	m.fraction = fraction
}

// keep moves all unused time but slack to the bank.
func (m *meter) keep(now blk.Time, slack time.Duration) {
	if unused := now.Sub(m.paid) - slack; unused > 0 {
		m.bank.deposit(float64(unused))
		m.paid = m.paid.Add(unused)
	}
}

// backdate pays for requests that went at some time since the last, and not just now.
func (m *meter) backdate(now blk.Time, units, requests float64) {
	if m.price == 0 || units <= 0 {
		return
	}
	most := max(0, now.Add(drainDebt).Sub(m.paid))
	m.paid = m.paid.Add(time.Duration(min(float64(most), m.bank.draw(units*m.price, max(1, requests)))))
}

// wake banks an idle spell that began at since. What was unused before it stays at hand.
func (m *meter) wake(now, since blk.Time) {
	if m.price > 0 {
		m.keep(now, max(idleSlack, min(capSlack, since.Sub(m.paid))))
	}
}

// forgive bounds the debt that a drain leaves.
func (m *meter) forgive(now blk.Time) { m.paid = min(m.paid, now.Add(drainDebt)) }
