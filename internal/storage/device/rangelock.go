package device

import (
	"slices"

	"flubber/blk"
)

// rangeLock keeps an op that rewrites part of a block apart from every other
// that changes the block. Conflicting ops run in the order they came. While no
// op is partial, as with most guests, it costs a constant time.
type rangeLock struct {
	running  []*op // in no order
	waiting  []*op // oldest first
	partials int   // in both
}

// lockEntry is an op's state in its volume's rangeLock.
type lockEntry struct {
	from, to blk.Bytes // rounded out to blocks
	partial  bool
	holds    bool
	index    int // in running
}

// acquire reports whether o may begin. If not, release begins it later.
func (l *rangeLock) acquire(o *op) bool {
	f, c := &o.image.file, o.command
	if f.block == 1 || !modifies(c.Op) {
		return true
	}
	at := f.start + c.Offset
	o.lockEntry = lockEntry{from: f.floor(at), to: f.ceil(at + c.Length), partial: !f.wholeBlocks(&c.IO)}
	if o.partial {
		l.partials++
	}
	if l.partials > 0 && (o.clashes(l.running) || o.clashes(l.waiting)) {
		l.waiting = append(l.waiting, o)
		return false
	}
	l.admit(o)
	return true
}

func (l *rangeLock) admit(o *op) {
	o.holds, o.index = true, len(l.running)
	l.running = append(l.running, o)
}

func (l *rangeLock) release(o *op) {
	if !o.holds {
		return
	}
	o.holds = false
	last := l.running[len(l.running)-1]
	l.running[o.index], last.index = last, o.index
	l.running = l.running[:len(l.running)-1]
	if o.partial {
		l.partials--
	}
	// With blocks to respect, no op ends within begin, so this is not re-entered.
	for i := 0; i < len(l.waiting); {
		w := l.waiting[i]
		if !w.clashesWith(o) || w.clashes(l.running) || w.clashes(l.waiting[:i]) {
			i++
			continue
		}
		l.waiting = slices.Delete(l.waiting, i, i+1)
		l.admit(w)
		w.begin()
	}
}

func (o *op) clashes(others []*op) bool { return slices.ContainsFunc(others, o.clashesWith) }

func (o *op) clashesWith(other *op) bool {
	return (o.partial || other.partial) && o.from < other.to && other.from < o.to
}
