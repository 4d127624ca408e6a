package claim

import (
	"errors"
	"fmt"
	"sync"

	"golang.org/x/sys/unix"

	"flubber/internal/storage/topology"
)

// QEMU takes a shared lock on byte 100+p for each permission p that it uses,
// and on byte 200+p for each that it denies to others.
const (
	usesBase, deniesBase = 100, 200

	permitRead, permitWrite, permitResize = 0, 1, 3
)

// sharedMark is locked by a daemon that shares the file, once it has seen that no
// stranger has it. From then on its locks keep strangers out, so its peers need not look.
const sharedMark = 300

// marked reports whether another descriptor has the mark, and not merely a lock that covers it.
func marked(fd int) bool {
	held, found := conflict(fd, sharedMark, 1)
	return found && held.Start == sharedMark && held.Len == 1
}

// guards is global because the locks are: two descriptors of one process
// conflict just as those of two processes do.
var guards = registry{byObject: map[topology.Object]*guard{}}

type registry struct {
	mu       sync.Mutex // never held over a system call, which a hung disk could stall
	byObject map[topology.Object]*guard
}

func (r *registry) acquire(object topology.Object) *guard {
	r.mu.Lock()
	defer r.mu.Unlock()
	g := r.byObject[object]
	if g == nil {
		g = &guard{object: object}
		r.byObject[object] = g
	}
	g.references++
	return g
}

func (r *registry) release(g *guard) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if g.references--; g.references == 0 {
		delete(r.byObject, g.object)
	}
}

// guard has the locks that cover a whole file, for all of the file's volumes.
type guard struct {
	object     topology.Object
	references int // guarded by the registry
	edges      sync.Mutex

	mu                      sync.Mutex
	fd                      int // open while there are users
	users, writers, sharers int
}

func (g *guard) join(r Request) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.users == 0 {
		if err := g.open(r.Path, r.Shared); err != nil {
			return err
		}
	}
	g.count(r, +1)
	err := g.lock()
	if errors.Is(err, ErrHeld) {
		g.drop(r)
	}
	return err
}

func (g *guard) leave(r Request) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.drop(r)
}

func (g *guard) count(r Request, change int) {
	g.users += change
	if r.Write {
		g.writers += change
	}
	if r.Shared {
		g.sharers += change
	}
}

func (g *guard) drop(r Request) {
	g.count(r, -1)
	if g.users == 0 {
		_ = unix.Close(g.fd)
	} else {
		_ = g.lock() // it asks for no more than it has
	}
}

func (g *guard) open(path string, shared bool) (err error) {
	flags := unix.O_RDONLY | unix.O_CLOEXEC
	if g.object.Inode == 0 {
		flags |= unix.O_EXCL
	}
	for _, loop := range topology.LoopsOn(path) {
		if busy(loop) {
			return fmt.Errorf("%w: it is behind %s, which is mounted or held; release that and detach it with losetup -d", ErrHeld, loop)
		}
	}
	g.fd, err = unix.Open(path, flags, 0)
	switch {
	case !errors.Is(err, unix.EBUSY):
		return err
	case shared && g.openBesidePeer(path):
		return nil
	}
	return fmt.Errorf("%w: the device, or a part of it, is mounted or held by LVM, RAID or another process; release it (lsblk shows what uses it)", ErrHeld)
}

// openBesidePeer opens a device whose holder is a daemon that shares it.
func (g *guard) openBesidePeer(path string) (opened bool) {
	var err error
	if g.fd, err = unix.Open(path, unix.O_RDONLY|unix.O_CLOEXEC, 0); err != nil {
		return false
	}
	if opened = marked(g.fd); !opened {
		_ = unix.Close(g.fd)
	}
	return opened
}

func busy(device string) bool {
	fd, err := unix.Open(device, unix.O_RDONLY|unix.O_CLOEXEC|unix.O_EXCL, 0)
	if err == nil {
		_ = unix.Close(fd)
	}
	return errors.Is(err, unix.EBUSY)
}

// lock brings the locks in line with whether anyone here writes. Like QEMU it
// first takes its own and then looks for others', so that of two processes
// that race, at least one sees the other. It takes all that it can before it fails with errNoLocks.
func (g *guard) lock() (failure error) {
	forWriting, how := int16(unix.F_UNLCK), unix.LOCK_SH
	clashes := []int64{usesBase + permitWrite, usesBase + permitResize, deniesBase + permitRead}
	if g.writers > 0 {
		forWriting, how = unix.F_RDLCK, unix.LOCK_EX
		clashes = append(clashes, deniesBase+permitWrite)
	}
	mark := int16(unix.F_UNLCK)
	if g.sharers > 0 {
		mark, how = unix.F_RDLCK, unix.LOCK_SH
		if marked(g.fd) {
			clashes = nil
		}
	}
	for _, b := range []int64{usesBase + permitRead, deniesBase + permitWrite, deniesBase + permitResize} {
		if err := lock(g.fd, unix.F_RDLCK, b, 1); errors.Is(err, ErrHeld) {
			return err
		} else if err != nil {
			failure = err
		}
	}
	if err := lock(g.fd, forWriting, usesBase+permitWrite, 1); errors.Is(err, ErrHeld) {
		return err
	} else if err != nil {
		failure = err
	}
	for _, b := range clashes {
		if _, found := conflict(g.fd, b, 1); found {
			return fmt.Errorf("%w: QEMU or another process has its image lock; stop that process, and give the guest Flubber's socket in place of the image", ErrHeld)
		}
	}
	_ = lock(g.fd, mark, sharedMark, 1) // it fails only where the others did
	if !g.flocks() {
		return failure
	}
	if err := unix.Flock(g.fd, how|unix.LOCK_NB); errors.Is(err, unix.EWOULDBLOCK) {
		return fmt.Errorf("%w: another process has locked it with flock; stop that process (lslocks shows it)", ErrHeld)
	} else if err != nil {
		return fmt.Errorf("%w (%w)", errNoLocks, err)
	}
	return failure
}

// flocks is false for network file systems that turn flock into a byte-range
// lock on the whole file: that would clash with the fences, which do its job there.
func (g *guard) flocks() bool {
	var fs unix.Statfs_t
	_ = unix.Fstatfs(g.fd, &fs)
	return fs.Type != unix.NFS_SUPER_MAGIC && fs.Type != unix.CIFS_SUPER_MAGIC && fs.Type != unix.SMB2_SUPER_MAGIC
}
