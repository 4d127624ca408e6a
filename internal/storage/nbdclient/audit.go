package nbdclient

import (
	"cmp"
	"maps"
	"slices"

	"flubber/internal/nbd"
)

// piece is what one read of an audit covers, with the writes that touch it in the order that they were sent.
type piece struct {
	span
	writes []*digest
}

// piecesOf cuts the owed writes at multiples of size, and rounds them out to multiples of grain.
func piecesOf(writes []digest, grain, size uint64) []*piece {
	pieces := map[uint64]*piece{}
	for i := range writes {
		d := &writes[i]
		checked := d.state&owed != 0 && d.command != nbd.CmdTrim
		for n := d.from / size; n*size < d.to; n++ {
			part := span{max(d.from/grain*grain, n*size), min((d.to+grain-1)/grain*grain, (n+1)*size)}
			if checked && pieces[n] == nil {
				pieces[n] = &piece{span: part}
			}
			if p := pieces[n]; p != nil {
				p.writes = append(p.writes, d)
				if checked {
					p.span = span{min(p.from, part.from), max(p.to, part.to)}
				}
			}
		}
	}
	// The order of offsets spares a spinning disk its seeks.
	return slices.SortedFunc(maps.Values(pieces), func(a, b *piece) int { return cmp.Compare(a.from, b.from) })
}

// missing reads back the owed ones of writes, and counts the sectors that are not as they should be.
func (p *probe) missing(writes []digest) (sectors int, _ error) {
	info := p.link.Info
	grain := max(sector, uint64(info.Block))
	size := max(grain, min(auditPiece, uint64(info.Payload))/grain*grain)
	for pieces := range slices.Chunk(piecesOf(writes, grain, size), auditDepth) {
		var reads []*call
		for _, piece := range pieces {
			if piece.to = min(piece.to, uint64(info.Size)); piece.from < piece.to {
				reads = append(reads, newRead(piece.span))
			}
		}
		if err := p.run(reads); err != nil {
			return 0, err
		}
		for i, piece := range pieces {
			if i >= len(reads) || reads[i].err != nil {
				sectors++ // at least
			} else {
				sectors += piece.missing(reads[i].data)
			}
		}
	}
	return sectors, nil
}

func (p *piece) missing(data []byte) (sectors int) {
	for at := p.from; at < p.to; at += sector {
		var found [sector]byte
		copy(found[:], data[at-p.from:])
		if !p.intact(at, found[:]) {
			sectors++
		}
	}
	return sectors
}

// intact reports whether each owed write is in a sector, or was replaced there by a later one.
func (p *piece) intact(start uint64, data []byte) bool {
	var explained []span
	for _, d := range slices.Backward(p.writes) {
		switch part := d.in(start); {
		case part.from >= part.to:
		case slices.ContainsFunc(explained, part.overlaps), d.explains(start, data):
			explained = append(explained, part)
		case d.state&owed != 0:
			return false
		}
	}
	return true
}
