package diskmodel

import (
	"math"
	"slices"
	"time"

	"flubber/blk"
)

const (
	// lull is how long the disk must be idle before it empties its cache unasked.
	lull = 10 * time.Millisecond
	// ageLimit is how long a queuing disk lets a command be passed over.
	ageLimit = 500 * time.Millisecond
)

// spindle is a spinning disk that does one thing at a time, its cache included.
type spindle struct {
	spec Spec
	arm

	free    blk.Time // when the arm is done with what it has begun
	served  blk.Time // when it last completed a command
	serving *blk.Command
	waiting []timed // by arrival
	done    []*blk.Command

	dirty      []extent // written to the cache only
	dirtyBytes blk.Bytes
}

func (s *spindle) Start(now blk.Time, c *blk.Command) {
	s.advance(now)
	s.free = max(s.free, now)
	s.waiting = append(s.waiting, timed{c, now})
}

func (s *spindle) Next(now blk.Time) (*blk.Command, blk.Time) {
	s.advance(now)
	switch {
	case len(s.done) > 0:
		c := s.done[0]
		s.done = slices.Delete(s.done, 0, 1)
		return c, now
	case s.serving == nil && len(s.waiting) == 0:
		return nil, blk.Never
	default:
		return nil, max(s.free, now+1)
	}
}

// advance runs the disk up to now. It leaves a choice that falls exactly on now
// for later, so that commands given at one instant are all considered.
func (s *spindle) advance(now blk.Time) {
	for s.free <= now {
		if s.serving != nil {
			s.done, s.serving, s.served = append(s.done, s.serving), nil, s.free
		}
		switch {
		case s.free == now:
			return
		case len(s.waiting) > 0:
			s.serve(s.choose())
		case len(s.dirty) > 0 && s.served.Add(lull) < now:
			s.free = max(s.free, s.served.Add(lull))
			s.destage()
		default:
			return
		}
	}
}

// choose picks the queued command with the shortest positioning time. A flush
// is not queued: it waits for those before it and holds up those after it.
func (s *spindle) choose() *blk.Command {
	best, least := 0, time.Duration(math.MaxInt64)
	if s.free.Sub(s.waiting[0].at) < ageLimit {
		for i, w := range s.waiting[:min(len(s.waiting), s.spec.Queue)] {
			if w.command.Op == blk.Flush {
				break
			}
			position := s.position(s.free, w.command.Address)
			if s.cacheable(w.command) && s.dirtyBytes+w.command.Length <= s.spec.WriteCache {
				position = 0
			}
			if position < least {
				best, least = i, position
			}
		}
	}
	c := s.waiting[best].command
	s.waiting = slices.Delete(s.waiting, best, best+1)
	return c
}

func (s *spindle) cacheable(c *blk.Command) bool {
	return c.Op == blk.Write && !c.FUA && c.Length <= s.spec.WriteCache
}

func (s *spindle) serve(c *blk.Command) {
	s.serving = c
	s.free = s.free.Add(s.spec.Overhead)
	switch {
	case c.Op == blk.Flush:
		for len(s.dirty) > 0 {
			s.destage()
		}
		s.free = s.free.Add(s.spec.Flush)
	case s.cacheable(c):
		for s.dirtyBytes+c.Length > s.spec.WriteCache || len(s.dirty) >= cacheSegments {
			s.destage()
		}
		s.cache(extent{c.Address, c.Length})
	case c.Op != blk.Discard:
		s.free = s.access(s.free, extent{c.Address, c.Length})
	}
}
