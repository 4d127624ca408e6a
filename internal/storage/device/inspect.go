// Package device stores volumes in raw and qcow2 images, block devices and NBD
// exports, and does their I/O for a disk's thread without blocking it.
//
// An aligned read or write goes straight between the guest's memory and the
// disk, through io_uring or AIO. All else, and whatever those decline or leave
// short, is done by a worker thread with ordinary system calls.
package device

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"

	"golang.org/x/sys/unix"

	"flubber/blk"
	"flubber/internal/nbd"
	"flubber/internal/storage/health"
	"flubber/internal/storage/topology"
)

// Spec says where a volume is stored.
type Spec struct {
	Path     string
	Offset   blk.Bytes
	Size     blk.Bytes // zero is up to the end
	ReadOnly bool
	// NoDiscard keeps discards and write-zeroes from giving space back.
	NoDiscard bool
	// WaitForSpace holds a command that finds no space, until it does.
	WaitForSpace bool
	// Shared says that other daemons list the volume too. It is written only between Own and Disown.
	Shared bool
	// Health is told what goes wrong with the open volume. It may be nil.
	Health *health.Report
	// Ledger is a file in run_dir for what an NBD server has not flushed. It may be empty.
	Ledger string
	// InUse reports, without blocking, whether the volume has a client that may write. It may be nil.
	InUse func() bool
	// Qcow2Socket, if set, says that Path is a qcow2 image, and where its server is to listen.
	Qcow2Socket string
}

// DiskID identifies a physical disk.
type DiskID = topology.Disk

// Info describes a volume's storage. Its Size is filled in, except by Inspect
// for an NBD URI, whose server is not asked.
type Info struct {
	Spec
	// ID lasts across restarts, and changes when another file takes the path.
	ID    string
	Disk  DiskID
	Block blk.Bytes // the smallest write that the disk does without reading first

	place   topology.Place // of a file or block device
	export  string         // the server and name of an NBD export
	stored  blk.Bytes      // the length of a qcow2 image's file
	foreign format         // what the first bytes look like, if not raw

	files    []string // the paths of the image and of its backing files
	instance string   // what identify said of those
}

// Inspect checks that a volume can be opened, and describes it. It takes no
// lock and changes nothing, so it works beside a daemon that serves the volume.
func Inspect(spec Spec) (Info, error) {
	if nbd.IsURI(spec.Path) {
		_, info, err := inspectRemote(spec)
		return info, err
	}
	if spec.Qcow2Socket != "" {
		info, _, err := inspectQcow2(context.Background(), spec)
		return info, err
	}
	return inspectFile(spec)
}

func inspectFile(spec Spec) (Info, error) {
	fd, info, err := open(spec, unix.O_RDONLY)
	if err != nil {
		return Info{}, err
	}
	defer func() { _ = unix.Close(fd) }()
	if !spec.ReadOnly {
		if err := unix.Faccessat(unix.AT_FDCWD, spec.Path, unix.W_OK, unix.AT_EACCESS); err != nil {
			return Info{}, explainOpen(spec, err)
		}
	}
	info.foreign = sniff(fd, info.span())
	return info, nil
}

// Conflicts reports whether the volumes share bytes that one of them may write.
func (i Info) Conflicts(other Info) bool {
	switch {
	case i.ReadOnly && other.ReadOnly, i.export != other.export:
		return false
	case i.export != "":
		return i.reaches(other.Offset) && other.reaches(i.Offset)
	}
	return topology.Overlap(i.place, i.span(), other.place, other.span())
}

// reaches reports whether the volume ends past an offset in its file.
func (s Spec) reaches(offset blk.Bytes) bool {
	return s.Size == 0 || s.Size > offset-s.Offset
}

// DiskIsGuessed reports whether Disk only stands in for a physical disk that was not found.
func (i Info) DiskIsGuessed() bool { return i.place.Guessed }

// Resized describes the volume as it would be at another size.
func (i Info) Resized(size blk.Bytes) Info {
	i.Size = size
	return i
}

func (i Info) span() topology.Range {
	return topology.Range{Offset: i.Offset, Length: cmp.Or(i.stored, i.Size)}
}

func (i Info) isBlockDevice() bool { return i.place.Object().Inode == 0 }

// open opens a volume's file in an access mode and describes it.
func open(spec Spec, mode int) (fd int, info Info, err error) {
	// Looking first keeps open from waiting on a FIFO or rewinding a tape.
	var stat unix.Stat_t
	if err := unix.Stat(spec.Path, &stat); err != nil {
		return -1, Info{}, explainOpen(spec, err)
	}
	if kind := stat.Mode & unix.S_IFMT; kind != unix.S_IFREG && kind != unix.S_IFBLK {
		return -1, Info{}, fmt.Errorf("%s is neither a regular file nor a block device; give the path of a raw image or a disk", spec.Path)
	}
	if fd, err = unix.Open(spec.Path, mode|unix.O_CLOEXEC, 0); err != nil {
		return -1, Info{}, explainOpen(spec, err)
	}
	if info, err = describe(spec, fd); err != nil {
		_ = unix.Close(fd)
		return -1, Info{}, err
	}
	return fd, info, nil
}

