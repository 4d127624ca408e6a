package device

import (
	"crypto/rand"
	"fmt"
	"os"
	"strconv"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"flubber/blk"
	"flubber/internal/storage/topology"
)

// WriteCounters are what storage shows of the writes to it, whoever made them.
type WriteCounters struct {
	// Scope differs between two readings that cannot be compared.
	Scope string
	// Changed is a file's change time, in nanoseconds of Unix time.
	Changed int64
	// Exact says that Changed comes from this host's clock, and that of ours only
	// the volume's own commands move it, while they are under way.
	Exact bool
	// Ours says that the last change is known to be that of a server of our own.
	Ours bool
	// Written and Discarded are a block device's, which counts whole Units.
	Written, Discarded, Unit blk.Bytes
	// Closes counts the descriptors for writing that were closed since the first reading.
	Closes int64
}

// WriteWatcher reads a volume's counters, also after the volume is closed. It
// costs nothing until the first reading.
type WriteWatcher struct {
	volume *Volume
	shared bool
	id     string

	mu     sync.Mutex
	file   *os.File // a handle on what is served, whatever becomes of its path
	watch  *closeWatch
	closed bool
}

// WatchWrites returns the volume's watcher. shared says that other volumes may lie in the same file.
func (v *Volume) WatchWrites(shared bool) *WriteWatcher {
	return &WriteWatcher{volume: v, shared: shared, id: rand.Text()}
}

// Object identifies the file or block device that the volume lies in.
func (i Info) Object() topology.Object { return i.place.Object() }

// Counters takes a reading. The first must come while the volume is open.
func (w *WriteWatcher) Counters() (c WriteCounters, err error) {
	if r, ok := w.volume.backing.(*remote); ok {
		// Whoever reaches the server can write while it has no connection from here.
		return WriteCounters{Scope: fmt.Sprint(w.id, r.client.Outages())}, nil
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if err := w.open(); err != nil {
		return c, err
	}
	info := w.volume.info
	if info.isBlockDevice() {
		c, err = deviceCounters(info.Object().Dev)
		if c.Unit = info.place.LogicalBlock; w.cached() {
			c.Unit = blk.Bytes(os.Getpagesize())
		}
	} else {
		c, err = fileCounters(w.file)
	}
	c.Exact, c.Closes = c.Exact && !w.shared, closes.count(w.watch)
	if q, ok := w.volume.backing.(qcow2Image); ok {
		c.Scope += q.server.Backing()
		c.Exact, c.Ours, c.Closes = false, q.server.LeftAt(c.Changed), q.strangers.count(q.server)
	}
	return c, err
}

// open needs w.mu.
func (w *WriteWatcher) open() (err error) {
	if w.closed {
		return os.ErrClosed
	} else if w.file != nil {
		return nil
	}
	byDescriptor := func(fd int) string { return fmt.Sprint("/proc/self/fd/", fd) }
	switch b := w.volume.backing.(type) {
	case qcow2Image: // its server writes, opens and closes in its own time
		w.file, err = os.OpenFile(byDescriptor(b.server.Descriptor()), unix.O_PATH, 0)
	case *image:
		if w.file, err = os.OpenFile(byDescriptor(b.file.fd), unix.O_PATH, 0); err == nil {
			w.watch = closes.watch(byDescriptor(b.file.fd))
		}
	}
	return err
}

func (w *WriteWatcher) cached() bool {
	image, ok := w.volume.backing.(*image)
	return ok && image.route != viaKernel
}

// Vouch says that the writes before the volume was opened have been accounted
// for. Until then, no later reading can have Ours set because of this opening.
func (w *WriteWatcher) Vouch() {
	if q, ok := w.volume.backing.(qcow2Image); ok {
		q.server.Vouch()
	}
}

// Close ends the readings.
func (w *WriteWatcher) Close() {
	w.mu.Lock()
	defer w.mu.Unlock()
	closes.unwatch(w.watch)
	_ = w.file.Close() // it may be nil
	w.watch, w.closed = nil, true
}

func fileCounters(file *os.File) (WriteCounters, error) {
	fd := int(file.Fd())
	var stat unix.Stat_t
	if err := unix.Fstat(fd, &stat); err != nil {
		return WriteCounters{}, os.NewSyscallError("fstat", err)
	}
	return WriteCounters{Scope: fmt.Sprintln("file", stat.Ino, birth(fd)), Changed: stat.Ctim.Nano(), Exact: classify(fd, false) != foreign}, nil
}

// BootID differs each time that the host starts. Where it cannot be read, it differs for each process.
var BootID = sync.OnceValue(func() string {
	id, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if err != nil {
		return rand.Text()
	}
	return strings.TrimSpace(string(id))
})

// thisProcess is the scope of counters that say nothing of the time between two daemons.
var thisProcess = rand.Text()

// deviceCounters reads the kernel's statistics, which begin anew with each boot and each medium.
func deviceCounters(dev uint64) (WriteCounters, error) {
	read := func(name string) string {
		text, _ := os.ReadFile(fmt.Sprintf("/sys/dev/block/%d:%d/%s", unix.Major(dev), unix.Minor(dev), name)) // some are optional
		return strings.TrimSpace(string(text))
	}
	const writtenField, discardedField = 6, 13
	fields := strings.Fields(read("stat"))
	if len(fields) <= discardedField || read("queue/iostats") == "0" || read("../queue/iostats") == "0" {
		return WriteCounters{Scope: thisProcess}, nil
	}
	written, err := strconv.ParseInt(fields[writtenField], 10, 64)
	if err != nil {
		return WriteCounters{}, err
	}
	discarded, err := strconv.ParseInt(fields[discardedField], 10, 64)
	return WriteCounters{
		Scope:   fmt.Sprintln("device", BootID(), dev, read("diskseq"), read("../diskseq")),
		Written: blk.Bytes(written) * blk.Sector, Discarded: blk.Bytes(discarded) * blk.Sector,
	}, err
}
