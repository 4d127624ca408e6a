package vhost

import (
	"bufio"
	"errors"
	"fmt"
	"math"
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"flubber/internal/serve/vhost/wire"
)

// mapping is part of a front end's file, mapped here.
type mapping struct {
	data  []byte
	pages []byte // data, widened to whole pages
	inode uint64
}

// mapFile maps size bytes of a file from offset on. The file can shrink later,
// so data may be touched only where a fault is recovered from.
func mapFile(fd int, offset, size uint64) (mapping, error) {
	if size == 0 || size > maxMemory || offset > math.MaxInt64-2*maxMemory {
		return mapping{}, fmt.Errorf("cannot map %d bytes at offset %d", size, offset)
	}
	var fs unix.Statfs_t
	var stat unix.Stat_t
	if err := errors.Join(unix.Fstatfs(fd, &fs), unix.Fstat(fd, &stat)); err != nil {
		return mapping{}, fmt.Errorf("examine shared memory: %w", err)
	}
	if fs.Type == unix.FUSE_SUPER_MAGIC {
		return mapping{}, errors.New("shared memory is on FUSE, where a page fault could stall the disk; use a memfd, tmpfs or hugetlbfs")
	}
	if stat.Mode&unix.S_IFMT == unix.S_IFREG && offset+size > uint64(stat.Size) {
		return mapping{}, fmt.Errorf("shared memory ends at byte %d of a file that has %d", offset+size, stat.Size)
	}

	page := uint64(os.Getpagesize())
	if fs.Type == unix.HUGETLBFS_MAGIC {
		page = uint64(fs.Bsize)
	}
	lead := offset % page
	length := (lead + size + page - 1) / page * page
	pages, err := unix.Mmap(fd, int64(offset-lead), int(length), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_NORESERVE)
	if err != nil {
		return mapping{}, fmt.Errorf("map shared memory: %w", err)
	}
	_ = unix.Madvise(pages, unix.MADV_DONTDUMP) // a core dump is no place for a guest's secrets
	return mapping{data: pages[lead : lead+size : lead+size], pages: pages, inode: stat.Ino}, nil
}

func (m mapping) unmap() {
	if m.pages != nil {
		_ = unix.Munmap(m.pages)
	}
}

// mapsPrivately reports whether the front end has a region mapped copy-on-write.
// QEMU sends such a region like any other, and its guest then hangs on a ring
// that looks empty from here. Where /proc does not tell, the answer is no.
func (c *connection) mapsPrivately(r *region) bool {
	var peer *unix.Ucred
	c.withSocket(func(fd int) { peer, _ = unix.GetsockoptUcred(fd, unix.SOL_SOCKET, unix.SO_PEERCRED) })
	if peer == nil || r.knownShared {
		return false
	}
	maps, err := os.Open(fmt.Sprintf("/proc/%d/maps", peer.Pid))
	if err != nil {
		return false
	}
	defer maps.Close()
	inode := strconv.FormatUint(r.inode, 10)
	for lines := bufio.NewScanner(maps); lines.Scan(); {
		// The fields are range, mode, offset, device, inode and path.
		fields := strings.Fields(lines.Text())
		if len(fields) < 5 || fields[1] != "rw-p" || fields[4] != inode {
			continue
		}
		var start, end wire.UserAddress
		if _, err := fmt.Sscanf(fields[0], "%x-%x", &start, &end); err == nil && start <= r.User && r.User < end {
			return true
		}
	}
	r.knownShared = true
	return false
}
