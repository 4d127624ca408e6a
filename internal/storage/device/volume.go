package device

import (
	"context"
	"errors"
	"fmt"
	"math"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"flubber/blk"
	"flubber/internal/nbd"
	"flubber/internal/storage/extent"
)

// Volume is an open volume. Its methods may block, and must not be called on the disk's thread.
type Volume struct {
	info    Info
	backing backing
	blk     blk.Volume
	owned   *atomic.Bool // if it is Shared
	filter  *filter
	checker checker
	toEnd   bool // it has no size of its own
}

// backing is where a volume is stored: an image or a remote.
type backing interface {
	size() blk.Bytes
	grow(size blk.Bytes) error
	zeroes(ctx context.Context, r extent.Range) (extent.List, error)
	close() error
}

// Open opens and locks a volume. It waits a few seconds for the I/O of a daemon that was killed.
func (d *Disk) Open(ctx context.Context, spec Spec) (*Volume, error) {
	owned := new(atomic.Bool)
	if spec.Shared {
		spec.InUse = owned.Load // a guest that has left is still attached
	}
	v, err := d.openBacking(ctx, spec)
	if err != nil {
		return nil, err
	}
	v.owned = owned
	v.filter, v.toEnd = newFilter(d.thread, v.blk.Device, spec), spec.Size == 0
	v.blk.Device = v.filter
	if err := v.checker.watch(v.info, v.toEnd && spec.Offset == 0 && !spec.Shared); err != nil {
		return nil, errors.Join(err, v.Close())
	}
	return v, nil
}

func (d *Disk) openBacking(ctx context.Context, spec Spec) (*Volume, error) {
	if nbd.IsURI(spec.Path) {
		return d.openRemote(ctx, spec)
	}
	if spec.Qcow2Socket != "" {
		return d.openQcow2(ctx, spec)
	}
	return d.openImage(ctx, spec)
}

// Blk returns the volume as the scheduler sees it.
func (v *Volume) Blk() *blk.Volume { return &v.blk }

// Info describes the volume at its present size.
func (v *Volume) Info() Info { return v.info.Resized(v.backing.size()) }

// Grow enlarges the volume, and its file if need be. A block device or an NBD
// export must be large enough already.
func (v *Volume) Grow(size blk.Bytes) (err error) {
	switch now := v.backing.size(); {
	case size < now:
		err = fmt.Errorf("the volume has %d bytes, and shrinking it to %d would lose data", now, size)
	case size > math.MaxInt64/2-v.info.Offset:
		err = unix.EFBIG
	default:
		err = v.backing.grow(size)
	}
	if err != nil {
		return fmt.Errorf("resize %s: %w", v.info.Path, err)
	}
	return nil
}

// Close flushes the volume and unlocks it. No command may be pending.
func (v *Volume) Close() error {
	defer v.checker.close()
	return v.backing.close()
}

func errTooSmall(has, needs blk.Bytes) error {
	return fmt.Errorf("it has only %d bytes and %d are needed; enlarge it first", has, needs)
}
