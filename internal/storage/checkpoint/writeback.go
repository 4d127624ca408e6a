package checkpoint

import (
	"sync"

	"golang.org/x/sys/unix"

	"flubber/blk"
)

// mostUnwritten is how far the writing back may lag before the writer has to do it.
const mostUnwritten = 16 * blk.MiB

// placeholder is the data of a request to write back. The scheduler needs some, and nobody reads it.
var placeholder [segment]byte

// writeBack moves a scratch file from the page cache to the disk, a segment at
// a time. Left to the kernel, that would take the disk from the neighbours
// unscheduled. It is background work, as no write waits for it.
type writeBack struct {
	scratch   *scratch
	ports     Ports
	scheduled bool

	mu      sync.Mutex
	begun   blk.Bytes // how much of the file is written back, or on its way
	running bool
}

func (w *writeBack) init(s *scratch) {
	w.scratch, w.begun = s, s.used()/segment*segment
	w.advise(0, 0, unix.FADV_RANDOM) // reading ahead would be unscheduled too
	w.ports, w.scheduled = s.tracker.config.Schedule(s.data.Name(), w.do)
}

// catchUp starts writing back, and has the writer do so too if that lags.
func (s *scratch) catchUp(by payer) error {
	w := &s.writeBack
	w.mu.Lock()
	if !w.running && s.used()-w.begun >= segment {
		w.running = true
		go w.run()
	}
	lags := s.used()-w.begun > mostUnwritten
	at := w.begun
	if lags {
		w.begun += segment
	}
	w.mu.Unlock()
	if !lags {
		return nil
	}
	return w.submit(by, blk.Write, at, placeholder[:])
}

func (w *writeBack) run() {
	for {
		w.mu.Lock()
		at := w.begun
		if w.running = w.scratch.used()-at >= segment && w.scratch.checkpoint.now() == Kept; !w.running {
			w.mu.Unlock()
			return
		}
		w.begun += segment
		w.mu.Unlock()
		w.scratch.tracker.check(w.scratch.checkpoint, w.submit(backgroundWork, blk.Write, at, placeholder[:]))
	}
}

// read fills data from an offset of the scratch file.
func (w *writeBack) read(at blk.Bytes, data []byte) error {
	w.mu.Lock()
	cached := at >= w.begun
	w.mu.Unlock()
	if len(data) == 0 || cached {
		_, err := w.scratch.data.ReadAt(data, int64(at))
		return err
	}
	return w.submit(backgroundWork, blk.Read, at, data)
}

func (w *writeBack) submit(by payer, op blk.Op, at blk.Bytes, data []byte) error {
	if w.scheduled {
		return w.scratch.tracker.own.run(w.ports, by, op, at, data)
	}
	return w.do(&blk.IO{Op: op, Offset: at, Length: blk.Bytes(len(data)), Data: [][]byte{data}})
}

// do reads from the scratch file or writes a range of it back, and drops the range from the cache.
func (w *writeBack) do(o *blk.IO) error {
	defer w.advise(o.Offset, o.Length, unix.FADV_DONTNEED)
	if o.Op == blk.Write {
		defer w.scratch.watch()()
		const andWait = unix.SYNC_FILE_RANGE_WAIT_BEFORE | unix.SYNC_FILE_RANGE_WRITE | unix.SYNC_FILE_RANGE_WAIT_AFTER
		return w.control(func(fd int) error { return unix.SyncFileRange(fd, int64(o.Offset), int64(o.Length), andWait) })
	}
	at := int64(o.Offset)
	for _, part := range o.Data {
		if _, err := w.scratch.data.ReadAt(part, at); err != nil {
			return err
		}
		at += int64(len(part))
	}
	return nil
}

func (w *writeBack) advise(at, length blk.Bytes, advice int) {
	_ = w.control(func(fd int) error { return unix.Fadvise(fd, int64(at), int64(length), advice) })
}

// control keeps the descriptor from being closed, and its number reused, during a call.
func (w *writeBack) control(call func(fd int) error) error {
	raw, err := w.scratch.data.SyscallConn()
	if err != nil {
		return err
	}
	if raw.Control(func(fd uintptr) { err = call(int(fd)) }) != nil {
		return blk.ErrCanceled // the file is closed
	}
	return err
}
