package vhost

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"slices"

	"flubber/internal/serve/vhost/wire"
)

// ledger notes which chains have left a ring and not come back, in the form that
// every back end reads. It stays with the front end when the guest migrates.
//
// The layout and the order of writes are the protocol's "Inflight I/O tracking"
// for split rings: the process may die between any two writes. The next daemon
// may be a later release, so neither may change without a new version.
//
// A nil ledger notes nothing.
type ledger struct {
	data    []byte
	size    int // of the ring
	counter uint64
}

const (
	ledgerVersion = 1
	// ledgerSpoilt in place of the version says that the ring was found untrustworthy.
	ledgerSpoilt = 0xffff

	// Offsets in the header.
	versionField   = 8
	sizeField      = 10
	lastBatchField = 12 // the last head published, which starts a list
	usedField      = 14 // the used index as far as the entries reflect it
	ledgerHeader   = 16

	// Offsets in the entry of each head.
	inflightField = 0
	nextField     = 6
	counterField  = 8
	ledgerEntry   = 16

	cacheLine = 64
)

func ledgerSize(queueSize uint16) int {
	return (ledgerHeader + int(queueSize)*ledgerEntry + cacheLine - 1) &^ (cacheLine - 1)
}

func (l *ledger) get(field int) uint16 { return binary.LittleEndian.Uint16(l.data[field:]) }

func (l *ledger) set(field int, value uint16) { binary.LittleEndian.PutUint16(l.data[field:], value) }

func entryOf(head uint16) int { return ledgerHeader + int(head)*ledgerEntry }

// open returns the chains that an earlier daemon left unfinished, oldest first.
// used is the ring's own used index.
func (l *ledger) open(used uint16) (heads []uint16, err error) {
	switch version := l.get(versionField); version {
	case 0:
		clear(l.data[:ledgerHeader+l.size*ledgerEntry])
		l.set(sizeField, uint16(l.size))
		l.set(usedField, used)
		l.set(versionField, ledgerVersion)
		return nil, nil
	case ledgerVersion:
		l.finishLastBatch(used)
		return l.unfinished(), nil
	default:
		return nil, fmt.Errorf("the in-flight area has version %d, and this daemon knows only %d", version, ledgerVersion)
	}
}

// finishLastBatch does what settled would have, had the daemon not died just
// after it published a batch.
func (l *ledger) finishLastBatch(used uint16) {
	head := l.get(lastBatchField)
	for n := min(int(used-l.get(usedField)), l.size); n > 0 && int(head) < l.size; n-- {
		l.data[entryOf(head)+inflightField] = 0
		head = l.get(entryOf(head) + nextField)
	}
	l.set(usedField, used)
}

func (l *ledger) unfinished() (heads []uint16) {
	counters := map[uint16]uint64{}
	for head := range uint16(l.size) {
		if l.data[entryOf(head)+inflightField] != 0 {
			heads = append(heads, head)
			counters[head] = binary.LittleEndian.Uint64(l.data[entryOf(head)+counterField:])
			l.counter = max(l.counter, counters[head]+1)
		}
	}
	slices.SortFunc(heads, func(a, b uint16) int { return cmp.Compare(counters[a], counters[b]) })
	return heads
}

// taken notes that a chain has left the ring.
func (l *ledger) taken(head uint16) {
	if l != nil {
		binary.LittleEndian.PutUint64(l.data[entryOf(head)+counterField:], l.counter)
		l.counter++
		l.data[entryOf(head)+inflightField] = 1
	}
}

// publishing notes which chains the used index is about to cover.
func (l *ledger) publishing(batch []wire.Result) {
	if l != nil {
		for _, result := range batch {
			l.set(entryOf(uint16(result.Head))+nextField, l.get(lastBatchField))
			l.set(lastBatchField, uint16(result.Head))
		}
	}
}

// settled notes that the used index covers them.
func (l *ledger) settled(batch []wire.Result, used uint16) {
	if l != nil {
		for _, result := range batch {
			l.data[entryOf(uint16(result.Head))+inflightField] = 0
		}
		l.set(usedField, used)
	}
}

// fresh reports whether no daemon has run the ring with this ledger.
func (l *ledger) fresh() bool { return l.get(versionField) == 0 && l.get(sizeField) == 0 }

func (l *ledger) spoilt() bool { return l != nil && l.get(versionField) == ledgerSpoilt }

func (l *ledger) spoil() {
	if l != nil {
		l.set(versionField, ledgerSpoilt)
	}
}

// close marks the ledger as new, for whichever ring next has this queue.
func (l *ledger) close() {
	if l != nil {
		l.set(versionField, 0)
	}
}
