package area

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"

	"flubber/blk"
	"flubber/feedback"
)

const (
	// blockSize is a whole number of sectors on any disk, so no host rewrites another's.
	blockSize = 4 * blk.KiB

	magic   = "flubber area"
	version = 1
	// mostFigure is beyond any weight or rate, and keeps their sums finite.
	mostFigure = 1e15
)

// record is what a host publishes.
type record struct {
	Host     uint64 // random, and new each time it opens the area
	Sequence uint64
	feedback.Figures
}

// stored is the start of a block, in little-endian order. A CRC-32 of it follows, and then zeroes.
type stored struct {
	Magic          [len(magic)]byte
	Version        uint32
	Host, Sequence uint64
	Weight, Rate   float64
	Full           bool
}

// condition is the state of a block that holds nobody's data.
type condition uint8

const (
	blank   condition = iota
	damaged           // as when it is read while it is written
	whole
)

var errForeign = errors.New("it holds other data, which is left as it is: give an area that is blank")

func (r record) encode(block []byte) {
	s := stored{Version: version, Host: r.Host, Sequence: r.Sequence, Weight: r.Weight, Rate: r.Rate, Full: r.Full}
	copy(s.Magic[:], magic)
	clear(block)
	n, _ := binary.Encode(block, binary.LittleEndian, s) // it fits
	binary.LittleEndian.PutUint32(block[n:], crc32.ChecksumIEEE(block[:n]))
}

func decode(block []byte) (record, condition, error) {
	if isZero(block) {
		return record{}, blank, nil
	}
	var s stored
	n, _ := binary.Decode(block, binary.LittleEndian, &s) // a block is longer
	switch {
	case string(s.Magic[:]) != magic:
		return record{}, damaged, errForeign
	case s.Version != version:
		return record{}, damaged, fmt.Errorf("its format is version %d, and this flubberd knows version %d: run the same release on all hosts", s.Version, version)
	case !isZero(block[n+crc32.Size:]):
		return record{}, damaged, errForeign
	case binary.LittleEndian.Uint32(block[n:]) != crc32.ChecksumIEEE(block[:n]), !plausible(s.Weight), !plausible(s.Rate):
		return record{}, damaged, nil
	}
	return record{s.Host, s.Sequence, feedback.Figures{Weight: s.Weight, Rate: s.Rate, Full: s.Full}}, whole, nil
}

func isZero(b []byte) bool { return bytes.Count(b, []byte{0}) == len(b) }

func plausible(figure float64) bool { return figure >= 0 && figure <= mostFigure }
