package daemon

import (
	"context"
	"errors"
	"fmt"
	"net/http"

	"flubber/blk"
	"flubber/internal/daemon/config"
	"flubber/internal/daemon/control"
	"flubber/internal/daemon/state"
	"flubber/internal/storage/device"
	"flubber/internal/units"
)

// ResizeVolume grows a volume and tells its guest.
func (d *Daemon) ResizeVolume(ctx context.Context, name string, request control.Resize) (control.Volume, error) {
	var spec config.Volume
	v, _, err := d.hold(name, func(v *volume) error {
		if spec = v.spec; v.export == nil || !v.settled.happened() {
			return control.Errorf(http.StatusConflict, "volume %s is not being served: see flubberctl status", name)
		}
		return nil
	})
	if err != nil {
		return control.Volume{}, err
	}
	err = bounded(ctx, "resizing volume "+name, func() error {
		defer d.release(v)
		v.storage.Lock()
		defer v.storage.Unlock()
		size, err := v.newSize(spec, d.runDir, blk.Bytes(request.SizeBytes))
		if err == nil {
			err = d.grow(v, spec, size)
		}
		if err != nil {
			return control.Errorf(http.StatusUnprocessableEntity, "volume %s: %v", name, err)
		}
		return nil
	})
	if err != nil {
		return control.Volume{}, err
	}
	return d.Volume(ctx, name)
}

// newSize checks the size that was asked for, or finds it if none was. v.storage is held.
func (v *volume) newSize(spec config.Volume, runDir string, size blk.Bytes) (blk.Bytes, error) {
	if err := v.ctx.Err(); err != nil {
		return 0, errors.New("it is closing")
	}
	now := v.store.Info()
	switch {
	case size%spec.Sector() != 0:
		return 0, fmt.Errorf("%d bytes is not a whole number of %d-byte sectors: use a unit like GiB", size, spec.Sector())
	case size == 0 && spec.Size != 0:
		return 0, errors.New("it is a slice with a size of its own: give the new size")
	case size == 0 && config.IsURI(spec.Path):
		return 0, errors.New("it is on an NBD server: give the new size")
	case size == 0:
		found, err := device.Inspect(storageOf(spec, runDir))
		if err != nil {
			return 0, err
		} else if found.ID != now.ID {
			return 0, fmt.Errorf("%s is no longer the file that is being served: remove the volume and add it again", spec.Path)
		}
		size = found.Size
	}
	if size < now.Size {
		return 0, fmt.Errorf("shrinking it from %s to %s would cut off the guest's data: a volume can only grow",
			units.FormatBytes(now.Size), units.FormatBytes(size))
	}
	return size, spec.CheckSectors(size)
}

// grow enlarges the storage and saves the size before any guest can write
// beyond the old end. v.storage is held.
func (d *Daemon) grow(v *volume, spec config.Volume, size blk.Bytes) error {
	guests := v.countGuests(v.export)
	v.store.Check(guests() > 0) // while it can still see that the file has grown
	grown := v.store.Info().Resized(size)
	if other := d.aliasOf(v, grown); other != "" && d.aliasOf(v, v.store.Info()) == "" {
		return overlapError(grown, other)
	}
	if err := d.reclaim(v, grown); err != nil {
		return err
	}
	if err := v.checkpoints.Load().Grow(func() error { return v.store.Grow(size) }); err != nil {
		return errors.Join(err, d.reclaim(v, v.store.Info()))
	}
	if spec.Size != 0 { // otherwise the file itself remembers
		err := d.state.Update(func(s state.State) error {
			s.Grown[v.name] = state.Slice{Path: spec.Path, Offset: spec.Offset, Size: size}
			return nil
		})
		if err != nil {
			return err
		}
		spec.Size = size
	}
	d.mu.Lock()
	v.spec = spec
	v.export.Resize(size)
	d.mu.Unlock()
	v.tracker.SetStorage(storageSeen(v.store.Info()), guests)
	v.vhost.Resize(size)
	v.rings.Resize(size)
	d.nbdDevices.Refresh()
	v.log.Info().Int64("bytes", int64(size)).Msg("resized")
	return nil
}

// reclaim changes the bytes that a volume has reserved.
func (d *Daemon) reclaim(v *volume, info device.Info) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	err := d.checkOverlap(v, info)
	if err == nil {
		v.claim = &info
	}
	return err
}
