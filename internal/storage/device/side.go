package device

import (
	"path/filepath"

	"flubber/blk"
	"flubber/internal/storage/topology"
)

// SharesDiskWith reports whether the file at path is on the volume's physical disk.
func (i Info) SharesDiskWith(path string) bool {
	path, err := filepath.EvalSymlinks(path)
	if err != nil {
		return false
	}
	place, err := topology.Find(path)
	return err == nil && place.Disk.Key == i.Disk.Key
}

// SideFile lets the scheduler see I/O to a file that is not a volume. do carries
// out each command, and may block; a write only moves data from the page cache
// to the disk. The disk must have an open volume.
func (d *Disk) SideFile(name string, size blk.Bytes, do func(*blk.IO) error) *blk.Volume {
	var device blk.Device = sideFile{d.thread, do}
	if d.options.Model != nil {
		// As with its volumes, the real disk's speed must not show.
		device = delayed{d.model, sideFile{d.thread, func(o *blk.IO) error {
			if o.Op != blk.Read {
				return nil
			}
			return do(o)
		}}}
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	return &blk.Volume{Device: device, Layout: d.atlas.LayNamed(name, size, topology.Range{})}
}

type sideFile struct {
	thread blk.Thread
	do     func(*blk.IO) error
}

func (f sideFile) Start(c *blk.Command) {
	go func() {
		err := f.do(&c.IO)
		f.thread.Do(func() { f.thread.Finish(c, err) })
	}()
}
