package trace

import (
	"flubber/blk"
	"flubber/blktrace"
)

// lookAhead bounds the search among pieces at one place.
const lookAhead = 32

// piece is all or a part of a request.
type piece struct {
	of         *Passage
	place      place
	length     blk.Bytes
	rest       bool // what a split left over
	dispatched bool
	next       *piece
}

// place has no padding, which makes it quick to hash.
type place struct {
	address blk.Address
	pid     blktrace.PID
	op      uint32
}

// cut shortens p to length and returns the remainder.
func (p *piece) cut(length blk.Bytes) *piece {
	rest := &piece{of: p.of, place: p.place, length: p.length - length}
	rest.place.address = p.place.address.Add(length)
	p.length = length
	p.of.pieces++
	return rest
}

// pieceIndex holds pieces by where they start, each place's in order of arrival.
type pieceIndex struct {
	places map[place]chain
	size   int
}

type chain struct{ first, last *piece }

func (s *pieceIndex) first(at place) *piece { return s.places[at].first }

func (s *pieceIndex) put(p *piece) {
	if s.places == nil {
		s.places = map[place]chain{}
	}
	c := s.places[p.place]
	if c.first == nil {
		c.first = p
	} else {
		c.last.next = p
	}
	c.last, p.next = p, nil
	s.places[p.place] = c
	s.size++
}

// putFirst is put for a piece that is to be taken before the older ones.
func (s *pieceIndex) putFirst(p *piece) {
	c := s.places[p.place]
	if c.first == nil {
		s.put(p)
		return
	}
	p.next, c.first = c.first, p
	s.places[p.place] = c
	s.size++
}

// covers reports whether pieces, end to end, make up just that range.
func (s *pieceIndex) covers(at place, length blk.Bytes) bool {
	for {
		_, p := s.places[at].find(length)
		if p == nil || p.length >= length {
			return p != nil && p.length == length
		}
		at.address, length = at.address.Add(p.length), length-p.length
	}
}

// take removes a piece that starts at a place: the oldest of the given length,
// or else the oldest.
func (s *pieceIndex) take(at place, length blk.Bytes) *piece {
	c := s.places[at]
	if c.first == nil {
		return nil
	}
	before, p := c.find(length)
	if before == nil {
		c.first = p.next
	} else {
		before.next = p.next
	}
	if p == c.last {
		c.last = before
	}
	if c.first == nil {
		delete(s.places, at)
	} else {
		s.places[at] = c
	}
	s.size--
	return p
}

func (c chain) find(length blk.Bytes) (before, p *piece) {
	p = c.first
	for i := 0; p != nil && i < lookAhead; i++ {
		if p.length == length {
			return before, p
		}
		before, p = p, p.next
	}
	return nil, c.first
}
