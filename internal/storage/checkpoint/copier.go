package checkpoint

import (
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/ncw/directio"

	"flubber/blk"
	"flubber/internal/storage/extent"
	"flubber/internal/units"
)

const (
	// cluster is the least that is copied before a write.
	cluster = 64 * blk.KiB
	// segment is the most that is copied in one step. One copy at a time works in each.
	segment = blk.MiB
	// maxCopies bounds the segments that a volume copies at once, and so its memory.
	maxCopies = 16
)

var buffers = sync.Pool{New: func() any { return (*[segment]byte)(directio.AlignedBlock(int(segment))) }}

// copier saves what a write is about to destroy.
//
// It needs no lock against writes: none passes the gate before its clusters are
// saved, so what was read from a cluster that is still unsaved afterwards is the
// checkpoint's data. Its turns only keep two copies from doing the same work.
type copier struct {
	*Tracker

	mu    sync.Mutex
	ended sync.Cond
	busy  map[blk.Bytes]bool // by segment number
}

func (k *copier) init(t *Tracker) {
	k.Tracker, k.ended.L, k.busy = t, &k.mu, map[blk.Bytes]bool{}
}

// needs reports whether a write to r would destroy data that c has not saved.
func (c *checkpoint) needs(r extent.Range) bool { return c.now() == Kept && !c.scratch.saved.all(r) }

// preserve returns when no checkpoint that exists now needs r: each has saved it, or has failed.
// It returns sooner if the write is taken back.
func (k *copier) preserve(r extent.Range, by payer) {
	job := copyJob{copier: k, by: by}
	var size blk.Bytes
	for _, c := range k.checkpoints() {
		if c.needs(r) {
			job.wanting, size = append(job.wanting, c), max(size, c.Size)
		}
	}
	if err := job.run(r.Widen(cluster).Intersect(extent.Range{End: size})); err != nil && by.ctx.Err() == nil && !errors.Is(err, blk.ErrCanceled) {
		for _, c := range job.wanting {
			if c.needs(r) {
				k.giveUp(c, Failed, fmt.Sprintf("the data under a write could not be read: %v", err))
			}
		}
	}
}

// copyJob is the copying for one write.
type copyJob struct {
	*copier
	by      payer // the write
	wanting []*checkpoint
}

func (j *copyJob) run(r extent.Range) error {
	// mkfs and fstrim discard gigabytes, of which little is data.
	if r.Length() > segment {
		if err := j.config.Zeroes.Walk(j.by.ctx, r, j.saveHole); err != nil {
			return err
		}
	}
	for piece := range r.Pieces(segment) {
		if j.missing(piece).Length() <= 0 {
			continue
		}
		if err := j.copy(piece); err != nil {
			return err
		}
	}
	return nil
}

func (j *copyJob) saveHole(e extent.Extent) error {
	whole := extent.Range{Start: (e.Start + cluster - 1) / cluster * cluster, End: e.End / cluster * cluster}
	for _, c := range j.wanting {
		if e.Set && c.needs(whole) {
			j.check(c, c.scratch.saveZeroes(whole))
		}
	}
	return nil
}

// missing returns the least range that holds all that is still needed of r.
func (j *copyJob) missing(r extent.Range) extent.Range {
	needed := extent.Range{Start: r.End, End: r.Start}
	for _, c := range j.wanting {
		if c.now() == Kept {
			for run := range c.scratch.saved.runs(r, false) {
				needed = extent.Range{Start: min(needed.Start, run.Start), End: max(needed.End, run.End)}
			}
		}
	}
	return needed
}

func (j *copyJob) copy(piece extent.Range) error {
	defer j.takeTurn(piece.Start / segment)()
	if piece = j.missing(piece); piece.Length() <= 0 {
		return nil
	}
	buffer := buffers.Get().(*[segment]byte)
	defer buffers.Put(buffer)
	data := buffer[:piece.Widen(cluster).Length()]
	// The writer waits for the read, so it runs at the writer's priority and cost.
	if j.config.IsHole(piece) {
		clear(data)
	} else if err := j.own.run(j.config.Ports, j.by, blk.Read, piece.Start, data[:piece.Length()]); err != nil {
		return err
	}
	clear(data[piece.Length():])
	for _, c := range slices.Backward(j.wanting) {
		j.save(c, piece.Start, data)
	}
	return nil
}

func (k *copier) takeTurn(number blk.Bytes) (end func()) {
	k.mu.Lock()
	defer k.mu.Unlock()
	for k.busy[number] || len(k.busy) >= maxCopies {
		k.ended.Wait()
	}
	k.busy[number] = true
	return func() {
		k.mu.Lock()
		defer k.mu.Unlock()
		delete(k.busy, number)
		k.ended.Broadcast()
	}
}

// save gives up the oldest checkpoints first when space runs out, so that a
// forgotten one does not take a running backup with it.
func (j *copyJob) save(c *checkpoint, at blk.Bytes, data []byte) {
	for c.now() == Kept {
		err := c.scratch.save(at, data)
		if !isFull(err) {
			j.check(c, err)
			j.check(c, c.scratch.catchUp(j.by))
			return
		}
		list := j.checkpoints()
		if oldest := slices.IndexFunc(list, func(c *checkpoint) bool { return c.now() == Kept }); oldest >= 0 {
			j.check(list[oldest], err)
		}
	}
}

// check fails a checkpoint for an error of its scratch space.
func (t *Tracker) check(c *checkpoint, err error) {
	switch {
	case err == nil, errors.Is(err, blk.ErrCanceled):
	case errors.Is(err, errOverLimit):
		t.giveUp(c, Failed, fmt.Sprintf("the guest overwrote more than the %s of scratch space: raise scratch_size, or keep checkpoints for less long",
			units.FormatBytes(t.config.ScratchSize())))
	case isFull(err):
		t.giveUp(c, Failed, fmt.Sprintf("there is no scratch space left (%v): free some, or set scratch_dir to a larger file system", err))
	default:
		t.giveUp(c, Failed, fmt.Sprintf("its scratch space cannot be used (%v): repair that storage, or set scratch_dir", err))
	}
}
