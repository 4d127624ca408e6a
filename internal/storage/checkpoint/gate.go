package checkpoint

import (
	"context"
	"errors"
	"slices"
	"time"

	"flubber/blk"
	"flubber/internal/storage/extent"
)

// recallEvery repeats a recall, since a write that was at the disk may have found no space and wait for some.
const recallEvery = 50 * time.Millisecond

// gate is the one place that all of a volume's writes pass. It belongs to the
// disk's thread. With no checkpoint it only counts them, so that it can tell
// when none is under way.
type gate struct {
	tracker *Tracker
	spare   []*write
	waiting []*write // for a copy or for the gate to open, oldest first
	passed  []*write // those that the scheduler has, in no order

	shut      bool
	quiet     chan struct{} // to close when none is left there
	insisting bool          // another recall is due
}

// write is a request that changes the volume. It stands in as the request's
// source while the scheduler has it.
type write struct {
	port     *port
	request  *blk.Request
	source   blk.Source
	audits   []*audit           // that were told of it
	stopCopy context.CancelFunc // set from when a copy is started for it until that has ended
	unwanted bool               // its source has asked to have it back
	index    int                // in passed
}

type port struct {
	blk.Port
	gate       *gate
	background bool
}

func (p *port) Submit(r *blk.Request) {
	if r.Op == blk.Read || r.Op == blk.Flush {
		p.Port.Submit(r)
		return
	}
	g := p.gate
	w := g.newWrite()
	*w = write{port: p, request: r, source: r.Source}
	if !g.pass(w) {
		g.waiting = append(g.waiting, w)
	}
}

func (p *port) Cancel(match func(*blk.Request) bool) {
	var canceled []*write
	p.gate.waiting = slices.DeleteFunc(p.gate.waiting, func(w *write) bool {
		if w.port.background != p.background || !match(w.request) {
			return false
		}
		canceled = append(canceled, w)
		return true
	})
	for _, w := range canceled {
		if w.stopCopy != nil {
			w.stopCopy()
		}
		w.source.Complete(w.request, blk.ErrCanceled) // it is not used again, as a copy may refer to it
	}
	for _, w := range p.gate.passed {
		w.request.Source = w.source
		w.unwanted = w.unwanted || w.port.background == p.background && match(w.request)
		w.request.Source = w
	}
	defer p.gate.insist()
	p.Port.Cancel(func(r *blk.Request) bool {
		switch s := r.Source.(type) {
		case *write:
			return s.unwanted
		case *ownRequest:
			return s.ctx.Err() != nil
		}
		return match(r)
	})
}

func (g *gate) newWrite() *write {
	last := len(g.spare) - 1
	if last < 0 {
		return new(write)
	}
	w := g.spare[last]
	g.spare = g.spare[:last]
	return w
}

// pass hands w to the scheduler, or reports that it must wait.
func (g *gate) pass(w *write) bool {
	if g.shut {
		return false
	}
	t, r := g.tracker, w.request
	if list := t.checkpoints(); len(list) > 0 {
		span := extent.Of(&r.IO)
		if slices.ContainsFunc(list, func(c *checkpoint) bool { return c.needs(span) }) {
			g.startCopy(w, span)
			return false
		}
		list[len(list)-1].changed.set(span)
	}
	// A copy that is no longer needed may still refer to w, which then cannot be used again.
	if w.stopCopy != nil {
		w = &write{port: w.port, request: r, source: w.source}
	}
	w.audits = t.group.watching()
	for _, a := range w.audits {
		a.began(&r.IO)
	}
	w.index, g.passed = len(g.passed), append(g.passed, w)
	r.Source = w
	w.port.Port.Submit(r)
	return true
}

func (g *gate) startCopy(w *write, span extent.Range) {
	if w.stopCopy != nil {
		return
	}
	t := g.tracker
	ctx, stop := context.WithCancel(context.Background())
	by := payer{ctx: ctx, background: w.port.background, urgent: w.request.Urgent}
	w.stopCopy = stop
	go func() {
		defer stop()
		t.copier.preserve(span, by)
		t.thread.Do(func() {
			w.stopCopy = nil
			g.retry()
		})
	}()
}

// retry passes the waiting writes that can go now.
func (g *gate) retry() { g.waiting = slices.DeleteFunc(g.waiting, g.pass) }

// Complete is how the scheduler gives a write back.
func (w *write) Complete(r *blk.Request, err error) {
	g, source := w.port.gate, w.source
	r.Source = source
	last := len(g.passed) - 1
	g.passed[w.index], g.passed[last].index = g.passed[last], w.index
	g.passed = g.passed[:last]
	for _, a := range w.audits {
		a.ended(&r.IO, errors.Is(err, blk.ErrCanceled))
	}
	g.noteQuiet()
	// One that waited for space in pieces may come back long after it was recalled.
	if err == blk.ErrCanceled && !w.unwanted { //nolint:errorlint // a device that drops a departed client's write wraps it
		if g.waiting = append(g.waiting, w); !g.shut {
			g.tracker.thread.Do(g.retry)
		}
		return
	}
	*w = write{}
	g.spare = append(g.spare, w)
	source.Complete(r, err)
}

// close holds new writes, and closes quiet once the volume stands still.
func (g *gate) close(quiet chan struct{}) {
	g.shut, g.quiet = true, quiet
	g.recall()
}

// recall takes back the writes that have not started. A long queue, a low cap or a full file
// system must not keep the VM's other volumes waiting, nor a departed client's write alive.
func (g *gate) recall() {
	later := g.waiting
	g.waiting = nil
	ports := g.tracker.config.Ports
	for _, p := range []blk.Port{ports.Guest, ports.Background} {
		p.Cancel(func(r *blk.Request) bool {
			w, ok := r.Source.(*write)
			return ok && w.port.gate == g && g.wantsBack(w)
		})
	}
	g.waiting = append(g.waiting, later...)
	g.noteQuiet()
	g.insist()
}

func (g *gate) wantsBack(w *write) bool { return g.shut || w.unwanted }

// insist repeats a recall for as long as the scheduler has a write that it was for.
func (g *gate) insist() {
	if g.insisting || !slices.ContainsFunc(g.passed, g.wantsBack) {
		return
	}
	g.insisting = true
	time.AfterFunc(recallEvery, func() {
		g.tracker.thread.Do(func() {
			if g.insisting = false; slices.ContainsFunc(g.passed, g.wantsBack) {
				g.recall()
			}
		})
	})
}

func (g *gate) noteQuiet() {
	if g.quiet != nil && len(g.passed) == 0 {
		close(g.quiet)
		g.quiet = nil
	}
}

func (g *gate) open() {
	g.shut, g.quiet = false, nil
	g.retry()
}
