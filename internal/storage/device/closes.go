package device

import (
	"encoding/binary"
	"sync"

	"golang.org/x/sys/unix"
)

// closes is one inotify instance for all volumes, since a user may have only 128.
var closes = closeCounter{
	watches: map[int32]*closeWatch{},
	open:    sync.OnceValues(func() (int, error) { return unix.InotifyInit1(unix.IN_CLOEXEC | unix.IN_NONBLOCK) }),
}

// closeCounter counts how often files that were open for writing are closed.
// That shows another writer, such as dd, however busy the guest is.
type closeCounter struct {
	open func() (fd int, _ error)

	mu      sync.Mutex
	watches map[int32]*closeWatch
}

type closeWatch struct {
	descriptor int32
	users      int
	count      int64
}

// watch returns nil if the kernel refuses, and such a watch counts nothing.
func (c *closeCounter) watch(path string) *closeWatch {
	fd, err := c.open()
	if err != nil {
		return nil
	}
	descriptor, err := unix.InotifyAddWatch(fd, path, unix.IN_CLOSE_WRITE)
	if err != nil {
		return nil
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	w := c.watches[int32(descriptor)]
	if w == nil {
		w = &closeWatch{descriptor: int32(descriptor)}
		c.watches[w.descriptor] = w
	}
	w.users++
	return w
}

func (c *closeCounter) unwatch(w *closeWatch) {
	if w == nil {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if w.users--; w.users == 0 {
		fd, _ := c.open()
		_, _ = unix.InotifyRmWatch(fd, uint32(w.descriptor)) // the kernel drops it itself with the file
		delete(c.watches, w.descriptor)
	}
}

func (c *closeCounter) count(w *closeWatch) int64 {
	if w == nil {
		return 0
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	fd, _ := c.open()
	var event unix.InotifyEvent
	var buffer [unix.SizeofInotifyEvent]byte // events on files have no name
	for {
		if n, _ := unix.Read(fd, buffer[:]); n < len(buffer) {
			return w.count
		}
		_, _ = binary.Decode(buffer[:], binary.NativeEndian, &event)
		for descriptor, other := range c.watches {
			if descriptor == event.Wd || event.Mask&unix.IN_Q_OVERFLOW != 0 {
				other.count++
			}
		}
	}
}
