package diskmodel

import (
	"slices"

	"flubber/blk"
)

const (
	// cacheSegments bounds the separate extents in the write cache.
	cacheSegments = 32
	// segmentSize bounds one of them, and so how long writing it holds the arm.
	segmentSize = blk.MiB
)

func (s *spindle) cache(e extent) {
	s.dirtyBytes += e.length
	for i, d := range s.dirty {
		if d.address.Add(d.length) == e.address && d.length+e.length <= segmentSize {
			s.dirty[i].length += e.length
			return
		}
	}
	s.dirty = append(s.dirty, e)
}

// destage writes the cached extent that the head can reach soonest.
func (s *spindle) destage() {
	best, least := 0, s.position(s.free, s.dirty[0].address)
	for i, d := range s.dirty {
		if position := s.position(s.free, d.address); position < least {
			best, least = i, position
		}
	}
	s.free = s.access(s.free, s.dirty[best])
	s.dirtyBytes -= s.dirty[best].length
	s.dirty = slices.Delete(s.dirty, best, best+1)
}
