package checkpoint

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"flubber/blk"
	"flubber/internal/storage/durable"
	"flubber/internal/storage/extent"
)

const (
	dataSuffix, indexSuffix = ".data", ".index"
	// scratchTimeout is how long a guest's write waits for scratch space that hangs.
	scratchTimeout = 10 * time.Second
	// A twentieth of the scratch file system, up to mostReserved, is left to
	// others: a sparse image on it must be able to grow.
	mostReserved = blk.GiB
)

var errOverLimit = errors.New("scratch_size is used up")

func isFull(err error) bool {
	return errors.Is(err, errOverLimit) || errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT)
}

// entry is one record of the index, stored little-endian.
type entry struct {
	extent.Range           // of the volume: one cluster, or any number that were zeroes
	Place        blk.Bytes // in the data file, or noPlace for zeroes
}

const noPlace = -1

var entrySize = int64(binary.Size(entry{}))

// scratch holds the clusters that were overwritten since one checkpoint: a file
// of their data, in the order of copying, and an index. Both only grow.
type scratch struct {
	tracker     *Tracker
	checkpoint  *checkpoint
	data, index *os.File
	saved       *bitmap
	zeroes      *bitmap // those of saved that take no space
	length      atomic.Int64
	writeBack   writeBack

	mu     sync.Mutex
	places map[blk.Bytes]blk.Bytes // from a cluster's offset in the volume to that in data

	appending sync.Mutex // held over I/O
	entries   int64
	sealed    bool
}

// openScratch opens c's files, making them if create is set, and reads the index.
func (t *Tracker) openScratch(c *checkpoint, create bool) (_ *scratch, err error) {
	s := &scratch{tracker: t, checkpoint: c, places: map[blk.Bytes]blk.Bytes{}, saved: newBitmap(c.Size, cluster), zeroes: newBitmap(c.Size, cluster)}
	flags := os.O_RDWR | unix.O_NOFOLLOW
	if create {
		flags |= os.O_CREATE | os.O_EXCL
	}
	if s.data, err = os.OpenFile(c.Scratch+dataSuffix, flags, 0o600); err == nil {
		s.index, err = os.OpenFile(c.Scratch+indexSuffix, flags, 0o600)
	}
	if err == nil {
		err = s.readIndex()
	}
	if err != nil {
		s.remove()
		return nil, err
	}
	s.writeBack.init(s)
	return s, nil
}

func (s *scratch) readIndex() error {
	access(s.checkpoint.file, func(h *header) { s.entries = h.entries.Load() })
	stored, err := io.ReadAll(s.index)
	if err != nil {
		return err
	}
	data, err := s.data.Stat()
	if err != nil {
		return err
	}
	for range s.entries {
		var e entry
		n, err := binary.Decode(stored, binary.LittleEndian, &e)
		if err != nil || e.Start < 0 || e.Length() <= 0 || e.Place < noPlace || e.Place != noPlace && (e.Length() != cluster || e.Place+cluster > blk.Bytes(data.Size())) {
			return fmt.Errorf("%s or its index is damaged", s.data.Name())
		}
		s.note(e)
		stored = stored[n:]
	}
	return nil
}

func (s *scratch) note(e entry) {
	if e.Place == noPlace {
		s.zeroes.set(e.Range)
	} else {
		s.mu.Lock()
		s.places[e.Start] = e.Place
		s.mu.Unlock()
		s.length.Store(int64(e.Place + e.Length()))
	}
	s.saved.set(e.Range)
}

func (s *scratch) used() blk.Bytes { return blk.Bytes(s.length.Load()) }

// saveZeroes records that whole clusters held nothing, unless they are saved already.
func (s *scratch) saveZeroes(r extent.Range) error {
	s.appending.Lock()
	defer s.appending.Unlock()
	for run := range s.saved.runs(r, false) {
		if err := s.append(run, nil); err != nil {
			return err
		}
	}
	return nil
}

var zeroCluster [cluster]byte

