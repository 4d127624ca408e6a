package device

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"golang.org/x/sys/unix"

	"flubber/internal/storage/health"
)

// openFile is a file or block device that a volume has open, and the path that led to it.
type openFile struct {
	path     string
	fd       int // opened with O_PATH
	instance string
}

// check returns the zero Problem if the path still leads to the file.
func (f openFile) check(writes bool) health.Problem {
	problem := func(kind health.Kind, format string, args ...any) health.Problem {
		return health.Problem{Kind: kind, Message: f.path + fmt.Sprintf(format, args...)}
	}
	atPath, err := identify(unix.AT_FDCWD, f.path)
	if atPath == f.instance {
		access := uint32(unix.R_OK)
		if writes {
			access |= unix.W_OK
		}
		if err := unix.Faccessat(unix.AT_FDCWD, f.path, access, unix.AT_EACCESS); err != nil {
			return problem(badPath, " could not be opened after a restart (%v): put that right", err)
		}
		return health.Problem{}
	}

	var stat unix.Stat_t
	lost := unix.Fstat(f.fd, &stat)
	unlinked := lost == nil && stat.Nlink == 0 && stat.Mode&unix.S_IFMT == unix.S_IFREG
	handle := fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), f.fd)
	now, _ := os.Readlink(handle)
	switch {
	case err == nil && unlinked:
		return problem(replaced, ` is now another file, and the guest is still on the old one, which is lost when the guest or flubberd stops: `+
			`to keep that, pause the guest and copy %s; to move the running guest to the new one, run "flubberctl volume accept"`, handle)
	case err == nil:
		return problem(replaced, ` now leads elsewhere, and the guest is still on %s: put that back, or stop the guest; `+
			`to move the running guest over, run "flubberctl volume accept"`, now)
	case unlinked:
		return problem(deleted, " has been deleted, and its data is lost when flubberd stops: stop the guest, copy %s, and move the copy to that path", handle)
	case errors.Is(lost, unix.ESTALE):
		return problem(deleted, " has been deleted on its file server: restore it")
	}
	return problem(badPath, " could not be opened after a restart (%v), though the volume is still served from %s: put it back, or correct the config", err, now)
}

// identify tells a file or block device from any other since the host started.
// It takes a descriptor, or AT_FDCWD and a path.
func identify(fd int, path string) (string, error) {
	var stat unix.Statx_t
	if err := unix.Statx(fd, path, unix.AT_EMPTY_PATH, unix.STATX_TYPE|unix.STATX_INO|unix.STATX_BTIME, &stat); err != nil {
		return "", err
	}
	if stat.Mode&unix.S_IFMT == unix.S_IFBLK {
		// A number is used again for the next device, and diskseq is not. A partition has its disk's.
		number := fmt.Sprintf("%d:%d", stat.Rdev_major, stat.Rdev_minor)
		sequence, err := os.ReadFile("/sys/dev/block/" + number + "/diskseq")
		if err != nil {
			sequence, _ = os.ReadFile("/sys/dev/block/" + number + "/../diskseq") // Linux has it since 5.15
		}
		return fmt.Sprintf("device %s #%s", number, strings.TrimSpace(string(sequence))), nil
	}
	if stat.Mask&unix.STATX_BTIME == 0 {
		stat.Btime = unix.StatxTimestamp{}
	}
	return fmt.Sprintf("file %d:%d/%d #%d.%09d", stat.Dev_major, stat.Dev_minor, stat.Ino, stat.Btime.Sec, stat.Btime.Nsec), nil
}

// Instance is the same for two volumes if, since the host started, they begin at the same byte of the same storage.
func (i Info) Instance() string {
	if i.instance == "" {
		return i.ID
	}
	return fmt.Sprintf("%s @%d", i.instance, i.Offset)
}
