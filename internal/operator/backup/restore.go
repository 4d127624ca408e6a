package backup

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"flubber/blk"
	"flubber/internal/daemon/config"
	"flubber/internal/daemon/control"
	"flubber/internal/nbd"
	"flubber/internal/storage/extent"
)

// Restored says what a restore has done.
type Restored struct {
	Point   Point            `json:"point"`
	Volumes []RestoredVolume `json:"volumes"`
}

// RestoredVolume is one volume of a restore.
type RestoredVolume struct {
	Volume   string    `json:"volume"`
	File     string    `json:"file"`
	Written  blk.Bytes `json:"written_bytes"`
	ReadOnly bool      `json:"read_only"` // and so left alone

	image Image
}

// Restore brings back a point, or with number zero the newest. targets maps the
// names of the backup's volumes to the VM's; if it is empty, all go to their own.
// It writes nothing until every volume and every file has been checked.
func (j Job) Restore(ctx context.Context, number int, targets map[string]string) (r Restored, _ error) {
	chain, err := Read(j.Dir)
	if err == nil {
		r.Point, err = chain.point(number)
	}
	if err == nil {
		r.Volumes, err = j.match(ctx, r.Point, targets)
	}
	if err == nil {
		err = checkTools()
	}
	if err == nil {
		err = j.verify(ctx, chain, r.Volumes)
	}
	if err != nil {
		return r, err
	}
	return r, j.restore(ctx, chain, r.Volumes)
}

func (c *Chain) point(number int) (Point, error) {
	if number == 0 {
		return c.last(), nil
	}
	if i := slices.IndexFunc(c.Points, func(p Point) bool { return p.Number == number }); i >= 0 {
		return c.Points[i], nil
	}
	return Point{}, fmt.Errorf("%s has no point %d: its points are %d to %d", c.dir, number, c.Points[0].Number, c.last().Number)
}

// match finds the volume that each image goes to, and checks that it can take it.
func (j Job) match(ctx context.Context, point Point, targets map[string]string) (matched []RestoredVolume, _ error) {
	volumes, err := j.volumes(ctx)
	if err != nil {
		return nil, err
	}
	whole := len(targets) == 0
	if whole {
		targets = map[string]string{}
		for _, image := range point.Images {
			targets[image.Volume] = image.Volume
		}
		if i := slices.IndexFunc(volumes, func(v control.Volume) bool { return v.Attached }); i >= 0 {
			return nil, errAttached(volumes[i].Name)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(targets)) {
		image, found := point.image(name)
		i := slices.IndexFunc(volumes, func(v control.Volume) bool { return v.Name == targets[name] })
		switch {
		case !found:
			return nil, fmt.Errorf("point %d has no volume %q: --list shows what it has", point.Number, name)
		case i < 0:
			return nil, fmt.Errorf("VM %s has no volume %s: add one, or say where the backup goes with --volume %s=TARGET", j.VM, targets[name], name)
		case slices.ContainsFunc(matched, func(m RestoredVolume) bool { return m.Volume == targets[name] }):
			return nil, fmt.Errorf("two backups would go to volume %s: give each its own", targets[name])
		}
		if err := canTake(volumes[i], image, whole); err != nil {
			return nil, err
		}
		matched = append(matched, RestoredVolume{Volume: targets[name], File: image.File, ReadOnly: volumes[i].ReadOnly, image: image})
	}
	return matched, nil
}

func canTake(v control.Volume, image Image, passOverReadOnly bool) error {
	switch {
	case v.ReadOnly && passOverReadOnly:
	case v.Error != "":
		return fmt.Errorf("volume %s is not being served: %s", v.Name, v.Error)
	case v.Attached:
		return errAttached(v.Name)
	case v.ReadOnly:
		return fmt.Errorf("volume %s is read_only: restore to another", v.Name)
	case v.Owner != "":
		return fmt.Errorf("volume %s has migration = true, so only a guest may write to it: remove that key on every host for the restore", v.Name)
	case blk.Bytes(v.SizeBytes) < image.Size:
		return fmt.Errorf("volume %s is smaller than its backup: grow it with \"flubberctl volume resize %[1]s %d\"", v.Name, image.Size)
	}
	return nil
}

func errAttached(volume string) error {
	return fmt.Errorf("a guest is attached to volume %s: stop it first", volume)
}

// verify reads every file that is needed, so that a damaged backup does not cost the volume too.
func (j Job) verify(ctx context.Context, chain *Chain, volumes []RestoredVolume) error {
	const advice = "restore an earlier point, or salvage this one with qemu-img"
	done := tally{step: "checking the backup", progress: j.Progress}
	var needed []Image
	for _, v := range volumes {
		if v.ReadOnly {
			continue
		}
		if err := chain.Present(v.image); err != nil {
			return fmt.Errorf("%w: %s", err, advice)
		}
		needed = append(needed, chain.ancestry(v.image)...)
	}
	for _, image := range needed {
		done.total += image.FileBytes
	}
	for _, image := range needed {
		if err := chain.verify(ctx, image, done.add); ctx.Err() != nil {
			return errInterrupted
		} else if err != nil {
			return fmt.Errorf("%w: %s", err, advice)
		}
	}
	return nil
}

func (j Job) restore(ctx context.Context, chain *Chain, volumes []RestoredVolume) error {
	done := tally{step: "restoring " + j.VM, progress: j.Progress}
	transfers := map[*RestoredVolume]*transfer{}
	for i := range volumes {
		v := &volumes[i]
		if v.ReadOnly {
			continue
		}
		server, err := openImage(ctx, chain.path(v.File), true)
		if err != nil {
			return err
		}
		defer func() { _ = server.close() }() // it only read
		t := &transfer{from: server.session, size: v.image.Size}
		if t.to, err = dial(ctx, "volume "+v.Volume, config.BackgroundSocket(j.RunDir), v.Volume); err != nil {
			return err
		}
		defer t.to.close()
		if t.to.Info.Flags.Has(nbd.FlagReadOnly) {
			return errAttached(v.Volume)
		}
		data, err := t.measure(ctx)
		if err != nil {
			return err
		}
		transfers[v], done.total = t, done.total+data
	}
	for v, t := range transfers {
		// What the volume has grown by since did not exist then.
		err := t.to.zero(ctx, t.to.status(nbd.Allocation), extent.Range{Start: t.size, End: t.to.Info.Size})
		if err == nil {
			v.Written, err = t.run(ctx, done.add)
		}
		if ctx.Err() != nil {
			err = errInterrupted
		}
		if err != nil {
			return errors.Join(err, fmt.Errorf("VM %s is restored only in part: keep its guest stopped, and run the command again", j.VM))
		}
	}
	return nil
}
