package vhost

import (
	"bytes"
	"slices"
	"sync"

	"flubber/blk"
	"flubber/tapdisk"
)

// store stands in for the scheduler and the device, on a real disk thread. It
// keeps a volume in memory, and holds requests back when told to.
type store struct {
	*tapdisk.Loop

	mu      sync.Mutex
	data    []byte
	seen    []blk.IO // without Data
	pending []*blk.Request
	holding bool
	started bool // held requests count as being at the device, so Cancel leaves them
	recalls int  // calls of Cancel
	flushes int  // urgent ones, which are neither held nor in seen
	failure error
}

func (s *store) locked(f func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f()
}

func (s *store) Submit(r *blk.Request) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if r.Urgent && r.Op == blk.Flush {
		s.flushes++
		failure := s.failure
		s.Do(func() { r.Source.Complete(r, failure) })
		return
	}
	io := r.IO
	io.Data = nil
	s.seen, s.pending = append(s.seen, io), append(s.pending, r)
	if !s.holding {
		s.Do(func() { s.complete(func(other *blk.Request) bool { return other == r }, s.apply) })
	}
}

func (s *store) Cancel(match func(*blk.Request) bool) {
	defer s.locked(func() { s.recalls++ })
	s.complete(func(r *blk.Request) bool { return !s.started && match(r) }, func(blk.IO) error { return blk.ErrCanceled })
}

func (*store) Drain() func() { panic("that would lift the caps from all that the VM sends") }

func (s *store) complete(match func(*blk.Request) bool, do func(blk.IO) error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.pending = slices.DeleteFunc(s.pending, func(r *blk.Request) bool {
		if !match(r) {
			return false
		}
		r.Source.Complete(r, do(r.IO))
		return true
	})
}

func (s *store) apply(io blk.IO) error {
	at := s.data[io.Offset:][:io.Length]
	if s.failure != nil {
		return s.failure
	}
	switch io.Op {
	case blk.Read:
		buffers(io.Data).put(at)
	case blk.Write:
		copy(at, bytes.Join(io.Data, nil))
	default:
		clear(at)
	}
	return nil
}

func (s *store) hold() { s.locked(func() { s.holding = true }) }

// finish completes the held requests at the given offsets.
func (s *store) finish(offsets ...blk.Bytes) {
	s.Do(func() { s.complete(func(r *blk.Request) bool { return slices.Contains(offsets, r.Offset) }, s.apply) })
}

func (s *store) release() {
	s.locked(func() { s.holding = false })
	s.Do(func() { s.complete(func(*blk.Request) bool { return true }, s.apply) })
}

func (s *store) held() (offsets []blk.Bytes) {
	s.locked(func() {
		for _, r := range s.pending {
			offsets = append(offsets, r.Offset)
		}
	})
	return offsets
}

func (s *store) history() (seen []blk.IO) {
	s.locked(func() { seen = slices.Clone(s.seen) })
	return seen
}

func (s *store) contents() (data []byte) {
	s.locked(func() { data = slices.Clone(s.data) })
	return data
}

func (s *store) wasRecalled() (yes bool) {
	s.locked(func() { yes = s.recalls > 0 })
	return yes
}

func (s *store) flushed() (times int) {
	s.locked(func() { times = s.flushes })
	return times
}

// settle returns once the thread has gone round often enough to have done
// whatever it was going to, so that a test can show that something did not happen.
func (s *store) settle() {
	for range 8 {
		done := make(chan struct{})
		s.Do(func() { close(done) })
		<-done
	}
}
