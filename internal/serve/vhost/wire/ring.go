package wire

import (
	"encoding/binary"
	"sync/atomic"
	"unsafe"
)

// DescriptorSize is the length of one entry of a descriptor table.
const DescriptorSize = 16

// DescriptorFlags qualify a Descriptor.
type DescriptorFlags uint16

// The flags.
const (
	HasNext  DescriptorFlags = 1 << iota // Next continues the chain
	Writable                             // the device writes the buffer, and does not read it
	Indirect                             // the buffer is a Table that holds the rest of the chain
)

// Descriptor is one link of a request's chain of buffers.
type Descriptor struct {
	Address GuestAddress
	Length  uint32
	Flags   DescriptorFlags
	Next    uint16
}

// Table is an array of descriptors in shared memory.
type Table []byte

// Len is the number of descriptors.
func (t Table) Len() int { return len(t) / DescriptorSize }

// Get copies descriptor i out, so that the peer cannot change it after it is checked.
func (t Table) Get(i uint16) Descriptor {
	raw := t[int(i)*DescriptorSize:][:DescriptorSize]
	address, rest := binary.LittleEndian.Uint64(raw), binary.LittleEndian.Uint64(raw[8:])
	return Descriptor{GuestAddress(address), uint32(rest), DescriptorFlags(rest >> 32), uint16(rest >> 48)}
}

// Set writes descriptor i.
func (t Table) Set(i uint16, d Descriptor) {
	raw := t[int(i)*DescriptorSize:][:DescriptorSize]
	binary.LittleEndian.PutUint64(raw, uint64(d.Address))
	binary.LittleEndian.PutUint64(raw[8:], uint64(d.Length)|uint64(d.Flags)<<32|uint64(d.Next)<<48)
}

// Both halves of a ring are laid out alike: flags, index, entries, event.
const (
	flagsOffset   = 0
	indexOffset   = 2
	entriesOffset = 4
	eventSize     = 2

	availableEntrySize = 2
	usedEntrySize      = 8

	quietFlag = 1 // VIRTQ_AVAIL_F_NO_INTERRUPT and VIRTQ_USED_F_NO_NOTIFY
)

// AvailableSize is the length of the driver's half of a ring of n entries.
func AvailableSize(n int) int { return entriesOffset + n*availableEntrySize + eventSize }

// UsedSize is the length of the device's half of a ring of n entries.
func UsedSize(n int) int { return entriesOffset + n*usedEntrySize + eventSize }

// Half is the part of a ring that one side writes and the other reads. It must
// start at an even address.
type Half []byte

// Index counts the entries that the half's writer has published. Reads that
// follow it see those entries.
func (h Half) Index() uint16 { return h.load(indexOffset) }

// Publish sets the index. Earlier writes are seen before it, and later reads
// happen after it, which Wants relies on.
func (h Half) Publish(index uint16) {
	fence()
	h.store(indexOffset, index)
	fence()
}

// SetEvent asks for a notification once the other half has an entry at index.
// Later reads happen after it, so either the peer sees the wish or the caller
// sees the entry.
func (h Half) SetEvent(index uint16) {
	h.store(len(h)-eventSize, index)
	fence()
}

// SetQuiet is SetEvent for rings without FeatureEventIndex: it turns all
// notifications off or on.
func (h Half) SetQuiet(quiet bool) {
	var flags uint16
	if quiet {
		flags = quietFlag
	}
	h.store(flagsOffset, flags)
	fence()
}

// Wants reports whether the half's writer asked to be notified of the entries
// that moved the other half's index from before to after.
func (h Half) Wants(features Features, before, after uint16) bool {
	if !features.Has(FeatureEventIndex) {
		return h.load(flagsOffset)&quietFlag == 0
	}
	return h.load(len(h)-eventSize)-before < after-before
}

// load reads 16 bits atomically, which Go can do only by way of the aligned
// word around them. That word lies in the same page, so it is mapped.
func (h Half) load(offset int) uint16 {
	field := unsafe.Pointer(&h[offset])
	skew := int(uintptr(field) & 2)
	return uint16(atomic.LoadUint32((*uint32)(unsafe.Add(field, -skew))) >> (8 * skew))
}

// store writes 16 bits with one instruction, so the peer never sees half of them.
func (h Half) store(offset int, value uint16) {
	*(*uint16)(unsafe.Pointer(&h[offset : offset+2][0])) = value
}

// fence orders every earlier access before every later one. On amd64 the
// store is a locked instruction. On arm64 it is a release, the load is an
// acquire, and the two do not pass each other.
func fence() {
	var word atomic.Uint32
	word.Store(1)
	word.Load()
}

// Ring is a split virtqueue, whose size is a power of two. Its indexes run
// freely and wrap at 65536.
type Ring struct {
	Descriptors Table
	Available   Half // written by the driver
	Used        Half // written by the device
}

func (r *Ring) slot(index uint16) int { return int(index) & (r.Descriptors.Len() - 1) }

// Head returns the first descriptor of the chain made available at index.
func (r *Ring) Head(index uint16) uint16 {
	return binary.LittleEndian.Uint16(r.Available[entriesOffset+r.slot(index)*availableEntrySize:])
}

// SetHead writes the available entry at index.
func (r *Ring) SetHead(index, head uint16) {
	binary.LittleEndian.PutUint16(r.Available[entriesOffset+r.slot(index)*availableEntrySize:], head)
}

// Result says that the device is done with a chain.
type Result struct {
	Head    uint32
	Written uint32 // bytes
}

// Result returns the used entry at index.
func (r *Ring) Result(index uint16) Result {
	entry := binary.LittleEndian.Uint64(r.Used[entriesOffset+r.slot(index)*usedEntrySize:])
	return Result{uint32(entry), uint32(entry >> 32)}
}

// SetResult writes the used entry at index.
func (r *Ring) SetResult(index uint16, result Result) {
	entry := uint64(result.Head) | uint64(result.Written)<<32
	binary.LittleEndian.PutUint64(r.Used[entriesOffset+r.slot(index)*usedEntrySize:], entry)
}
