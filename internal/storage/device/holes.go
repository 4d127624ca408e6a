package device

import (
	"context"
	"errors"
	"fmt"

	"golang.org/x/sys/unix"

	"flubber/blk"
	"flubber/internal/storage/extent"
)

// Zeroes is the extent.Map of what is known to read as zeroes. Any goroutine may call it.
func (v *Volume) Zeroes(ctx context.Context, r extent.Range) (extent.List, error) {
	list, err := v.backing.zeroes(ctx, r)
	if err != nil {
		return nil, fmt.Errorf("find the holes in %s: %w", v.info.Path, err)
	}
	return list, nil
}

// IsHole reports whether a range is known to read as zeroes. Unlike Zeroes it
// takes a moment however large the file is, and asks no server.
func (v *Volume) IsHole(r extent.Range) bool {
	image, ok := v.backing.(*image)
	if !ok {
		return false
	}
	data, err := image.file.seek(r.Start, unix.SEEK_DATA)
	return err == nil && data >= r.End || errors.Is(err, unix.ENXIO) && image.file.checkLength(r.End) == nil
}

// zeroes gives whole sectors, wherever the file's holes begin. A block device cannot tell of any.
func (v *image) zeroes(_ context.Context, r extent.Range) (list extent.List, _ error) {
	f := &v.file
	for r.Length() > 0 && len(list) < extent.Most-1 {
		data, err := f.seek(r.Start, unix.SEEK_DATA)
		if errors.Is(err, unix.ENXIO) {
			return list.With(r, true), f.checkLength(r.End)
		}
		data = max(r.Start, data/blk.Sector*blk.Sector)
		hole := r.End
		if err == nil && data < r.End {
			hole, err = f.seek(data, unix.SEEK_HOLE)
		}
		if err != nil {
			return list.With(r, false), nil //nolint:nilerr // where holes cannot be found, all is data
		}
		found := r.Intersect(extent.Range{Start: data, End: max(hole, data+1)}.Widen(blk.Sector))
		list = list.With(extent.Range{Start: r.Start, End: min(data, r.End)}, true).With(found, false)
		r.Start = found.End
	}
	return list, nil
}

func (r *remote) zeroes(ctx context.Context, span extent.Range) (extent.List, error) {
	// A sector that the export has only a part of counts as data.
	if stored := blk.Bytes(r.stored.Load()); span.End > stored && stored < r.size() {
		last := r.size() - blk.Sector
		if span.Start >= last {
			return extent.List{}.With(span, false), nil
		}
		span.End = last
	}
	return r.client.Zeroes(ctx, span)
}

// seek takes and returns offsets of the volume. It moves the descriptor's position, which nothing uses.
func (f *file) seek(offset blk.Bytes, whence int) (blk.Bytes, error) {
	if f.blockDevice {
		return 0, unix.EINVAL
	}
	at, err := unix.Seek(f.fd, int64(f.start+offset), whence)
	return blk.Bytes(at) - f.start, err
}

// checkLength keeps what was cut off an image from passing for a hole.
func (f *file) checkLength(end blk.Bytes) error {
	whole, err := length(f.fd)
	if err == nil && whole+blk.Sector <= f.start+end {
		err = fmt.Errorf("it was truncated to %d bytes: %w", whole, unix.EIO)
	}
	return err
}
