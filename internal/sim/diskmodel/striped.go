package diskmodel

import (
	"cmp"
	"slices"

	"flubber/blk"
)

// striped is a controller that spreads commands over its members: an array, an
// SSD, or one drive. A write is answered once it is in the cache, if there is one.
type striped struct {
	spec    Spec
	members []member
	link    blk.Time // when it is free
	answers answers

	dirty     blk.Bytes
	cached    []*transfer    // in order of admission, from the oldest that is still dirty
	admitted  int64          // writes, ever
	overflown []*blk.Command // writes that wait for room in the cache
	flushes   []flush
}

// transfer is a command on its way to or from the members.
type transfer struct {
	command *blk.Command // nil for a write-back
	parts   int
}

// flush waits until so many of the writes ever admitted are on the medium.
type flush struct {
	command *blk.Command
	writes  int64
}

func newStriped(spec Spec) *striped {
	s := &striped{spec: spec, members: make([]member, spec.Members)}
	for i := range s.members {
		s.members[i] = newMember(&s.spec)
	}
	return s
}

func (s *striped) Start(now blk.Time, c *blk.Command) {
	s.advance(now)
	switch {
	case c.Op == blk.Discard, c.Op == blk.Flush && s.spec.Battery:
		s.answers.add(c, now.Add(s.spec.Overhead))
	case c.Op == blk.Flush:
		s.flushes = append(s.flushes, flush{c, s.admitted})
	case c.Op != blk.Read && c.Length <= s.spec.WriteCache && (!c.FUA || s.spec.Battery):
		s.overflown = append(s.overflown, c)
	default:
		s.spread(now, c, &transfer{command: c})
	}
	s.runCache(now)
}

func (s *striped) Next(now blk.Time) (*blk.Command, blk.Time) {
	s.advance(now)
	c, again := s.answers.Next(now)
	if c != nil {
		return c, again
	}
	awaited := len(s.flushes)+len(s.overflown) > 0
	for i := range s.members {
		if m := &s.members[i]; awaited || m.awaited() {
			again = min(again, m.free)
		}
	}
	return nil, again
}

// advance ends, in order, the members' parts that are done by now.
func (s *striped) advance(now blk.Time) {
	for {
		m := &s.members[0]
		for i := range s.members {
			if s.members[i].free < m.free {
				m = &s.members[i]
			}
		}
		at, done := m.free, m.doing
		if at > now {
			return
		}
		m.beginNext(at, len(s.flushes) > 0)
		if done.of.parts--; done.of.command == nil {
			s.dirty -= done.length
			s.runCache(at)
		} else if done.of.parts == 0 {
			s.answer(at, done.of.command)
		}
	}
}

func (s *striped) spread(now blk.Time, c *blk.Command, t *transfer) {
	size, count := blk.Address(s.spec.Stripe), blk.Address(len(s.members))
	for at, end := c.Address, c.Address.Add(c.Length); at < end; {
		stripe, within := at/size, at%size
		length := blk.Bytes(min(end-at, size-within))
		m := &s.members[stripe%count]
		m.add(part{extent{stripe/count*size + within, length}, t, c.Op != blk.Read, now})
		if m.free == blk.Never {
			m.beginNext(now, len(s.flushes) > 0)
		}
		t.parts++
		at = at.Add(length)
	}
}

func (s *striped) answer(now blk.Time, c *blk.Command) {
	s.link = max(s.link, now).Add(cmp.Or(s.spec.Link, s.spec.Rate).Time(c.Transferred()))
	s.answers.add(c, s.link)
}

// runCache admits the writes that fit, and answers the flushes that are done.
func (s *striped) runCache(now blk.Time) {
	for len(s.overflown) > 0 && s.dirty+s.overflown[0].Length <= s.spec.WriteCache {
		c, t := s.overflown[0], &transfer{}
		s.overflown = slices.Delete(s.overflown, 0, 1)
		s.dirty += c.Length
		s.cached, s.admitted = append(s.cached, t), s.admitted+1
		s.spread(now, c, t)
		s.answer(now, c)
	}
	for len(s.cached) > 0 && s.cached[0].parts == 0 {
		s.cached = s.cached[1:]
	}
	for len(s.flushes) > 0 && s.flushes[0].writes <= s.admitted-int64(len(s.cached)) {
		s.answers.add(s.flushes[0].command, now.Add(s.spec.Flush))
		s.flushes = slices.Delete(s.flushes, 0, 1)
	}
}
