package device

import (
	"sync"

	"github.com/ncw/directio"
	"golang.org/x/sys/unix"

	"flubber/blk"
	"flubber/internal/storage/scatter"
)

const (
	// bounceSize is the buffer for a small transfer.
	bounceSize = 256 * blk.KiB
	// largeBounceSize is that for any other, and bounds the memory that one worker holds.
	// Pieces that go one after another would cost a disk a seek each, and RAID its full stripes.
	largeBounceSize = 4 * blk.MiB
)

var bounceBuffers = sync.Pool{New: func() any { return (*[bounceSize]byte)(directio.AlignedBlock(int(bounceSize))) }}

var largeBounceBuffers = sync.Pool{New: func() any { return (*[largeBounceSize]byte)(directio.AlignedBlock(int(largeBounceSize))) }}

// bounce reads or writes any range through an aligned buffer.
func (f *file) bounce(op blk.Op, data *scatter.Cursor, at, n blk.Bytes) error {
	if f.ceil(at+n)-f.floor(at) > bounceSize {
		buffer := largeBounceBuffers.Get().(*[largeBounceSize]byte)
		defer largeBounceBuffers.Put(buffer)
		return f.bounceThrough(buffer[:], op, data, at, n)
	}
	buffer := bounceBuffers.Get().(*[bounceSize]byte)
	defer bounceBuffers.Put(buffer)
	return f.bounceThrough(buffer[:], op, data, at, n)
}

func (f *file) bounceThrough(buffer []byte, op blk.Op, data *scatter.Cursor, at, n blk.Bytes) error {
	for end := at + n; at < end; {
		w := window{at: f.floor(at)}
		stop := min(end, w.at+blk.Bytes(len(buffer)))
		w.blocks, w.from, w.to = buffer[:f.ceil(stop)-w.at], at-w.at, stop-w.at
		move := f.readWindow
		if op == blk.Write {
			move = f.writeWindow
		}
		if err := move(w, data); err != nil {
			return err
		}
		at = stop
	}
	return nil
}

func (f *file) floor(at blk.Bytes) blk.Bytes { return at &^ (f.block - 1) }

func (f *file) ceil(at blk.Bytes) blk.Bytes { return f.floor(at + f.block - 1) }

// window is whole blocks of the file, of which blocks[from:to] is the request's.
type window struct {
	at       blk.Bytes
	blocks   []byte
	from, to blk.Bytes
}

func (w window) size() blk.Bytes { return blk.Bytes(len(w.blocks)) }

func (f *file) readWindow(w window, data *scatter.Cursor) error {
	present := max(0, min(w.to, blk.Bytes(f.stored.Load())-w.at))
	if err := f.transfer(blk.Read, [][]byte{w.blocks}, w.at, present); err != nil {
		return err
	}
	clear(w.blocks[present:w.to])
	return data.Exchange(blk.Read, w.blocks[w.from:w.to])
}

func (f *file) writeWindow(w window, data *scatter.Cursor) (err error) {
	present := w.size() // how much of the window the file has
	if w.at < f.start || w.at+w.size() > blk.Bytes(f.stored.Load()) {
		f.edges.Lock()
		defer f.edges.Unlock()
		whole, err := length(f.fd)
		if err != nil {
			return err
		}
		present = max(w.to, min(present, whole-w.at))
	}
	if err := f.readMargins(w, present); err != nil {
		return err
	}
	if err := data.Exchange(blk.Write, w.blocks[w.from:w.to]); err != nil {
		return err
	}
	clear(w.blocks[present:])
	if err := f.transfer(blk.Write, [][]byte{w.blocks}, w.at, w.size()); err != nil || present == w.size() {
		return err
	}
	// The file ends within a block, and O_DIRECT could only write all of it.
	return unix.Ftruncate(f.fd, int64(w.at+present))
}

// readMargins reads the blocks that a write covers only in part.
func (f *file) readMargins(w window, present blk.Bytes) error {
	last := w.size() - f.block
	if w.from > 0 {
		if err := f.transfer(blk.Read, [][]byte{w.blocks[:f.block]}, w.at, min(f.block, present)); err != nil || last == 0 {
			return err
		}
	}
	if w.to < present {
		return f.transfer(blk.Read, [][]byte{w.blocks[last:]}, w.at+last, present-last)
	}
	return nil
}