func explainOpen(spec Spec, err error) error {
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return explainMissing(spec, err)
	case errors.Is(err, unix.EROFS):
		return fmt.Errorf("%s: %w; set read_only = true", spec.Path, err)
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("%s: %w; give user %d access to it", spec.Path, err, unix.Geteuid())
	}
	return fmt.Errorf("%s: %w", spec.Path, err)
}

func describe(spec Spec, fd int) (Info, error) {
	path, err := filepath.Abs(spec.Path)
	if err == nil {
		path, err = filepath.EvalSymlinks(path)
	}
	if err != nil {
		return Info{}, err
	}
	place, err := topology.Find(path)
	if err != nil {
		return Info{}, err
	}
	info := Info{Spec: spec, Disk: place.Disk, Block: max(place.PhysicalBlock, place.LogicalBlock, blk.Sector), place: place}
	info.files = []string{spec.Path}
	if info.instance, err = identify(fd, ""); err != nil {
		return Info{}, fmt.Errorf("stat %s: %w", spec.Path, err)
	}
	whole, err := length(fd)
	if err != nil {
		return Info{}, fmt.Errorf("find the size of %s: %w", spec.Path, err)
	}
	if whole >= blk.Sector {
		whole = wholeSectors(whole)
	}
	if info.Size, err = spec.fit(whole); err != nil {
		// A VMDK's descriptor is a few lines of text, and that is the better thing to say.
		if info.foreign = sniff(fd, topology.Range{}); whole < blk.Sector && info.CheckRaw() != nil {
			err = info.CheckRaw()
		}
		return Info{}, err
	}
	if info.isBlockDevice() {
		if locked, _ := unix.IoctlGetUint32(fd, unix.BLKROGET); locked != 0 && !spec.ReadOnly {
			return Info{}, fmt.Errorf("%s is a read-only device; set read_only = true", spec.Path)
		}
		// What a link such as /dev/vg/lv points to changes from boot to boot.
		info.ID = fmt.Sprintf("%s@%d", filepath.Clean(spec.Path), spec.Offset)
	} else {
		info.ID = fmt.Sprintf("%s@%d#%d", path, spec.Offset, birth(fd))
	}
	return info, nil
}

// wholeSectors rounds a length up, since guests and most NBD clients cannot address a part of a sector.
func wholeSectors(n blk.Bytes) blk.Bytes { return (n + blk.Sector - 1) &^ (blk.Sector - 1) }

// fit returns the size of the volume in a file of the given length.
func (s Spec) fit(whole blk.Bytes) (blk.Bytes, error) {
	switch {
	case s.Offset < 0 || s.Size < 0:
		return 0, fmt.Errorf("%s: offset and size cannot be negative", s.Path)
	case whole < blk.Sector:
		return 0, fmt.Errorf("%s has %d bytes, less than one sector; give it a size (for an image: truncate -s 20G FILE)", s.Path, whole)
	case s.Offset >= whole:
		return 0, fmt.Errorf("offset %d is past the end of %s, which has %d bytes; lower the offset", s.Offset, s.Path, whole)
	case s.Size > whole-s.Offset:
		return 0, fmt.Errorf("%d bytes from offset %d run past the end of %s, which has %d bytes; lower the size or enlarge the file", s.Size, s.Offset, s.Path, whole)
	}
	return cmp.Or(s.Size, whole-s.Offset), nil
}

// length returns the present size of a file or block device. Seeking to the
// end would wait behind a write to a hung file.
func length(fd int) (blk.Bytes, error) {
	var stat unix.Stat_t
	if err := unix.Fstat(fd, &stat); err != nil || stat.Mode&unix.S_IFMT != unix.S_IFBLK {
		return blk.Bytes(stat.Size), err
	}
	n, err := unix.IoctlGetInt(fd, unix.BLKGETSIZE64)
	return blk.Bytes(n), err
}

// birth returns when a file was made, or zero if its file system does not say.
func birth(fd int) int64 {
	var stat unix.Statx_t
	if unix.Statx(fd, "", unix.AT_EMPTY_PATH, unix.STATX_BTIME, &stat) != nil || stat.Mask&unix.STATX_BTIME == 0 {
		return 0
	}
	return stat.Btime.Sec*1e9 + int64(stat.Btime.Nsec)
}
