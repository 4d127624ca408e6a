package device

import (
	"github.com/rs/zerolog"
	"golang.org/x/sys/unix"
)

// route is the way that a volume's aligned reads and writes take.
type route uint8

const (
	viaWorkers route = iota
	viaKernel        // io_uring or AIO
	viaMemory        // on the disk's thread, since the file is in memory
	viaCache         // reads likewise, if the page cache has them
)

func (d *Disk) chooseRoute(v *image) (route, error) {
	storage := classify(v.file.fd, v.file.blockDevice)
	if d.options.Model != nil {
		if err := d.startModel(); err != nil {
			return 0, err
		}
	}
	switch {
	case storage == inMemory:
		d.startBatch()
		return viaMemory, nil
	case d.options.Model != nil && storage == local:
		return viaCache, nil
	case d.options.Model != nil:
		return viaWorkers, nil
	}
	if err := v.file.goDirect(v.info.place.LogicalBlock); err != nil {
		d.sayOnce(zerolog.WarnLevel, v, err, "the file system refuses O_DIRECT; using the page cache, which hides the disk's speed from the scheduler")
		return viaWorkers, nil
	}
	v.file.copies = v.info.place.StablePages
	if storage == foreign {
		d.sayOnce(zerolog.InfoLevel, v, nil, "the file system may block on asynchronous I/O; using worker threads")
		return viaWorkers, nil
	}
	if v.file.copies {
		d.sayOnce(zerolog.InfoLevel, v, nil, "the storage takes checksums or keeps mirrors, so data is copied on its way, lest a guest change it meanwhile")
	}
	refused := d.startKernel()
	if d.kernel == nil {
		d.sayOnce(zerolog.WarnLevel, v, refused, "io_uring and AIO are refused; using worker threads")
		return viaWorkers, nil
	}
	if refused != nil {
		d.sayOnce(zerolog.InfoLevel, v, refused, "io_uring is refused; using Linux AIO")
	}
	return viaKernel, nil
}

func (d *Disk) sayOnce(level zerolog.Level, v *image, cause error, message string) {
	d.mu.Lock()
	said := d.said[message]
	d.said[message] = true
	d.mu.Unlock()
	if !said {
		d.options.Log.WithLevel(level).Str("path", v.info.Path).Err(cause).Msg(message)
	}
}

// storage is a kind of place for a file.
type storage uint8

const (
	foreign storage = iota // FUSE, NFS and all else that may wait when asked not to
	local
	inMemory
)

func classify(fd int, blockDevice bool) storage {
	if blockDevice {
		return local
	}
	var fs unix.Statfs_t
	_ = unix.Fstatfs(fd, &fs)
	switch fs.Type {
	case unix.TMPFS_MAGIC, unix.RAMFS_MAGIC:
		return inMemory
	case unix.EXT4_SUPER_MAGIC, unix.XFS_SUPER_MAGIC, unix.BTRFS_SUPER_MAGIC, unix.F2FS_SUPER_MAGIC, unix.OVERLAYFS_SUPER_MAGIC:
		return local
	}
	return foreign
}
