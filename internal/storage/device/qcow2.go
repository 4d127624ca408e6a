package device

import (
	"context"
	"fmt"
	"net/url"
	"strings"

	"golang.org/x/sys/unix"

	"flubber/blk"
	"flubber/internal/storage/claim"
	"flubber/internal/storage/qcow2"
)

// qcow2Image is a volume in a qcow2 image: the export of a server of our own.
type qcow2Image struct {
	backing
	server    *qcow2.Server
	strangers *strangers
	unlock    func() // its backing files
}

func inspectQcow2(ctx context.Context, spec Spec) (Info, qcow2.Image, error) {
	spec.Size = 0 // the file's length says nothing of the image's size
	info, err := inspectFile(spec)
	if err != nil {
		return Info{}, qcow2.Image{}, err
	}
	if info.foreign.unpack != "" {
		return Info{}, qcow2.Image{}, info.CheckRaw()
	}
	image, err := qcow2.Inspect(ctx, spec.Path)
	for _, file := range image.Backing {
		instance, _ := identify(unix.AT_FDCWD, file.Path) // qemu-img has just read it
		info.files, info.instance = append(info.files, file.Path), info.instance+" on "+instance
	}
	// An ID of its own kind keeps the file from ever counting as known to be raw.
	info.ID, info.foreign = "qcow2:"+info.ID, format{}
	info.stored, info.Size = info.Size, image.Size
	if err == nil {
		_, err = spec.fit(image.Size)
	}
	return info, image, err
}

func (d *Disk) openQcow2(ctx context.Context, spec Spec) (*Volume, error) {
	info, image, err := inspectQcow2(ctx, spec)
	if err == nil && d.options.Model != nil {
		err = d.startModel()
	}
	if err != nil {
		return nil, err
	}
	unlock, err := claimBacking(ctx, image.Backing)
	if err != nil {
		return nil, err
	}
	log := d.options.Log.With().Str("path", spec.Path).Logger()
	others := watchForStrangers(info.files)
	server, err := qcow2.Serve(ctx, qcow2.Options{
		Path: spec.Path, ReadOnly: spec.ReadOnly, Socket: spec.Qcow2Socket, Log: log, Health: spec.Health, Started: others.serverStarted,
	}, image)
	if err != nil {
		others.close()
		unlock()
		return nil, err
	}
	export := spec
	export.Size = 0
	export.Path = "nbd+unix:///?socket=" + strings.ReplaceAll(url.QueryEscape(spec.Qcow2Socket), "+", "%20")
	v, err := d.openRemote(ctx, export)
	if err != nil {
		server.Close()
		others.close()
		unlock()
		return nil, err
	}
	v.info, v.backing = info, qcow2Image{v.backing, server, others, unlock}
	if d.options.Model != nil {
		v.blk.Device = delayed{d.model, v.blk.Device}
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	v.blk.Layout = d.atlas.LayVirtual(info.place, info.Size)
	return v, nil
}

// claimBacking keeps writers off the backing files, which qemu-nbd leaves open to them.
func claimBacking(ctx context.Context, files []qcow2.File) (unlock func(), _ error) {
	if len(files) == 0 {
		return func() {}, nil
	}
	path := files[0].Path
	fd, info, err := open(Spec{Path: path, ReadOnly: true}, unix.O_RDONLY)
	if err != nil {
		return nil, err
	}
	held, err := claim.Take(ctx, claim.Request{Path: path, Object: info.place.Object(), FD: fd, Range: info.span()})
	if err != nil {
		_ = unix.Close(fd)
		return nil, fmt.Errorf("the backing file %s: %w", path, err)
	}
	release := func() {
		_ = unix.Close(fd)
		held.Release()
	}
	unlockRest, err := claimBacking(ctx, files[1:])
	if err != nil {
		release()
		return nil, err
	}
	return func() { unlockRest(); release() }, nil
}

func (q qcow2Image) grow(size blk.Bytes) error {
	if size == q.size() {
		return nil
	}
	if err := q.server.Resize(context.Background(), size); err != nil {
		return err
	}
	return q.backing.grow(size)
}

func (q qcow2Image) close() error {
	defer q.unlock()
	defer q.strangers.close()
	defer q.server.Close()
	return q.backing.close()
}

// delayed gives each command to a device once the model has taken its time over it.
type delayed struct {
	model  *model
	device blk.Device
}

func (m delayed) Start(c *blk.Command) { m.model.start(c, pending{m.device, c}) }

type pending struct {
	device  blk.Device
	command *blk.Command
}

func (p pending) partEnded() { p.device.Start(p.command) }
