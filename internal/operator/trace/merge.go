package trace

import (
	"cmp"
	"container/heap"
	"io"
	"slices"

	"flubber/blk"
	"flubber/blktrace"
)

// maxCursors bounds the stretches that are read at once, at 64 KiB each. A
// trace needs one for each CPU.
const maxCursors = 1024

// cursor is the next record of one stretch.
type cursor struct {
	stretch
	reader recordReader
	record blktrace.Record
	at     blk.Time // a note takes the time of the record before it
}

// merge visits the records of all stretches in order of time.
func (r *reading) merge(visit func(*blktrace.Record) error) error {
	waiting := r.stretches
	slices.SortStableFunc(waiting, func(a, b stretch) int { return cmp.Compare(a.first, b.first) })
	var open cursors
	for len(open) > 0 || len(waiting) > 0 {
		var err error
		if len(waiting) > 0 && len(open) < maxCursors && (len(open) == 0 || waiting[0].first <= open[0].at) {
			err, waiting = r.begin(&open, waiting[0]), waiting[1:]
		} else if err = visit(&open[0].record); err == nil {
			err = r.advance(&open)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (r *reading) begin(open *cursors, s stretch) error {
	c := &cursor{stretch: s, at: s.first}
	if s.end == toEnd {
		c.reader = newRecordReader(counter{s.file, r})
	} else {
		c.reader = blktrace.NewReader(counter{io.NewSectionReader(s.file, s.start, s.end-s.start), r})
	}
	if err := c.next(); err != nil {
		return r.ended(c.file, c.start, err)
	}
	heap.Push(open, c)
	return nil
}

func (r *reading) advance(open *cursors) error {
	c := (*open)[0]
	if err := c.next(); err != nil {
		heap.Pop(open)
		return r.ended(c.file, c.start+c.reader.Offset(), err)
	}
	heap.Fix(open, 0)
	return nil
}

func (c *cursor) next() error {
	err := c.reader.Read(&c.record)
	if err == nil && timed(&c.record) {
		c.at = c.record.At
	}
	return err
}

// cursors is a heap with the earliest on top. Within one instant a request's
// steps keep their order.
type cursors []*cursor

func (h cursors) Len() int      { return len(h) }
func (h cursors) Swap(i, j int) { h[i], h[j] = h[j], h[i] }
func (h *cursors) Push(c any)   { *h = append(*h, c.(*cursor)) }

func (h cursors) Less(i, j int) bool {
	return h[i].at < h[j].at || h[i].at == h[j].at && h[i].record.Kind < h[j].record.Kind
}

func (h *cursors) Pop() any {
	last := (*h)[len(*h)-1]
	*h = slices.Delete(*h, len(*h)-1, len(*h))
	return last
}
