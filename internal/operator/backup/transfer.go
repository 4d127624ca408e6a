package backup

import (
	"bytes"
	"context"
	"sync"

	"flubber/blk"
	"flubber/internal/nbd"
	"flubber/internal/storage/extent"
)

// A transfer has up to depth reads of pieceSize under way.
const (
	pieceSize = 512 * blk.KiB
	depth     = 16
)

// Progress is told now and then how far a step has come. It is never called twice at once.
type Progress func(step string, done, total blk.Bytes)

// tally adds up a step's progress.
type tally struct {
	step     string
	total    blk.Bytes
	progress Progress

	mu   sync.Mutex
	done blk.Bytes
}

func (t *tally) add(n blk.Bytes) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.done += n
	t.progress(t.step, t.done, t.total)
}

// transfer makes the start of one export equal to another export.
type transfer struct {
	from, to *session
	size     blk.Bytes
	changes  string // the context of from that says where they may differ; empty for everywhere
	blank    bool   // to is known to hold only zeroes
}

// walk visits, in order, what may differ. An extent is Set if from has zeroes there.
func (t *transfer) walk(ctx context.Context, visit func(extent.Extent) error) error {
	zeroes, all := t.from.status(nbd.Allocation), extent.Range{End: t.size}
	if t.changes == "" {
		return zeroes.Walk(ctx, all, visit)
	}
	return t.from.status(t.changes).Walk(ctx, all, func(e extent.Extent) error {
		if !e.Set {
			return nil
		}
		return zeroes.Walk(ctx, e.Range, visit)
	})
}

// measure returns how much data there is to read.
func (t *transfer) measure(ctx context.Context) (total blk.Bytes, _ error) {
	err := t.walk(ctx, func(e extent.Extent) error {
		if !e.Set {
			total += e.Length()
		}
		return nil
	})
	return total, err
}

// run copies and flushes, and returns how much data it read.
func (t *transfer) run(ctx context.Context, advance func(blk.Bytes)) (read blk.Bytes, _ error) {
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	buffers := make(chan []byte, depth)
	for range depth {
		buffers <- make([]byte, pieceSize)
	}
	var writing sync.WaitGroup
	zeroes := t.to.status(nbd.Allocation)
	err := t.walk(ctx, func(e extent.Extent) error {
		if e.Set && t.blank {
			return nil
		} else if e.Set {
			return t.to.zero(ctx, zeroes, e.Range)
		}
		for piece := range e.Pieces(pieceSize) {
			buffer := <-buffers
			if ctx.Err() != nil {
				return context.Cause(ctx)
			}
			// Reads leave in order, which a spinning disk needs.
			reading := t.from.start(nbd.CmdRead, piece, buffer[:piece.Length()])
			read += piece.Length()
			writing.Go(func() {
				if err := t.store(reading, piece); err != nil {
					fail(err)
				}
				advance(piece.Length())
				buffers <- buffer
			})
		}
		return nil
	})
	writing.Wait()
	switch {
	case ctx.Err() != nil:
		return 0, context.Cause(ctx)
	case err != nil:
		return 0, err
	}
	return read, t.to.flush()
}

var zeroPiece [pieceSize]byte

// store keeps the zeroes of a block device, which tells of no holes, out of the copy.
func (t *transfer) store(reading *call, piece extent.Range) error {
	switch err := reading.wait(); {
	case err != nil:
		return err
	case !bytes.Equal(reading.data, zeroPiece[:len(reading.data)]):
		return t.to.start(nbd.CmdWrite, piece, reading.data).wait()
	case t.blank:
		return nil
	}
	return t.to.start(nbd.CmdWriteZeroes, piece, nil).wait()
}
