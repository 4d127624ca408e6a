package device

import (
	"errors"
	"unsafe"

	"golang.org/x/sys/unix"

	"flubber/blk"
	"flubber/internal/storage/scatter"
)

const (
	punchHole = unix.FALLOC_FL_PUNCH_HOLE | unix.FALLOC_FL_KEEP_SIZE
	zeroRange = unix.FALLOC_FL_ZERO_RANGE | unix.FALLOC_FL_KEEP_SIZE
)

// discard gives back the whole blocks in a range. It is advice, so storage
// that cannot follow it has not failed.
func (f *file) discard(at, n blk.Bytes) error {
	from, to := f.ceil(at), f.floor(at+n)
	if from >= to {
		return nil
	}
	var err error
	if f.blockDevice {
		err = retry(func() error { return f.discardBlocks(from, to-from) })
	} else {
		err = f.fallocate(punchHole, from, to-from)
	}
	if unsupported(err) {
		return nil
	}
	return err
}

func (f *file) discardBlocks(at, n blk.Bytes) error {
	span := [2]blk.Bytes{at, n}
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(f.fd), unix.BLKDISCARD, uintptr(unsafe.Pointer(&span))); errno != 0 {
		return errno
	}
	return nil
}

// zero makes a range read as zeroes, by the cheapest means that the storage has.
func (f *file) zero(at, n blk.Bytes, keepAllocated bool) error {
	from, to := f.ceil(at), f.floor(at+n)
	if from >= to {
		return f.writeZeroes(at, n)
	}
	err := error(unix.EOPNOTSUPP)
	if !keepAllocated {
		err = f.fallocate(punchHole, from, to-from)
	}
	if unsupported(err) {
		err = f.fallocate(zeroRange, from, to-from)
	}
	if unsupported(err) {
		return f.writeZeroes(at, n)
	}
	if err != nil {
		return err
	}
	return errors.Join(f.writeZeroes(at, from-at), f.writeZeroes(to, at+n-to))
}

func (f *file) writeZeroes(at, n blk.Bytes) error {
	return f.bounce(blk.Write, &scatter.Cursor{}, at, n)
}

func (f *file) fallocate(mode uint32, at, n blk.Bytes) error {
	return retry(func() error { return unix.Fallocate(f.fd, mode, int64(at), int64(n)) })
}

// unsupported reports whether the storage declined the manner of a call, and
// another manner may work.
func unsupported(err error) bool {
	return errors.Is(err, errors.ErrUnsupported) || errors.Is(err, unix.EINVAL) || errors.Is(err, unix.ENOTTY)
}
