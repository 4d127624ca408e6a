package nbdtest

import (
	"fmt"
	"slices"
	"testing"

	"flubber/blk"
	"flubber/tapdisk"
)

// Stage is where a request stays until the test moves it on.
type Stage int

// The stages.
const (
	Nowhere Stage = iota // it is run at once
	Queued               // Cancel can take it back
	Started              // it cannot
)

// Port stands in for the scheduler and the disk, on a real disk's thread.
type Port struct {
	*tapdisk.Loop
	disk []byte

	Hold     func(r *blk.Request) Stage
	Fail     func(r *blk.Request) error
	Held     map[Stage][]*blk.Request
	Seen     []blk.Request
	Draining int
	Clock    blk.Time // stands still
}

// NewPort returns a port that keeps its data in disk.
func NewPort(loop *tapdisk.Loop, disk []byte) *Port {
	return &Port{Loop: loop, disk: disk, Held: map[Stage][]*blk.Request{}}
}

// Now returns Clock.
func (p *Port) Now() blk.Time { return p.Clock }

// Submit panics at a request that a real scheduler must never see.
func (p *Port) Submit(r *blk.Request) {
	outside := r.Offset < 0 || r.Length <= 0 || r.Offset+r.Length > blk.Bytes(len(p.disk))
	if r.Op != blk.Flush && outside || len(r.Data) > blk.MaxSegments {
		panic(fmt.Sprintf("a %v of %d bytes at %d reached the scheduler", r.Op, r.Length, r.Offset))
	}
	p.Seen = append(p.Seen, *r)
	if p.Hold != nil && p.Hold(r) != Nowhere {
		p.Held[p.Hold(r)] = append(p.Held[p.Hold(r)], r)
		return
	}
	p.Do(func() { p.run(r) })
}

func (p *Port) run(r *blk.Request) {
	if p.Fail != nil && p.Fail(r) != nil {
		r.Source.Complete(r, p.Fail(r))
		return
	}
	place := p.disk[r.Offset:][:r.Length]
	if r.Op == blk.WriteZeroes {
		clear(place)
	}
	for _, segment := range r.Data {
		if r.Op == blk.Read {
			copy(segment, place)
		} else {
			copy(place, segment)
		}
		place = place[len(segment):]
	}
	r.Reserved = r.Elsewhere.Reserved > 0
	r.Source.Complete(r, nil)
}

// Cancel takes back matching requests that are Queued.
func (p *Port) Cancel(match func(*blk.Request) bool) {
	waiting := p.Held[Queued]
	p.Held[Queued] = nil
	for _, r := range waiting {
		if match(r) {
			r.Source.Complete(r, blk.ErrCanceled)
		} else {
			p.Held[Queued] = append(p.Held[Queued], r)
		}
	}
}

// Drain counts in Draining.
func (p *Port) Drain() func() {
	p.Draining++
	return func() { p.Draining-- }
}

// On runs f on the thread and waits for it.
func (p *Port) On(f func()) {
	done := make(chan struct{})
	p.Do(func() { f(); close(done) })
	<-done
}

// HoldAll keeps every further request at one stage.
func (p *Port) HoldAll(where Stage) {
	p.On(func() { p.Hold = func(*blk.Request) Stage { return where } })
}

// Holding counts the requests that are held.
func (p *Port) Holding() (n int) {
	p.On(func() { n = len(p.Held[Queued]) + len(p.Held[Started]) })
	return n
}

// AwaitHolding waits until exactly n are held.
func (p *Port) AwaitHolding(t testing.TB, n int) {
	t.Helper()
	Eventually(t, fmt.Sprintf("the scheduler has %d requests", n), func() bool { return p.Holding() == n })
}

// Release runs what is held, last first, and holds no more.
func (p *Port) Release() {
	p.On(func() {
		held := slices.Concat(p.Held[Started], p.Held[Queued])
		p.Hold = nil
		clear(p.Held)
		for _, r := range slices.Backward(held) {
			p.run(r)
		}
	})
}

// Requests returns all that were submitted.
func (p *Port) Requests() (seen []blk.Request) {
	p.On(func() { seen = slices.Clone(p.Seen) })
	return seen
}

// Bytes returns a copy of part of the disk.
func (p *Port) Bytes(offset, length blk.Bytes) (data []byte) {
	p.On(func() { data = slices.Clone(p.disk[offset:][:length]) })
	return data
}
