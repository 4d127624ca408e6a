package blkif

import (
	"fmt"

	"golang.org/x/sys/unix"

	"flubber/internal/serve/blkif/xendev"
)

type page = [xendev.PageSize]byte

// buffers are the pages through which one guest's data is copied. Its own pages
// are never given to the disk: a daemon that is killed with such a transfer under
// way leaves dom0 with a bad page map, and the guest with a grant that it cannot end.
type buffers struct {
	mapped []byte
	free   []*page // a stack, so that a light load touches few pages
}

func newBuffers() (*buffers, error) {
	mapped, err := unix.Mmap(-1, 0, bufferPages*xendev.PageSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		return nil, fmt.Errorf("map a Xen disk's buffers: %w", err)
	}
	b := &buffers{mapped: mapped, free: make([]*page, bufferPages)}
	for i := range b.free {
		b.free[i] = (*page)(mapped[i*xendev.PageSize:])
	}
	return b, nil
}

// hasRoom reports whether the largest request would fit.
func (b *buffers) hasRoom() bool { return len(b.free) >= maxSegments }

func (b *buffers) get() *page {
	p := b.free[len(b.free)-1]
	b.free = b.free[:len(b.free)-1]
	return p
}

func (b *buffers) put(p *page) { b.free = append(b.free, p) }

func (b *buffers) close() { _ = unix.Munmap(b.mapped) }
