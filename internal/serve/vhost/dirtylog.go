package vhost

import (
	"fmt"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"

	"flubber/internal/serve/vhost/wire"
)

// dirtyLog tells a front end that copies its guest's memory which pages to copy
// again. A page is marked after it is written, and before the guest is told.
type dirtyLog struct {
	mapping
	file  *file
	place wire.Log
	words []atomic.Uint32 // the mapping's pages; the front end clears bits meanwhile
	lead  uint64          // the bits of words that come before the log
}

const wordBits = 32

// mapLog takes over fd, unless it fails.
func mapLog(fd int, place wire.Log) (*dirtyLog, error) {
	m, err := mapFile(fd, place.Offset, place.Size)
	if err != nil {
		return nil, err
	}
	return &dirtyLog{
		mapping: m, file: &file{fd: fd}, place: place,
		words: unsafe.Slice((*atomic.Uint32)(unsafe.Pointer(&m.pages[0])), len(m.pages)*8/wordBits),
		lead:  8 * uint64(addressOf(m.data)-addressOf(m.pages)),
	}, nil
}

func (l *dirtyLog) close() {
	if l != nil {
		l.unmap()
		l.file.close()
	}
}

func (l *dirtyLog) mark(address wire.GuestAddress, length int) error {
	first := uint64(address / wire.LogPage)
	last := first + (uint64(address%wire.LogPage)+uint64(length)-1)/wire.LogPage
	if last/8 >= uint64(len(l.data)) {
		return fmt.Errorf("the dirty log of %d bytes does not reach guest address %#x", len(l.data), address)
	}
	for bit, end := l.lead+first, l.lead+last+1; bit < end; {
		n := min(end-bit, wordBits-bit%wordBits)
		l.words[bit/wordBits].Or(uint32(1<<n-1) << (bit % wordBits))
		bit += n
	}
	return nil
}

func addressOf(b []byte) uintptr { return uintptr(unsafe.Pointer(unsafe.SliceData(b))) }

// mark logs buffers of guest memory. It finds their guest addresses from where
// they are mapped, so a request carries nothing for a log that may never come.
func (d *device) mark(written ...[]byte) {
	for _, buffer := range written {
		for _, m := range [...]memory{d.memory, d.removed} {
			if address, found := m.locate(buffer); found {
				d.markAt(address, len(buffer))
				break
			}
		}
	}
}

func (d *device) markAt(address wire.GuestAddress, length int) {
	if err := d.log.mark(address, length); err != nil {
		d.fail(err)
	}
}

func (m memory) locate(buffer []byte) (_ wire.GuestAddress, found bool) {
	for _, r := range m {
		if offset := uint64(addressOf(buffer) - addressOf(r.data)); offset < r.Size {
			return r.Guest + wire.GuestAddress(offset), true
		}
	}
	return 0, false
}

func (r *ring) markUsed() {
	if r.device.log != nil && r.address.Flags&wire.LogUsed != 0 {
		r.device.markAt(r.address.Log, len(r.shared.Used))
	}
}

func (c *connection) logging() bool { return c.features.Has(wire.FeatureLogAll) }

// setLogBase answers once the disk's thread has left the old log, which the
// front end then reads for the last time.
func (c *connection) setLogBase(m *wire.Message) (*wire.Message, error) {
	place, _, err := wire.Decode[wire.Log](m.Payload)
	if err != nil {
		return nil, err
	}
	fd, err := m.TakeFile()
	if err != nil {
		return nil, err
	}
	log, err := mapLog(fd, place)
	if err != nil {
		_ = unix.Close(fd)
		return nil, err
	}
	old := c.log
	c.log = log
	c.switchLog()
	old.close()
	return replyWith(place), c.startAll()
}

func (c *connection) switchLog() {
	var log *dirtyLog
	if c.logging() {
		log = c.log
	}
	c.onThread(func() { c.device.log = log })
}
