package nbdclient

import (
	"hash/crc32"

	"flubber/blk"
	"flubber/internal/nbd"
)

const sector = uint64(blk.Sector)

var (
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
	zeroSector [sector]byte
)

func checksum(data []byte) uint32 { return crc32.Checksum(data, castagnoli) }

// span is a range of the export.
type span struct{ from, to uint64 }

func spanOf(h *nbd.Header) span { return span{h.Offset, h.Offset + uint64(h.Length)} }

func (s span) length() uint64 { return s.to - s.from }

func (s span) overlaps(other span) bool { return s.from < other.to && other.from < s.to }

// in returns the part of s in the sector that begins at start.
func (s span) in(start uint64) span { return span{max(s.from, start), min(s.to, start+sector)} }

func (s span) firstSector() uint64 { return s.from - s.from%sector }

// digest is enough of a write to tell later whether the export has it.
type digest struct {
	span
	command nbd.Command
	sums    []uint32 // of a CmdWrite: one for each sector that it touches

	// The ledger's.
	id    uint64
	state writeState
}

func digestOf(k *call) *digest {
	d := &digest{span: spanOf(&k.Header), command: k.Command}
	if k.Command == nbd.CmdWrite {
		d.sums = make([]uint32, 0, d.sectors())
		for at := d.firstSector(); at < d.to; at += sector {
			part := d.in(at)
			d.sums = append(d.sums, checksum(k.data[part.from-d.from:part.to-d.from]))
		}
	}
	return d
}

// sectors is the length of sums.
func (d *digest) sectors() int {
	if d.command != nbd.CmdWrite {
		return 0
	}
	return int((d.to - d.firstSector() + sector - 1) / sector)
}

// explains reports whether d could have left data in the sector at start. Only
// the export's last sector can be short.
func (d *digest) explains(start uint64, data []byte) bool {
	part := d.in(start)
	switch found := checksum(data[part.from-start : part.to-start]); d.command {
	case nbd.CmdWrite:
		return found == d.sums[(start-d.firstSector())/sector]
	case nbd.CmdWriteZeroes:
		return found == checksum(zeroSector[:part.length()])
	default:
		return true // a trim may leave anything
	}
}
