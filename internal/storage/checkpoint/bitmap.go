package checkpoint

import (
	"iter"
	"math/bits"
	"runtime"
	"sync/atomic"

	"flubber/blk"
	"flubber/internal/storage/extent"
)

const wordBits = 64

// bitmap has a bit for each block of a volume's first size bytes, and ignores
// what lies beyond. Bits are only ever set, and any goroutine may use it.
type bitmap struct {
	size, block blk.Bytes
	words       []atomic.Uint64
	memory      *mapping // that words lie in, if any
}

func wordsFor(size, block blk.Bytes) int {
	return int((size + block*wordBits - 1) / (block * wordBits))
}

func newBitmap(size, block blk.Bytes) *bitmap {
	return &bitmap{size: size, block: block, words: make([]atomic.Uint64, wordsFor(size, block))}
}

// blocks returns the numbers of the blocks that r touches, from first up to end.
func (b *bitmap) blocks(r extent.Range) (first, end int64) {
	if r.End = min(r.End, b.size); r.Length() <= 0 {
		return 0, 0
	}
	return int64(r.Start / b.block), int64((r.End + b.block - 1) / b.block)
}

// set marks every block that r touches.
func (b *bitmap) set(r extent.Range) {
	for at, end := b.blocks(r); at < end; {
		n := min(end-at, wordBits-at%wordBits)
		mask := ^uint64(0) >> (wordBits - n) << (at % wordBits)
		if word := &b.words[at/wordBits]; word.Load()&mask != mask {
			word.Or(mask)
		}
		at += n
	}
	runtime.KeepAlive(b.memory)
}

// find returns the first byte of r whose bit is as wanted, or r.End.
func (b *bitmap) find(r extent.Range, wanted bool) blk.Bytes {
	defer runtime.KeepAlive(b.memory)
	for at, end := b.blocks(r); at < end; at += wordBits - at%wordBits {
		word := b.words[at/wordBits].Load()
		if !wanted {
			word = ^word
		}
		if word >>= at % wordBits; word != 0 {
			if at += int64(bits.TrailingZeros64(word)); at < end {
				return max(r.Start, blk.Bytes(at)*b.block)
			}
			break
		}
	}
	return r.End
}

func (b *bitmap) all(r extent.Range) bool { return b.find(r, false) == r.End }

func (b *bitmap) none(r extent.Range) bool { return b.find(r, true) == r.End }

// runs yields the longest parts of r whose bits are as wanted.
func (b *bitmap) runs(r extent.Range, wanted bool) iter.Seq[extent.Range] {
	return func(yield func(extent.Range) bool) {
		for rest := r.Intersect(extent.Range{End: b.size}); rest.Length() > 0; {
			rest.Start = b.find(rest, wanted)
			run := extent.Range{Start: rest.Start, End: b.find(rest, !wanted)}
			if run.Length() > 0 && !yield(run) {
				return
			}
			rest.Start = run.End
		}
	}
}

// merge sets what other has set.
func (b *bitmap) merge(other *bitmap) {
	for run := range other.runs(extent.Range{End: b.size}, true) {
		b.set(run)
	}
}
