// Package slowfile is a disk for tests that the daemon knows only as a file. It
// is served through FUSE from memory, takes as long as a modelled disk, and can
// be told to fail, hang or lose power. Mounting it needs root.
package slowfile

import (
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"flubber/blk"
	"flubber/internal/sim/diskmodel"
)

const fileName = "disk.img"

// Options describe the disk.
type Options struct {
	Size     blk.Bytes
	Model    *diskmodel.Spec // nil takes no time
	Volatile bool            // remember what LosePower would undo
	NoLocks  bool            // answer every lock with ENOLCK
}

// Disk is a mounted file whose offsets are a disk's addresses.
type Disk struct {
	dir    string
	server *fuse.Server
	pacer  *pacer // nil without a model

	mu       sync.Mutex
	store    store
	fail     func(blk.IO) error
	longest  blk.Bytes
	hanging  []blk.Op
	resuming sync.Cond
}

// Mount serves a disk full of zeroes in dir, which must exist.
func Mount(dir string, o Options) (d *Disk, err error) {
	d = &Disk{dir: dir, store: newStore(o.Size, o.Volatile)}
	d.resuming.L = &d.mu
	if o.Model != nil {
		if d.pacer, err = newPacer(*o.Model); err != nil {
			return nil, err
		}
	}
	forever := 24 * time.Hour
	d.server, err = fs.Mount(dir, &root{disk: d}, &fs.Options{
		EntryTimeout: &forever, AttrTimeout: &forever,
		MountOptions: fuse.MountOptions{Name: "slowfile", DirectMountStrict: true, DisableXAttrs: true, DisableSplice: true, MaxWrite: int(blk.MiB), MaxBackground: 256, EnableLocks: o.NoLocks},
	})
	if err != nil {
		d.pacer.close()
		return nil, fmt.Errorf("mount FUSE on %s (this needs root and /dev/fuse): %w", dir, err)
	}
	return d, nil
}

// Path returns the file's path.
func (d *Disk) Path() string { return filepath.Join(d.dir, fileName) }

// Fail asks f about each read, write and flush from now on, one at a time. The
// errno that f returns fails the operation. A nil f fixes the disk.
func (d *Disk) Fail(f func(blk.IO) error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.fail = f
}

// Shorten makes each read and write move at most n bytes. Zero ends that.
func (d *Disk) Shorten(n blk.Bytes) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.longest = n
}

// Hang holds the given operations, or else all of them, until resume is called.
func (d *Disk) Hang(only ...blk.Op) (resume func()) {
	if len(only) == 0 {
		only = []blk.Op{blk.Read, blk.Write, blk.Flush}
	}
	d.setHanging(only)
	return func() { d.setHanging(nil) }
}

func (d *Disk) setHanging(hanging []blk.Op) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.hanging = hanging
	d.resuming.Broadcast()
}

// LosePower leaves each sector of a Volatile disk with a random one of the
// contents it has had since the last flush.
func (d *Disk) LosePower(random *rand.Rand) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.store.losePower(random)
}

// Close unmounts the disk, lazily if the file is still open somewhere.
func (d *Disk) Close() error {
	d.setHanging(nil)
	defer d.pacer.close()
	if d.server.Unmount() == nil {
		return nil
	}
	return unix.Unmount(d.dir, unix.MNT_DETACH)
}

// do carries out an operation and returns how many bytes it moved.
func (d *Disk) do(op blk.Op, offset blk.Bytes, data []byte) (int, error) {
	io, err := d.admit(blk.IO{Op: op, Offset: offset, Length: blk.Bytes(len(data))})
	if err != nil {
		return 0, err
	}
	d.pacer.wait(io)
	d.mu.Lock()
	defer d.mu.Unlock()
	switch op {
	case blk.Read:
		return d.store.read(data[:io.Length], offset), nil
	case blk.Write:
		d.store.write(data[:io.Length], offset)
	default:
		d.store.flush()
	}
	return int(io.Length), nil
}

// admit applies the faults that were asked for.
func (d *Disk) admit(io blk.IO) (blk.IO, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.longest > 0 {
		io.Length = min(io.Length, d.longest)
	}
	var err error
	if d.fail != nil {
		err = d.fail(io)
	}
	for slices.Contains(d.hanging, io.Op) {
		d.resuming.Wait()
	}
	return io, err
}
