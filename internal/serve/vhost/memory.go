package vhost

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"unsafe"

	"flubber/internal/serve/vhost/wire"
)

const shareAdvice = "all of the guest's memory must be shared: in QEMU, give its memory backend share=on"

var errUnmapped = errors.New("not in shared memory; " + shareAdvice)

// region is one mapped piece of guest memory.
type region struct {
	wire.Region
	mapping
	knownShared bool // the connection's goroutine has checked that
}

// memory is a guest's regions in order of address. It is replaced, never
// changed, so the connection's goroutine and the disk's thread can both read it.
type memory []*region

// with returns m and one more region, which it maps.
func (m memory) with(r wire.Region, fd int) (memory, error) {
	if len(m) == maxRegions {
		return nil, fmt.Errorf("guest memory has more than %d regions", maxRegions)
	}
	if r.Guest+wire.GuestAddress(r.Size) < r.Guest || r.User+wire.UserAddress(r.Size) < r.User {
		return nil, fmt.Errorf("the region at %#x runs past the last address", r.Guest)
	}
	room := uint64(maxMemory)
	for _, other := range m {
		if r.Guest < other.Guest+wire.GuestAddress(other.Size) && other.Guest < r.Guest+wire.GuestAddress(r.Size) {
			return nil, fmt.Errorf("the regions at %#x and %#x overlap", r.Guest, other.Guest)
		}
		room -= other.Size
	}
	if r.Size > room {
		return nil, fmt.Errorf("the guest has more than %d TiB of memory", maxMemory>>40)
	}
	mapped, err := mapFile(fd, r.Offset, r.Size)
	if err != nil {
		return nil, err
	}
	m = append(slices.Clone(m), &region{Region: r, mapping: mapped})
	slices.SortFunc(m, func(a, b *region) int { return cmp.Compare(a.Guest, b.Guest) })
	return m, nil
}

func (m memory) unmap() {
	for _, r := range m {
		r.unmap()
	}
}

// at returns the guest's bytes from address on: length of them, or fewer if
// the region ends first, or none if address is in no region.
func (m memory) at(address wire.GuestAddress, length uint32) []byte {
	for len(m) > 0 {
		middle := len(m) / 2
		r := m[middle]
		switch offset := uint64(address - r.Guest); {
		case address < r.Guest:
			m = m[:middle]
		case offset >= r.Size:
			m = m[middle+1:]
		default:
			end := min(offset+uint64(length), r.Size)
			return r.data[offset:end:end]
		}
	}
	return nil
}

// appendTo appends a range of guest memory to b, as one buffer for each region it touches.
func (m memory) appendTo(b buffers, address wire.GuestAddress, length uint32) (buffers, error) {
	for length > 0 {
		piece := m.at(address, length)
		if piece == nil {
			return b, fmt.Errorf("the buffer at %#x is %w", address, errUnmapped)
		}
		b = append(b, piece)
		address += wire.GuestAddress(len(piece))
		length -= uint32(len(piece))
	}
	return b, nil
}

func (m memory) regionOf(address wire.UserAddress) *region {
	for _, r := range m {
		if uint64(address-r.User) < r.Size {
			return r
		}
	}
	return nil
}

// ring finds the three parts of a ring of size entries.
func (m memory) ring(address wire.VringAddr, size int) (wire.Ring, error) {
	descriptors, errDescriptors := m.ringPart(address.Descriptors, size*wire.DescriptorSize)
	available, errAvailable := m.ringPart(address.Available, wire.AvailableSize(size))
	used, errUsed := m.ringPart(address.Used, wire.UsedSize(size))
	if err := cmp.Or(errDescriptors, errAvailable, errUsed); err != nil {
		return wire.Ring{}, err
	}
	return wire.Ring{Descriptors: descriptors, Available: available, Used: used}, nil
}

func (m memory) ringPart(address wire.UserAddress, length int) ([]byte, error) {
	r := m.regionOf(address)
	if r == nil || uint64(length) > r.Size-uint64(address-r.User) {
		return nil, fmt.Errorf("the ring at %#x is %w", address, errUnmapped)
	}
	part := r.data[address-r.User:][:length]
	if uintptr(unsafe.Pointer(&part[0]))%2 != 0 {
		return nil, fmt.Errorf("the ring at %#x is not aligned", address)
	}
	return part, nil
}
