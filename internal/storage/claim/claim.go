// Package claim keeps other processes off the files and devices that this one
// serves, by every convention they are likely to follow.
//
// There are two levels. A guard, one for each file, has the locks that cover
// all of it: QEMU's, flock and a block device's O_EXCL. A fence locks one
// volume's range through the descriptor that does the volume's I/O. The kernel
// keeps that descriptor's locks until its last I/O has ended, even after the
// process is killed, so a successor's writes cannot be overtaken by stale ones.
package claim

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"flubber/internal/storage/topology"
)

// ErrHeld says that another process has the file or device.
var ErrHeld = errors.New("in use")

var errNoLocks = errors.New("the file system gives no lock")

const (
	// fenceBase puts the fences clear of the bytes that QEMU locks.
	fenceBase = 1 << 62

	// A process that is exiting needs a moment to close its files, and a killed
	// daemon as long as the disk takes for what it had begun.
	exitWait   = 500 * time.Millisecond
	daemonWait = 5 * time.Second
	retryEvery = 5 * time.Millisecond
)

// Request says what to claim.
type Request struct {
	Path   string
	Object topology.Object
	FD     int // does the I/O; its fence ends when it is closed
	Range  topology.Range
	Write  bool
	// Shared says that other daemons may claim the range likewise. It has no fence until Own.
	Shared bool
}

// Claim is one volume's hold on its file.
type Claim struct {
	guard   *guard
	request Request
	// Unlocked is why a lock could not be taken although nobody has it, as on NFS without a lock daemon.
	Unlocked error
}

// Take claims a range, or fails with ErrHeld. Claims that only read can share.
func Take(ctx context.Context, r Request) (*Claim, error) {
	began := time.Now()
	for {
		c, err := try(r)
		if !errors.Is(err, ErrHeld) {
			return c, err
		}
		wait := exitWait
		if fenced(r.FD) {
			wait = daemonWait
			err = fmt.Errorf("%w by another flubberd, or by one that was killed and whose I/O has not ended; stop it, or wait for the disk", ErrHeld)
		}
		if !r.Shared && marked(r.FD) {
			err = fmt.Errorf("%w by another flubberd, which has migration = true for it; set that here too, or stop that one", ErrHeld)
		}
		if time.Since(began) > wait {
			return nil, err
		}
		select {
		case <-ctx.Done():
			return nil, errors.Join(err, ctx.Err())
		case <-time.After(retryEvery):
		}
	}
}

func try(r Request) (*Claim, error) {
	g := guards.acquire(r.Object)
	c := &Claim{guard: g, request: r}
	if err := g.join(r); errors.Is(err, errNoLocks) {
		c.Unlocked = err
	} else if err != nil {
		guards.release(g)
		return nil, err
	}
	if r.Shared {
		return c, nil
	}
	kind := int16(unix.F_RDLCK)
	if r.Write {
		kind = unix.F_WRLCK
	}
	if err := c.fence(kind); errors.Is(err, errNoLocks) {
		c.Unlocked = err
	} else if err != nil {
		c.Release()
		return nil, err
	}
	return c, nil
}

func (c *Claim) fence(kind int16) error {
	r := &c.request
	return lock(r.FD, kind, fenceBase+int64(r.Range.Offset), int64(r.Range.Length))
}

// Own fences a shared claim. It reports false while another daemon has, or its I/O has not ended.
func (c *Claim) Own() bool { return !errors.Is(c.fence(unix.F_WRLCK), ErrHeld) }

// Disown undoes Own. No write may be pending.
func (c *Claim) Disown() { _ = c.fence(unix.F_UNLCK) }

// OwnedByAnother reports whether Own would fail.
func (c *Claim) OwnedByAnother() bool {
	r := &c.request
	_, found := conflict(r.FD, fenceBase+int64(r.Range.Offset), int64(r.Range.Length))
	return found
}

// Release gives the claim up.
func (c *Claim) Release() {
	c.guard.leave(c.request)
	guards.release(c.guard)
}

// Edges serialises, among all volumes of the file, changes to its length and
// to blocks that are only partly a volume's own.
func (c *Claim) Edges() sync.Locker { return &c.guard.edges }

// fenced reports whether another descriptor has a fence on the file.
func fenced(fd int) bool {
	held, found := conflict(fd, fenceBase, 0)
	return found && held.Start >= fenceBase
}

// lock takes or drops a byte-range lock.
func lock(fd int, kind int16, start, length int64) error {
	err := unix.FcntlFlock(uintptr(fd), unix.F_OFD_SETLK, &unix.Flock_t{Type: kind, Whence: io.SeekStart, Start: start, Len: length})
	if errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EACCES) {
		return fmt.Errorf("%w: another process has locked it; stop that process (lslocks shows it)", ErrHeld)
	} else if err != nil {
		return fmt.Errorf("%w (%w)", errNoLocks, err)
	}
	return nil
}

// conflict returns a lock that another descriptor has in the range.
func conflict(fd int, start, length int64) (unix.Flock_t, bool) {
	probe := unix.Flock_t{Type: unix.F_WRLCK, Whence: io.SeekStart, Start: start, Len: length}
	err := unix.FcntlFlock(uintptr(fd), unix.F_OFD_GETLK, &probe)
	return probe, err == nil && probe.Type != unix.F_UNLCK
}
