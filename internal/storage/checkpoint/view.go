package checkpoint

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/sys/unix"

	"flubber/blk"
	"flubber/internal/storage/extent"
)

// View is a volume as it was at a checkpoint. It is a blk.Port that takes only
// reads, as background work. Once the checkpoint is no longer Kept, all fail.
//
// It asks the live volume first and then puts the saved clusters over the
// answer. A cluster that is unsaved by then was not written meanwhile.
type View struct {
	blk.Port
	tracker    *Tracker
	checkpoint *checkpoint
}

// View returns a checkpoint's view, or nil if it cannot be read. It does not block.
func (t *Tracker) View(id string) *View {
	list := t.checkpoints()
	if i := indexOf(list, id); i >= 0 && list[i].now() == Kept {
		return &View{t.config.Ports.Background, t, list[i]}
	}
	return nil
}

// viewRead stands in as a read's source while the live volume is read.
type viewRead struct {
	view   *View
	source blk.Source
}

// Submit begins a request, on the disk's thread.
func (v *View) Submit(r *blk.Request) {
	switch {
	case r.Op == blk.Flush:
		v.Do(func() { r.Source.Complete(r, nil) })
	case r.Op != blk.Read:
		v.Do(func() { r.Source.Complete(r, unix.EROFS) })
	case v.checkpoint.needs(extent.Of(&r.IO)):
		r.Source = &viewRead{v, r.Source}
		v.Port.Submit(r)
	default:
		go v.overlay(r)
	}
}

// Cancel takes back the reads that wait for the live volume and match.
func (v *View) Cancel(match func(*blk.Request) bool) {
	v.Port.Cancel(func(r *blk.Request) bool {
		read, ok := r.Source.(*viewRead)
		if !ok {
			return false
		}
		r.Source = read.source
		defer func() { r.Source = read }()
		return match(r)
	})
}

func (read *viewRead) Complete(r *blk.Request, err error) {
	r.Source = read.source
	switch c := read.view.checkpoint; {
	case err != nil:
		r.Source.Complete(r, err)
	case c.scratch.saved.none(extent.Of(&r.IO)):
		r.Source.Complete(r, c.readable())
	default:
		go read.view.overlay(r)
	}
}

// overlay puts the saved clusters into r's data, and completes it.
func (v *View) overlay(r *blk.Request) {
	c := v.checkpoint
	err := v.readSaved(r)
	v.tracker.check(c, err)
	if err = errors.Join(err, c.readable()); err != nil {
		err = fmt.Errorf("%s: %w", err.Error(), unix.EIO) // whatever the scratch space said, it is no news of the volume
	}
	v.Do(func() { r.Source.Complete(r, err) })
}

func (v *View) readSaved(r *blk.Request) error {
	s, at := v.checkpoint.scratch, r.Offset
	for _, data := range r.Data {
		for run := range s.saved.runs(extent.Range{Start: at, End: at + blk.Bytes(len(data))}, true) {
			if err := s.read(run.Start, data[run.Start-at:run.End-at]); err != nil {
				return err
			}
		}
		at += blk.Bytes(len(data))
	}
	return nil
}

// Zeroes is the extent.Map of what read as zeroes at the checkpoint.
func (v *View) Zeroes(ctx context.Context, r extent.Range) (extent.List, error) {
	live, err := v.tracker.config.Zeroes(ctx, r)
	if err != nil {
		return nil, err
	}
	s := v.checkpoint.scratch
	var list extent.List
	for _, e := range live {
		for rest := e.Range; rest.Length() > 0 && len(list) < extent.Most; {
			unsaved := extent.Range{Start: rest.Start, End: s.saved.find(rest, true)}
			rest.Start = unsaved.End
			saved := extent.Range{Start: rest.Start, End: s.saved.find(rest, false)}
			list = list.With(unsaved, e.Set)
			for hole := range s.zeroes.runs(saved, true) {
				list = list.With(extent.Range{Start: rest.Start, End: hole.Start}, false).With(hole, true)
				rest.Start = hole.End
			}
			list = list.With(extent.Range{Start: rest.Start, End: saved.End}, false)
			rest.Start = saved.End
		}
	}
	return list[:min(len(list), extent.Most)], v.checkpoint.readable()
}

// Changes returns, by the name of each earlier checkpoint for which that is
// known, the map of what changed from it to this one. It does not block.
func (v *View) Changes() map[string]extent.Map {
	maps := map[string]extent.Map{}
	list := v.tracker.checkpoints()
	for _, earlier := range list[:max(0, slices.Index(list, v.checkpoint))] {
		if earlier.now() < Lost {
			maps[earlier.Name] = func(_ context.Context, r extent.Range) (extent.List, error) { return v.changesSince(earlier, r) }
		}
	}
	return maps
}

// changesAtOnce bounds the blocks that one answer covers, and so the work for it.
const changesAtOnce = 1 << 18

// changesSince counts all that a volume has grown by as changed.
func (v *View) changesSince(earlier *checkpoint, r extent.Range) (extent.List, error) {
	list := v.tracker.checkpoints()
	from, to := slices.Index(list, earlier), slices.Index(list, v.checkpoint)
	if from < 0 || to < 0 {
		return nil, fmt.Errorf("checkpoint %s or %s was removed", earlier.Name, v.checkpoint.Name)
	}
	r.End = min(r.End, r.Start+changesAtOnce*earlier.Block)
	base := r.Widen(earlier.Block).Start
	union := newBitmap(r.End-base, earlier.Block)
	for _, c := range list[from:to] {
		for run := range c.changed.runs(r, true) {
			union.set(extent.Range{Start: run.Start - base, End: run.End - base})
		}
	}
	union.set(extent.Range{Start: max(0, earlier.Size-base), End: r.End - base})

	var changes extent.List
	for run := range union.runs(extent.Range{Start: r.Start - base, End: r.End - base}, true) {
		changes = changes.With(extent.Range{Start: r.Start, End: run.Start + base}, false)
		changes = changes.With(extent.Range{Start: run.Start + base, End: run.End + base}, true)
		r.Start = run.End + base
	}
	changes = changes.With(r, false)
	if earlier.now() >= Lost {
		return nil, fmt.Errorf("the changes since checkpoint %s are not known: it is %s", earlier.Name, earlier.now())
	}
	return changes[:min(len(changes), extent.Most)], v.checkpoint.readable()
}
