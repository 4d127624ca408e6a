package device

import (
	"context"
	"errors"
	"fmt"

	"golang.org/x/sys/unix"

	"flubber/blk"
	"flubber/internal/storage/claim"
	"flubber/internal/storage/health"
)

const noLock health.Kind = "no-lock"

// image is a volume in a file or block device of this host. It is a blk.Device.
type image struct {
	disk  *Disk
	info  Info
	claim *claim.Claim
	file  file
	route route

	ranges rangeLock // owned by the thread
}

func (d *Disk) openImage(ctx context.Context, spec Spec) (*Volume, error) {
	mode := unix.O_RDWR
	if spec.ReadOnly {
		mode = unix.O_RDONLY
	}
	fd, info, err := open(spec, mode)
	if err != nil {
		return nil, err
	}
	held, err := claim.Take(ctx, claim.Request{
		Path: spec.Path, Object: info.place.Object(), FD: fd, Range: info.span(), Write: !spec.ReadOnly, Shared: spec.Shared,
	})
	if err != nil {
		_ = unix.Close(fd)
		return nil, fmt.Errorf("%s: %w", spec.Path, err)
	}
	v := &image{disk: d, info: info, claim: held}
	v.file = file{fd: fd, blockDevice: info.isBlockDevice(), block: 1, memoryAlign: 1, start: info.Offset, edges: held.Edges()}
	whole, err := length(fd)
	if err != nil {
		return nil, errors.Join(err, v.close())
	}
	v.file.end.Store(int64(info.Offset + info.Size))
	v.file.stored.Store(int64(min(whole, info.Offset+info.Size)))
	if held.Unlocked != nil {
		spec.Health.Warnf(noLock, "%s is not locked, as %v: nothing keeps out a second writer, or a killed daemon's late writes; "+
			"turn locking on for the file system, or move the image", spec.Path, held.Unlocked)
	}
	// A read that notes its time can wait for the journal. Only the file's owner may prevent that.
	_ = v.file.setFlag(unix.O_NOATIME, true)
	if v.route, err = d.chooseRoute(v); err != nil {
		return nil, errors.Join(err, v.close())
	}
	return &Volume{info: info, backing: v, blk: blk.Volume{Device: v, Layout: d.locate(info, fd)}}, nil
}

func (d *Disk) locate(info Info, fd int) blk.Layout {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.options.Model != nil {
		return d.atlas.Lay(info.place, info.span())
	}
	return d.atlas.Map(info.place, fd, info.span())
}

func (v *image) size() blk.Bytes { return blk.Bytes(v.file.end.Load()) - v.file.start }

func (v *image) grow(size blk.Bytes) error {
	return v.file.grow(v.file.start+size, !v.file.blockDevice && !v.info.ReadOnly)
}

func (v *image) close() error {
	defer v.claim.Release()
	defer func() { _ = unix.Close(v.file.fd) }()
	if v.info.ReadOnly {
		return nil
	}
	if err := v.file.flush(); err != nil {
		return fmt.Errorf("flush %s: %w", v.info.Path, err)
	}
	return nil
}
