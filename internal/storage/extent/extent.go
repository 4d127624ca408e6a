// Package extent describes which parts of a volume have some property, such as
// reading as zeroes or having changed.
package extent

import (
	"context"
	"iter"

	"flubber/blk"
)

// Most bounds the extents in one answer of a Map.
const Most = 4096

// Range is the bytes of a volume from Start up to End.
type Range struct{ Start, End blk.Bytes }

// Of returns the range that an operation covers.
func Of(io *blk.IO) Range { return Range{io.Offset, io.Offset + io.Length} }

// Length is zero or less for an empty range.
func (r Range) Length() blk.Bytes { return r.End - r.Start }

// Intersect returns the bytes that are in both ranges.
func (r Range) Intersect(other Range) Range {
	return Range{max(r.Start, other.Start), min(r.End, other.End)}
}

// Widen rounds r out to multiples of unit.
func (r Range) Widen(unit blk.Bytes) Range {
	return Range{r.Start / unit * unit, (r.End + unit - 1) / unit * unit}
}

// Pieces cuts r at the multiples of unit.
func (r Range) Pieces(unit blk.Bytes) iter.Seq[Range] {
	return func(yield func(Range) bool) {
		for at := r.Start; at < r.End; {
			piece := Range{at, min(r.End, at/unit*unit+unit)}
			if !yield(piece) {
				return
			}
			at = piece.End
		}
	}
}

// Extent is a range that has the property throughout if Set, and else nowhere for certain.
type Extent struct {
	Range
	Set bool
}

// List is consecutive extents.
type List []Extent

// With adds the extent that follows the list, and merges it with a like one.
func (l List) With(r Range, set bool) List {
	switch last := len(l) - 1; {
	case r.Length() <= 0:
	case last >= 0 && l[last].Set == set:
		l[last].End = r.End
	default:
		return append(l, Extent{r, set})
	}
	return l
}

// Map describes the start of a range that is not empty: at least one byte of
// it, and nothing beyond it. It may block.
type Map func(ctx context.Context, r Range) (List, error)

// Walk asks as often as it takes to visit all of r. It stops at the first error.
func (m Map) Walk(ctx context.Context, r Range, visit func(Extent) error) error {
	for r.Length() > 0 {
		list, err := m(ctx, r)
		if err != nil {
			return err
		}
		for _, e := range list {
			if err := visit(e); err != nil {
				return err
			}
			r.Start = e.End
		}
	}
	return nil
}
