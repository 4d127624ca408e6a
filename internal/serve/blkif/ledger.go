package blkif

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A ledger is a mapped file with a copy of each request that has left a ring
// and has no response yet. Responses come out of order and overwrite the slots,
// so the ring alone cannot tell the next daemon what is left to do.
//
// The file is a head and then a record for each slot of each ring. Guests
// outlive upgrades, so later releases must go on reading this form.
type ledger struct {
	mapped  []byte
	records []record
}

const ledgerVersion = "flubber blkif ledger 1\n"

type ledgerHead struct {
	version   [32]byte
	transport digest // of the rings that the records belong to
}

type record struct {
	state    atomic.Uint32 // stored last, so that the fields that it vouches for are whole
	request  index
	response index
	_        uint32
	slot     slot
}

// The states of a record.
const (
	recordFree uint32 = iota
	recordTaken
	recordAnswering // its response is written, and may or may not be published
)

var errNoLedger = errors.New("there is no ledger of its requests in flight")

// blankLedger returns the bytes of a ledger in which every record is free.
func blankLedger(t transport) []byte {
	blank := make([]byte, unsafe.Sizeof(ledgerHead{})+uintptr(len(t.queues)*t.ringSize())*unsafe.Sizeof(record{}))
	head := (*ledgerHead)(unsafe.Pointer(&blank[0]))
	copy(head.version[:], ledgerVersion)
	head.transport = t.digest()
	return blank
}

// createLedger writes the file in full, so that no later store can meet a full file system.
func createLedger(path string, t transport) (*ledger, error) {
	if err := os.WriteFile(path, blankLedger(t), 0o600); err != nil {
		return nil, err
	}
	return openLedger(path, t)
}

// openLedger returns errNoLedger unless path holds the ledger of t's rings.
func openLedger(path string, t transport) (*ledger, error) {
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, errNoLedger
	} else if err != nil {
		return nil, err
	}
	defer file.Close()
	blank := blankLedger(t)
	if info, err := file.Stat(); err != nil {
		return nil, err
	} else if info.Size() != int64(len(blank)) {
		return nil, errNoLedger
	}
	mapped, err := unix.Mmap(int(file.Fd()), 0, len(blank), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_POPULATE)
	if err != nil {
		return nil, fmt.Errorf("map %s: %w", path, err)
	}
	const headSize = unsafe.Sizeof(ledgerHead{})
	// The file's size has been checked against this many records.
	l := &ledger{mapped, unsafe.Slice((*record)(unsafe.Pointer(&mapped[headSize])), len(t.queues)*t.ringSize())}
	if !bytes.Equal(mapped[:headSize], blank[:headSize]) {
		l.close()
		return nil, errNoLedger
	}
	return l, nil
}

func (l *ledger) close() { _ = unix.Munmap(l.mapped) }

// take marks a record whose slot has been filled from the ring's request i.
func (r *record) take(i index) {
	r.request = i
	r.state.Store(recordTaken)
}

// answer comes before response i is published, and release after.
func (r *record) answer(i index) {
	r.response = i
	r.state.Store(recordAnswering)
}

func (r *record) release() { r.state.Store(recordFree) }

// recoverRecords sorts one ring's records, given how many responses the guest
// has been shown. The unanswered ones come in the order in which they were taken.
func recoverRecords(records []record, published index) (unanswered, free []*record) {
	for i := range records {
		r := &records[i]
		if state := r.state.Load(); state == recordFree || state == recordAnswering && r.response.before(published) {
			r.release()
			free = append(free, r)
		} else {
			r.state.Store(recordTaken) // another response may be published in its place
			unanswered = append(unanswered, r)
		}
	}
	slices.SortFunc(unanswered, func(a, b *record) int { return int(int32(a.request - b.request)) })
	return unanswered, free
}
