// Package topology finds what a file or block device rests on: through
// partitions, loop devices, device-mapper and file systems, down to the disk.
package topology

import (
	"fmt"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"flubber/blk"
)

// Object identifies a file, or with no inode a block device, under any of its names.
type Object struct{ Dev, Inode uint64 }

// identify returns the object that stat describes.
func identify(stat *unix.Stat_t) Object {
	if stat.Mode&unix.S_IFMT == unix.S_IFBLK {
		return Object{Dev: stat.Rdev}
	}
	return Object{Dev: stat.Dev, Inode: stat.Ino}
}

// Disk identifies a physical disk, or what stands for one: a RAID set, a tmpfs, a file server.
type Disk struct {
	Key  string // the same after a reboot, where the disk has a worldwide name
	Name string // for people
	Dev  uint64 // zero unless it is one block device
}

// Place says where an object lies.
type Place struct {
	Disk     Disk
	DiskSize blk.Bytes // zero if unknown
	// The block sizes of the nearest block device, or zero if there is none.
	LogicalBlock, PhysicalBlock blk.Bytes
	// Guessed says that the way down was lost, so that others may be on the same disk unnoticed.
	Guessed bool
	// StablePages says that a layer reads a buffer twice, for a checksum, for
	// parity or for a mirror, and goes wrong if it changes in between.
	StablePages bool

	layers []layer // the object itself, then what it rests on
}

// layer is an object that holds the one above it.
type layer struct {
	step
	object   Object
	size     blk.Bytes
	physical bool
}

// step says how one layer lies in the next: in one piece from start, or else anywhere.
type step struct {
	linear bool
	start  blk.Bytes
}

// Range is a part of an object.
type Range struct{ Offset, Length blk.Bytes }

// Find returns the place of the file or block device at path, which has no symbolic link in it.
func Find(path string) (Place, error) {
	var stat unix.Stat_t
	if err := unix.Stat(path, &stat); err != nil {
		return Place{}, fmt.Errorf("stat %s: %w", path, err)
	}
	return find(path, &stat), nil
}

func find(path string, stat *unix.Stat_t) Place {
	var w walker
	w.node(path, stat, step{linear: true})
	w.place.Disk = combine(w.disks)
	return w.place
}

// combine makes one disk of those that a logical volume spans.
func combine(disks []Disk) Disk {
	slices.SortFunc(disks, func(a, b Disk) int { return strings.Compare(a.Key, b.Key) })
	disks = slices.Compact(disks)
	if len(disks) == 1 {
		return disks[0]
	}
	var keys, names []string
	for _, d := range disks {
		keys, names = append(keys, d.Key), append(names, d.Name)
	}
	return Disk{Key: strings.Join(keys, "+"), Name: strings.Join(names, "-")}
}

// Object returns the object whose place this is.
func (p Place) Object() Object { return p.layers[0].object }

// Overlap reports whether range a of p and range b of q may share a byte. Two
// files of one file system do not, but each overlaps the device that holds it.
func Overlap(p Place, a Range, q Place, b Range) bool {
	var room [2][4]shadow // a daemon compares every pair of its volumes
	others := q.appendShadows(room[0][:0], b)
	for _, x := range p.appendShadows(room[1][:0], a) {
		for _, y := range others {
			if x.object == y.object && (x.exact || y.exact) && x.Offset < y.Offset+y.Length && y.Offset < x.Offset+x.Length {
				return true
			}
		}
	}
	return false
}

// shadow is where a range lies in a lower layer: exactly there, or somewhere within.
type shadow struct {
	Range
	object Object
	exact  bool
}

func (p Place) appendShadows(shadows []shadow, r Range) []shadow {
	exact := true
	for _, l := range p.layers {
		if r.Offset += l.start; !l.linear {
			r, exact = Range{Length: l.size}, false
		}
		shadows = append(shadows, shadow{r, l.object, exact})
	}
	return shadows
}
