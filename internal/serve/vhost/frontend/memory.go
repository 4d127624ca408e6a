package frontend

import (
	"fmt"
	"os"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"

	"flubber/blk"
	"flubber/internal/serve/vhost/wire"
)

// Memory is one region of a guest's memory, handed out in whole pages.
type Memory struct {
	file int
	data []byte
	base wire.GuestAddress

	mu   sync.Mutex
	used int
}

// NewMemory makes size bytes that the guest finds at base. Pages cost nothing until touched.
func NewMemory(base wire.GuestAddress, size blk.Bytes) (*Memory, error) {
	file, err := unix.MemfdCreate("guest-memory", unix.MFD_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("make guest memory: %w", err)
	}
	m := &Memory{file: file, base: base}
	if err = unix.Ftruncate(file, int64(size)); err == nil {
		m.data, err = unix.Mmap(file, 0, int(size), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	}
	if err != nil {
		_ = unix.Close(file)
		return nil, fmt.Errorf("make guest memory: %w", err)
	}
	return m, nil
}

// Close frees the memory.
func (m *Memory) Close() {
	_ = unix.Munmap(m.data)
	_ = unix.Close(m.file)
}

// File is the descriptor that a back end maps.
func (m *Memory) File() int { return m.file }

// Region describes the memory to a back end.
func (m *Memory) Region() wire.Region {
	return wire.Region{Guest: m.base, Size: uint64(len(m.data)), User: userAddress(m.data)}
}

// Alloc returns n bytes that start a page and last until Close.
func (m *Memory) Alloc(n blk.Bytes) ([]byte, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	page := os.Getpagesize()
	start := (m.used + page - 1) / page * page
	end := start + int(n)
	if end > len(m.data) {
		return nil, fmt.Errorf("guest memory of %d bytes has no room for %d more; raise Options.Memory", len(m.data), n)
	}
	m.used = end
	return m.data[start:end:end], nil
}

// Describe returns the descriptor of a buffer within the memory.
func (m *Memory) Describe(buffer []byte, flags wire.DescriptorFlags) wire.Descriptor {
	return wire.Descriptor{Address: m.base + wire.GuestAddress(m.offset(buffer)), Length: uint32(len(buffer)), Flags: flags}
}

func (m *Memory) holds(buffer []byte) bool { return m.offset(buffer) < uint64(len(m.data)) }

func (m *Memory) offset(buffer []byte) uint64 {
	return uint64(userAddress(buffer) - userAddress(m.data))
}

func userAddress(buffer []byte) wire.UserAddress {
	return wire.UserAddress(uintptr(unsafe.Pointer(unsafe.SliceData(buffer))))
}
