package slowfile

import (
	"iter"
	"maps"
	"math/rand/v2"
	"slices"

	"flubber/blk"
)

type sector [blk.Sector]byte

// store holds the sectors that are not zero, by offset.
type store struct {
	size    blk.Bytes
	sectors map[blk.Bytes]sector
	// earlier has what each sector held before each write since the last flush.
	// It is nil unless the disk is volatile.
	earlier map[blk.Bytes][]sector
}

func newStore(size blk.Bytes, volatile bool) store {
	s := store{size: size, sectors: map[blk.Bytes]sector{}}
	if volatile {
		s.earlier = map[blk.Bytes][]sector{}
	}
	return s
}

// pieces cuts data, which lies at offset, at the boundaries of sectors.
func pieces(data []byte, offset blk.Bytes) iter.Seq2[blk.Bytes, []byte] {
	return func(yield func(blk.Bytes, []byte) bool) {
		for len(data) > 0 {
			n := min(blk.Bytes(len(data)), blk.Sector-offset%blk.Sector)
			if !yield(offset, data[:n]) {
				return
			}
			data, offset = data[n:], offset+n
		}
	}
}

func (s *store) read(into []byte, offset blk.Bytes) int {
	into = into[:min(blk.Bytes(len(into)), max(0, s.size-offset))]
	for at, piece := range pieces(into, offset) {
		content := s.sectors[at-at%blk.Sector]
		copy(piece, content[at%blk.Sector:])
	}
	return len(into)
}

func (s *store) write(data []byte, offset blk.Bytes) {
	s.size = max(s.size, offset+blk.Bytes(len(data)))
	for at, piece := range pieces(data, offset) {
		start := at - at%blk.Sector
		content := s.sectors[start]
		if s.earlier != nil {
			s.earlier[start] = append(s.earlier[start], content)
		}
		copy(content[at-start:], piece)
		if content == (sector{}) {
			delete(s.sectors, start)
		} else {
			s.sectors[start] = content
		}
	}
}

func (s *store) flush() { clear(s.earlier) }

func (s *store) losePower(random *rand.Rand) {
	for _, at := range slices.Sorted(maps.Keys(s.earlier)) {
		if i := random.IntN(len(s.earlier[at]) + 1); i < len(s.earlier[at]) {
			s.sectors[at] = s.earlier[at][i]
		}
	}
	s.flush()
}
