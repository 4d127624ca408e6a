package topology

import (
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"

	"flubber/blk"
)

const (
	// denseShare is how much of an image must have its place on the disk for
	// that place to be believed. Where the rest will go, nobody knows.
	denseShare = 0.9
	// minExtent keeps crumbs out of a layout, which has at most maxExtents.
	minExtent  = blk.MiB
	maxExtents = 4096
	// maxMapCalls bounds the time spent on a badly fragmented image.
	maxMapCalls = 256
)

// Atlas gives addresses to the volumes of one disk. What cannot be followed
// down to the disk is laid end to end past the disk's last byte.
type Atlas struct {
	bases map[string]blk.Address
	next  blk.Address
}

// Map returns the layout of range r of p. fd is p's object, open.
func (a *Atlas) Map(p Place, fd int, r Range) blk.Layout {
	layers, layout := p.layers, blk.Layout{{Address: blk.Address(r.Offset)}}
	if len(layers) > 1 && layers[0].object.Inode != 0 && mapsToDevice(fd) {
		if mapped := mapFile(fd, r); mapped != nil {
			layers, layout = layers[1:], mapped
		}
	}
	var shift blk.Bytes
	for len(layers) > 1 && layers[1].linear {
		layers = layers[1:]
		shift += layers[0].start
	}
	if !layers[0].physical {
		a.next = max(a.next, blk.Address(p.DiskSize))
		shift += blk.Bytes(a.base(layers[0].name(), layers[0].size))
	}
	for i := range layout {
		layout[i].Address = layout[i].Address.Add(shift)
	}
	return layout
}

// Lay returns a layout that ignores where p really is.
func (a *Atlas) Lay(p Place, r Range) blk.Layout {
	return a.LayNamed(p.layers[0].name(), p.layers[0].size, r)
}

// LayVirtual returns a layout for the size bytes that an image at p presents.
// Only the image's format knows where they lie.
func (a *Atlas) LayVirtual(p Place, size blk.Bytes) blk.Layout {
	a.next = max(a.next, blk.Address(p.DiskSize))
	return a.LayNamed(p.layers[0].name(), size, Range{})
}

// LayNamed returns the layout of range r of something that has only a name and a size.
func (a *Atlas) LayNamed(name string, size blk.Bytes, r Range) blk.Layout {
	return blk.Layout{{Address: a.base(name, size).Add(r.Offset)}}
}

func (a *Atlas) base(name string, size blk.Bytes) blk.Address {
	base, known := a.bases[name]
	if !known {
		if a.bases == nil {
			a.bases = map[string]blk.Address{}
		}
		base = a.next
		a.bases[name] = base
		a.next = base.Add((size + blk.MiB - 1) / blk.MiB * blk.MiB)
	}
	return base
}

func (l layer) name() string { return fmt.Sprint(l.object) }

// mapsToDevice reports whether a file's extents are positions on its device
// and stay there when they are overwritten.
func mapsToDevice(fd int) bool {
	var fs unix.Statfs_t
	return unix.Fstatfs(fd, &fs) == nil && (fs.Type == unix.EXT4_SUPER_MAGIC || fs.Type == unix.XFS_SUPER_MAGIC)
}

// From linux/fiemap.h.
const (
	ioctlFiemap   = 0xc020660b
	extentUnknown = 0x2
)

type fiemap struct {
	start, length blk.Bytes
	_             uint32
	mapped, room  uint32
	_             uint32
	extents       [512]struct {
		logical, physical, length blk.Bytes
		_                         [2]uint64
		flags                     uint32
		_                         [3]uint32
	}
}

// mapFile returns where r lies on the file system's device, or nil if too
// little of it lies anywhere yet. A gap continues the extent before it.
func mapFile(fd int, r Range) blk.Layout {
	var (
		layout  blk.Layout
		covered blk.Bytes
		least   = max(minExtent, r.Length/maxExtents)
		end     = r.Offset + r.Length
		m       = new(fiemap)
	)
	for at, calls := r.Offset, 0; at < end && calls < maxMapCalls; calls++ {
		m.start, m.length, m.room = at, end-at, uint32(len(m.extents))
		if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), ioctlFiemap, uintptr(unsafe.Pointer(m))); errno != 0 || m.mapped == 0 {
			break
		}
		for _, e := range m.extents[:m.mapped] {
			from := max(e.logical, at)
			at = min(e.logical+e.length, end)
			if e.flags&extentUnknown == 0 {
				covered += at - from
				layout = extend(layout, blk.Extent{Offset: from - r.Offset, Address: blk.Address(e.physical + from - e.logical)}, least)
			}
		}
	}
	if float64(covered) < denseShare*float64(r.Length) {
		return nil
	}
	return layout
}

// extend adds e to l, unless e merely continues it. An extent that turns out
// shorter than least gives way to e, which is stretched back over it.
func extend(l blk.Layout, e blk.Extent, least blk.Bytes) blk.Layout {
	if len(l) == 0 {
		return blk.Layout{{Address: max(0, e.Address.Add(-e.Offset))}}
	}
	last := &l[len(l)-1]
	switch length := e.Offset - last.Offset; {
	case last.Address.Add(length) == e.Address:
	case length < least:
		last.Address = max(0, e.Address.Add(-length))
	default:
		l = append(l, e)
	}
	return l
}
