package nbdclient

import (
	"bytes"
	"encoding/binary"
	"errors"
	"os"
	"sync"

	"flubber/internal/nbd"
)

// A ledger's file is ledgerMagic, the host's boot ID and a line feed, and then
// records: a recordKind and one of the structs below, big-endian. Daemons of
// different releases follow each other, so later ones must go on reading this form.
const ledgerMagic = "flubber NBD ledger 1\n"

type recordKind uint8

const (
	statusKind recordKind = iota + 1
	writeKind
	stateKind
)

type statusRecord struct {
	Client nbd.ClientID
	Link   serverSocket
	Untold bool
}

// writeRecord is followed by the digest's sums.
type writeRecord struct {
	ID, Offset uint64
	Length     uint32
	Command    nbd.Command
}

type stateRecord struct {
	ID    uint64
	State writeState
}

var bootID = sync.OnceValue(func() string {
	id, _ := os.ReadFile("/proc/sys/kernel/random/boot_id")
	return string(bytes.TrimSpace(id)) + "\n"
})

func (l *ledger) appendAll(b []byte) []byte {
	b = l.appendStatus(append(b, ledgerMagic+bootID()...))
	for _, d := range l.writes {
		b = appendState(appendWrite(b, d), d)
	}
	return b
}

func (l *ledger) appendStatus(b []byte) []byte {
	b, _ = binary.Append(append(b, byte(statusKind)), nbd.Order, statusRecord{l.client, l.link, l.untold})
	return b
}

// appendWrite and appendState run for every write, so they do without reflection.
func appendWrite(b []byte, d *digest) []byte {
	b = nbd.Order.AppendUint64(append(b, byte(writeKind)), d.id)
	b = nbd.Order.AppendUint64(b, d.from)
	b = nbd.Order.AppendUint32(b, uint32(d.length()))
	b = nbd.Order.AppendUint16(b, uint16(d.command))
	for _, sum := range d.sums {
		b = nbd.Order.AppendUint32(b, sum)
	}
	return b
}

func appendState(b []byte, d *digest) []byte {
	return append(nbd.Order.AppendUint64(append(b, byte(stateKind)), d.id), byte(d.state))
}

var errNotLedger = errors.New("it is damaged, or of a later release")

// decode stops at a record that is cut short, as a kill may leave the last one.
func (l *ledger) decode(data []byte) error {
	data, ours := bytes.CutPrefix(data, []byte(ledgerMagic))
	if !ours {
		return errNotLedger
	}
	data, thisBoot := bytes.CutPrefix(data, []byte(bootID()))
	if !thisBoot {
		return nil
	}
	defer l.prune()
	byID := map[uint64]*digest{}
	for r := bytes.NewReader(data); r.Len() > 0; {
		kind, _ := r.ReadByte()
		if whole, err := l.decodeRecord(recordKind(kind), r, byID); !whole {
			return err
		}
	}
	return nil
}

func (l *ledger) decodeRecord(kind recordKind, r *bytes.Reader, byID map[uint64]*digest) (whole bool, _ error) {
	switch kind {
	case statusKind:
		var s statusRecord
		if whole = binary.Read(r, nbd.Order, &s) == nil; whole {
			l.client, l.link, l.untold = s.Client, s.Link, s.Untold
		}
	case writeKind:
		var w writeRecord
		whole = binary.Read(r, nbd.Order, &w) == nil
		d := &digest{span: span{w.Offset, w.Offset + uint64(w.Length)}, command: w.Command, id: w.ID}
		if whole && (w.Offset>>63 != 0 || w.ID <= l.lastID) {
			return false, errNotLedger
		}
		if whole = whole && 4*d.sectors() <= r.Len(); whole {
			d.sums = make([]uint32, d.sectors())
			_ = binary.Read(r, nbd.Order, d.sums)
			byID[d.id], l.lastID, l.writes = d, d.id, append(l.writes, d)
		}
	case stateKind:
		var s stateRecord
		if whole = binary.Read(r, nbd.Order, &s) == nil; whole && byID[s.ID] != nil {
			byID[s.ID].state = s.State
		}
	default:
		return false, errNotLedger
	}
	return whole, nil
}
