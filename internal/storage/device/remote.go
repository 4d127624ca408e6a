package device

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"flubber/blk"
	"flubber/internal/nbd"
	"flubber/internal/storage/nbdclient"
	"flubber/internal/storage/topology"
)

// remoteWait bounds how long resizing and closing wait for a server.
const remoteWait = 30 * time.Second

// remote is a volume in an NBD export.
type remote struct {
	client *nbdclient.Client
	offset blk.Bytes
	length atomic.Int64
	stored atomic.Int64 // length, or less in an export that ends within the volume's last sector
}

// inspectRemote does not connect: many a server takes one client at a time, or
// exits when its first has gone.
func inspectRemote(spec Spec) (nbd.URI, Info, error) {
	uri, err := nbd.ParseURI(spec.Path)
	if err != nil {
		return nbd.URI{}, Info{}, err
	}
	export := uri.Server() + "/" + uri.Export
	return uri, Info{
		Spec: spec, ID: fmt.Sprintf("%s@%d", export, spec.Offset), Block: blk.Sector,
		Disk: topology.Named("nbd", uri.Server()), export: export,
	}, nil
}

func (d *Disk) openRemote(ctx context.Context, spec Spec) (*Volume, error) {
	uri, info, err := inspectRemote(spec)
	if err != nil {
		return nil, err
	}
	if d.options.Model != nil && spec.Qcow2Socket == "" {
		return nil, fmt.Errorf("%s: a modelled disk stores only in files and block devices; remove the disk's model", spec.Path)
	}
	client, err := nbdclient.Dial(ctx, uri, nbdclient.Options{
		Offset: spec.Offset, Size: spec.Size, ReadOnly: spec.ReadOnly, Log: d.options.Log,
		Health: spec.Health, Parker: d.thread.Parker, Ledger: spec.Ledger, InUse: spec.InUse,
	})
	if err != nil {
		return nil, err
	}
	r := &remote{client: client, offset: spec.Offset}
	info.Size, err = spec.fit(client.Size())
	if client.ReadOnly() && !spec.ReadOnly {
		err = fmt.Errorf("%s is a read-only export; set read_only = true", spec.Path)
	}
	if err != nil {
		return nil, errors.Join(err, r.close())
	}
	device := client.Device(d.thread)
	if r.stored.Store(int64(info.Size)); spec.Size == 0 && info.Size%blk.Sector != 0 {
		info.Size, device = wholeSectors(info.Size), newPadded(d.thread, &r.stored, client.Device)
	}
	r.length.Store(int64(info.Size))
	info.Block = max(info.Block, client.Block())

	d.mu.Lock()
	defer d.mu.Unlock()
	layout := d.atlas.LayNamed(info.export, client.Size(), info.span())
	return &Volume{info: info, backing: r, blk: blk.Volume{Device: device, Layout: layout}}, nil
}

func (r *remote) size() blk.Bytes { return blk.Bytes(r.length.Load()) }

func (r *remote) grow(size blk.Bytes) error {
	ctx, cancel := context.WithTimeout(context.Background(), remoteWait)
	defer cancel()
	whole, err := r.client.Grow(ctx, size)
	if err != nil {
		return err
	}
	if r.offset+size > whole {
		return errTooSmall(whole, r.offset+size)
	}
	r.stored.Store(int64(size))
	r.length.Store(int64(size))
	return nil
}

func (r *remote) close() error {
	ctx, cancel := context.WithTimeout(context.Background(), remoteWait)
	defer cancel()
	return r.client.Close(ctx)
}
