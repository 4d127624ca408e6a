package device

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"sync"
	"sync/atomic"
	"unsafe"

	"github.com/ncw/directio"
	"golang.org/x/sys/unix"

	"flubber/blk"
	"flubber/internal/storage/scatter"
)

// file does a volume's I/O with system calls that block. Any number of
// goroutines may use it, so long as none writes to a block that another is
// writing a part of. Its offsets are from the start of the file.
type file struct {
	fd          int
	blockDevice bool
	// Offsets and lengths must be multiples of block, and addresses of
	// memoryAlign. Both are powers of two, and 1 without O_DIRECT.
	block, memoryAlign blk.Bytes
	// copies says that the kernel must not be given memory which a guest can change.
	copies bool

	start blk.Bytes    // of the volume
	end   atomic.Int64 // likewise; it grows
	// stored is end, or less in a file that ends within the volume's last sector.
	stored atomic.Int64
	edges  sync.Locker // for blocks that reach beyond start or stored

	flusher flusher
}

// goDirect turns O_DIRECT on and learns what alignment it needs.
func (f *file) goDirect(logicalBlock blk.Bytes) error {
	if err := f.setFlag(unix.O_DIRECT, true); err != nil {
		return err
	}
	block, memoryAlign := f.alignment(logicalBlock)
	if block == 0 {
		return cmp.Or(f.setFlag(unix.O_DIRECT, false), error(unix.EINVAL))
	}
	f.block, f.memoryAlign = block, memoryAlign
	return nil
}

func (f *file) setFlag(flag int, on bool) error {
	flags, err := unix.FcntlInt(uintptr(f.fd), unix.F_GETFL, 0)
	if err != nil {
		return err
	}
	if flags &^= flag; on {
		flags |= flag
	}
	_, err = unix.FcntlInt(uintptr(f.fd), unix.F_SETFL, flags)
	return err
}

// alignment asks the kernel, or before Linux 6.1 tries reads. Zero means that
// the file takes the flag and still cannot do direct I/O.
func (f *file) alignment(logicalBlock blk.Bytes) (block, memory blk.Bytes) {
	var stat unix.Statx_t
	if unix.Statx(f.fd, "", unix.AT_EMPTY_PATH, unix.STATX_DIOALIGN, &stat) == nil && stat.Mask&unix.STATX_DIOALIGN != 0 {
		return blk.Bytes(stat.Dio_offset_align), blk.Bytes(stat.Dio_mem_align)
	}
	for block = cmp.Or(logicalBlock, blk.Sector); block <= maxBlock; block *= 2 {
		probe := directio.AlignedBlock(int(2 * block))[block:]
		if _, err := unix.Pread(f.fd, probe, int64(f.start&^(block-1))); !errors.Is(err, unix.EINVAL) {
			return block, min(block, directio.AlignSize)
		}
	}
	return 0, 0
}

// maxBlock is the largest block size that Linux has.
const maxBlock = 64 << 10

// do carries out an operation on the volume.
func (f *file) do(o *blk.IO) (err error) {
	at := f.start + o.Offset
	if (o.Op == blk.Write || o.Op == blk.WriteZeroes) && !f.holds(o) {
		if err := f.grow(blk.Bytes(f.end.Load()), true); err != nil {
			return err
		}
	}
	switch o.Op {
	case blk.Read, blk.Write:
		if f.aligned(o) {
			err = f.transfer(o.Op, o.Data, at, o.Length)
		} else {
			err = f.bounce(o.Op, &scatter.Cursor{Buffers: o.Data}, at, o.Length)
		}
	case blk.Discard:
		err = f.discard(at, o.Length)
	case blk.WriteZeroes:
		err = f.zero(at, o.Length, o.KeepAllocated)
	default: // a flush covers no range
	}
	return err
}

// wholeBlocks reports whether an operation begins and ends on block boundaries.
func (f *file) wholeBlocks(o *blk.IO) bool { return ((f.start+o.Offset)|o.Length)&(f.block-1) == 0 }

// holds reports whether an operation ends within the file.
func (f *file) holds(o *blk.IO) bool { return f.start+o.Offset+o.Length <= blk.Bytes(f.stored.Load()) }

// aligned reports whether the kernel can transfer o's data where it lies.
func (f *file) aligned(o *blk.IO) bool {
	if f.copies || !f.holds(o) {
		return false
	}
	var addresses, lengths blk.Bytes
	for _, b := range o.Data {
		addresses |= blk.Bytes(uintptr(unsafe.Pointer(unsafe.SliceData(b))))
		lengths |= blk.Bytes(len(b))
	}
	return f.wholeBlocks(o) && addresses&(f.memoryAlign-1) == 0 && lengths&(f.block-1) == 0
}

// transfer reads or writes aligned buffers until at least need bytes are done.
func (f *file) transfer(op blk.Op, data [][]byte, at, need blk.Bytes) error {
	call := unix.Preadv
	if op == blk.Write {
		call = unix.Pwritev
	}
	for {
		n, err := call(f.fd, data, int64(at))
		switch {
		case errors.Is(err, unix.EINTR):
			continue
		case err != nil:
			return err
		case blk.Bytes(n) >= need:
			return nil
		case n == 0:
			return fmt.Errorf("%w at byte %d (%w)", io.ErrUnexpectedEOF, at, unix.EIO)
		}
		data, at, need = skip(data, n), at+blk.Bytes(n), need-blk.Bytes(n)
	}
}

// skip returns data without its first n bytes, and leaves data as it is.
func skip(data [][]byte, n int) [][]byte {
	for n >= len(data[0]) {
		n, data = n-len(data[0]), data[1:]
	}
	return append([][]byte{data[0][n:]}, data[1:]...)
}

// grow makes the volume end at end.
func (f *file) grow(end blk.Bytes, mayExtend bool) error {
	f.edges.Lock()
	defer f.edges.Unlock()
	whole, err := length(f.fd)
	if err != nil {
		return err
	}
	end = max(end, blk.Bytes(f.end.Load()))
	switch {
	case whole < blk.Bytes(f.stored.Load()):
		return fmt.Errorf("it was truncated to %d bytes (%w)", whole, unix.EIO)
	case end > wholeSectors(whole) && !mayExtend:
		return errTooSmall(whole, end)
	case end > whole && mayExtend:
		if err := unix.Ftruncate(f.fd, int64(end)); err != nil {
			return err
		}
		if err := f.flush(); err != nil {
			return err
		}
		whole = end
	}
	f.stored.Store(int64(min(whole, end)))
	f.end.Store(int64(end))
	return nil
}