// save keeps the whole clusters in data, which was read at an offset, unless they are saved already.
func (s *scratch) save(at blk.Bytes, data []byte) error {
	s.appending.Lock()
	defer s.appending.Unlock()
	for run := range s.saved.runs(extent.Range{Start: at, End: at + blk.Bytes(len(data))}, false) {
		for piece := range run.Widen(cluster).Pieces(cluster) {
			old := data[piece.Start-at:][:cluster]
			if bytes.Equal(old, zeroCluster[:]) {
				old = nil
			}
			if err := s.append(piece, old); err != nil {
				return err
			}
		}
	}
	return nil
}

// append stores the data, then its entry, then the count of entries, so that a
// kill at any point leaves all of it or none. s.appending is held.
func (s *scratch) append(r extent.Range, data []byte) error {
	if s.sealed {
		return blk.ErrCanceled
	}
	defer s.watch()()
	e := entry{r, noPlace}
	if data != nil {
		e.Place = s.used()
		if err := s.checkRoom(); err != nil {
			return err
		}
		if _, err := s.data.WriteAt(data, int64(e.Place)); err != nil {
			return err
		}
	}
	if err := binary.Write(io.NewOffsetWriter(s.index, s.entries*entrySize), binary.LittleEndian, e); err != nil {
		return err
	}
	s.entries++
	access(s.checkpoint.file, func(h *header) { h.entries.Store(s.entries) })
	s.note(e)
	return nil
}

// checkRoom returns an error if another cluster would be too much.
func (s *scratch) checkRoom() error {
	used := cluster
	for _, c := range s.tracker.checkpoints() {
		if c.now() == Kept {
			used += c.scratch.used()
		}
	}
	if used > s.tracker.config.ScratchSize() {
		return errOverLimit
	}
	var fs unix.Statfs_t
	if s.used()%segment == 0 && unix.Statfs(filepath.Dir(s.data.Name()), &fs) == nil {
		if unit := blk.Bytes(fs.Bsize); blk.Bytes(fs.Bavail)*unit < min(blk.Bytes(fs.Blocks)*unit/20, mostReserved) {
			return fmt.Errorf("%s is nearly full: %w", filepath.Dir(s.data.Name()), unix.ENOSPC)
		}
	}
	return nil
}

// watch fails the checkpoint, which lets the guest go on, unless stop is called in time.
func (s *scratch) watch() (stop func() bool) {
	return time.AfterFunc(scratchTimeout, func() {
		s.tracker.check(s.checkpoint, fmt.Errorf("%s did not answer for %v", s.data.Name(), scratchTimeout))
	}).Stop
}

// read fills data from the saved clusters at an offset of the volume.
func (s *scratch) read(at blk.Bytes, data []byte) error {
	var run extent.Range // of the data file: clusters that follow each other there are read together
	var into []byte
	for piece := range (extent.Range{Start: at, End: at + blk.Bytes(len(data))}).Pieces(cluster) {
		rest, within := data[piece.Start-at:], piece.Start%cluster
		s.mu.Lock()
		place, hasData := s.places[piece.Start-within]
		s.mu.Unlock()
		if !hasData {
			clear(rest[:piece.Length()])
			continue
		}
		place += within
		if place != run.End || blk.Bytes(len(into)-len(rest)) != run.Length() {
			if err := s.writeBack.read(run.Start, into[:run.Length()]); err != nil {
				return err
			}
			run.Start, into = place, rest
		}
		run.End = place + piece.Length()
	}
	return s.writeBack.read(run.Start, into[:run.Length()])
}

// seal takes nothing more, and makes the files durable.
func (s *scratch) seal() error {
	s.appending.Lock()
	defer s.appending.Unlock()
	s.sealed = true
	return errors.Join(s.data.Sync(), s.index.Sync(), durable.Sync(filepath.Dir(s.data.Name())), s.data.Close(), s.index.Close())
}

func (s *scratch) remove() {
	removeScratch(s.checkpoint.Scratch)
	_, _ = s.data.Close(), s.index.Close() // either may be nil or closed
	s.mu.Lock()
	defer s.mu.Unlock()
	s.places = map[blk.Bytes]blk.Bytes{}
}

func removeScratch(path string) {
	_, _ = os.Remove(path+dataSuffix), os.Remove(path+indexSuffix) // they may be gone already
}
