package vbc

import (
	"math"
	"testing"
	"time"

	"flubber/blk"
)

const block = 4 * blk.KiB

// bench runs a Level in virtual time, before a device that serves one request
// at a time, in the order of release, and takes just what its model says.
type bench struct {
	*Level
	model   blk.CostModel
	now     blk.Time
	streams []*stream
	history []release

	released blk.Queue
	finish   blk.Time // of the first released request
	nextTick blk.Time
	offset   blk.Address
}

type release struct {
	blk.IO
	vm blk.VMID
	at blk.Time
}

// stream is some requests of one kind, far apart on the disk.
type stream struct {
	bench   *bench
	vm      blk.VMID
	io      blk.IO
	endless bool // each that completes is replaced
	pending int

	// Of the last run.
	iops    float64
	slowest time.Duration
}

// newBench has a device that does 5000 small requests a second.
func newBench(kind Kind) *bench {
	transfer := blk.TransferCost{Overhead: 198 * time.Microsecond, Rate: 2048e6}
	return newBenchOn(Config{Kind: kind}, blk.CostModel{
		Read: transfer, Write: transfer, Flush: time.Millisecond, Discard: time.Millisecond, WriteZeroes: 2048e6,
	})
}

func newBenchOn(config Config, model blk.CostModel) *bench {
	b := &bench{Level: New(config), model: model}
	b.tick()
	return b
}

func (b *bench) add(slo blk.SLO) blk.VMID {
	id := blk.VMID(len(b.vms))
	b.Add(b.now, id, slo)
	return id
}

// send starts a closed loop of a depth.
func (b *bench) send(vm blk.VMID, op blk.Op, size blk.Bytes, depth int) *stream {
	s := b.sendOnce(vm, op, size, depth)
	s.endless = true
	return s
}

func (b *bench) sendOnce(vm blk.VMID, op blk.Op, size blk.Bytes, count int) *stream {
	s := &stream{bench: b, vm: vm, io: blk.IO{Op: op, Length: size}}
	b.streams = append(b.streams, s)
	for range count {
		s.submit()
	}
	return s
}

func (s *stream) submit() {
	b := s.bench
	b.offset = b.offset.Add(8 * blk.GiB)
	r := &blk.Request{IO: s.io, Source: s}
	r.VM, r.Address, r.Arrived = s.vm, b.offset, b.now
	if s.pending++; b.Enqueue(b.now, r) {
		b.nextTick = b.now
	}
}

func (s *stream) Complete(r *blk.Request, _ error) {
	s.iops++
	s.slowest = max(s.slowest, s.bench.now.Sub(r.Arrived))
	if s.pending--; s.endless {
		s.submit()
	}
}

func (b *bench) tick() {
	b.Tick(b.now, Disk{Model: b.model, Latency: b.model.Of(blk.Read, block, false)})
	b.nextTick = b.now.Add(25 * time.Millisecond)
}

func (b *bench) run(d time.Duration) {
	for _, s := range b.streams {
		s.iops, s.slowest = 0, 0
	}
	for end := b.now.Add(d); b.now < end; {
		b.now = max(b.now, min(b.step(), end))
	}
	for _, s := range b.streams {
		s.iops /= d.Seconds()
	}
}

// step does what there is to do now, and returns when there will be more.
func (b *bench) step() blk.Time {
	if r := b.released.First(); r != nil && b.finish <= b.now {
		b.released.Remove(r)
		b.startFirst()
		b.Complete(b.now, r)
		r.Source.Complete(r, nil)
	}
	if b.nextTick <= b.now {
		b.tick()
	}
	r, again := b.Release(b.now)
	if r == nil && b.released.First() == nil {
		r = b.Lend(b.now, blk.NoVM)
	}
	if r != nil {
		r.Cost = b.model.Of(r.Op, r.Length, false)
		b.history = append(b.history, release{r.IO, r.VM, b.now})
		if b.released.Push(r); b.released.First() == r {
			b.startFirst()
		}
		return b.now
	}
	if b.released.First() != nil {
		again = min(again, b.finish)
	}
	return min(again, b.nextTick)
}

func (b *bench) startFirst() {
	if r := b.released.First(); r != nil {
		b.finish = b.now.Add(r.Cost)
	}
}

func expectNear(t *testing.T, what string, got, want, within float64) {
	t.Helper()
	if math.Abs(got-want) > within*want {
		t.Errorf("%s is %.4g, want %.4g within %.1f%%", what, got, want, 100*within)
	}
}
