package nbdserver

import (
	"math/bits"
	"sync"

	"github.com/ncw/directio"

	"flubber/blk"
)

// A payload is made of chunks whose sizes are powers of two, so that the
// disk's thread never waits for one large allocation.
const (
	minChunk     = 4 << 10
	chunkClasses = 7
	maxChunk     = minChunk << (chunkClasses - 1)
)

// chunk is pooled memory that is aligned for O_DIRECT. It is not cleared between uses.
type chunk struct{ bytes []byte }

var chunkPools [chunkClasses]sync.Pool

func chunkClass(n int) int { return bits.Len(uint(n-1) / minChunk) }

// newChunk returns a chunk of at least n bytes, for 0 < n <= maxChunk.
func newChunk(n int) *chunk {
	class := chunkClass(n)
	if c, ok := chunkPools[class].Get().(*chunk); ok {
		return c
	}
	size := minChunk << class
	return &chunk{directio.AlignedBlock(size)[:size:size]}
}

func (c *chunk) free() { chunkPools[chunkClass(len(c.bytes))].Put(c) }

// payload is the data of one read or write.
type payload struct {
	chunks   []*chunk
	segments [][]byte
}

// footprint is the memory that a payload of n bytes takes.
func footprint(n blk.Bytes) blk.Bytes {
	tail := n % maxChunk
	if tail == 0 {
		return n
	}
	return n - tail + minChunk<<chunkClass(int(tail))
}

func (p *payload) allocate(n blk.Bytes) {
	for left := int(n); left > 0; left -= maxChunk {
		size := min(left, maxChunk)
		c := newChunk(size)
		p.chunks = append(p.chunks, c)
		p.segments = append(p.segments, c.bytes[:size])
	}
}

func (p *payload) free() {
	for _, c := range p.chunks {
		c.free()
	}
	clear(p.chunks)
	clear(p.segments)
	p.chunks, p.segments = p.chunks[:0], p.segments[:0]
}

// from returns the rest of the segment that holds the byte at offset.
func (p *payload) from(offset int) []byte { return p.segments[offset/maxChunk][offset%maxChunk:] }
