package device

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"flubber/blk"
	"flubber/internal/storage/health"
)

// The problems that failed commands show.
const (
	noSpace     health.Kind = "no-space"
	ioError     health.Kind = "io-error"
	flushFailed health.Kind = "flush-failed"
)

// errorsLinger keeps a bad sector from passing unseen among good ones.
const errorsLinger = 10 * time.Second

// faults turns a volume's failed commands into problems, and ends those when the storage works again.
type faults struct {
	report *health.Report
	path   string

	waiting     atomic.Bool // commands wait for space
	flushFailed bool        // owned by the thread

	// failing is set for an operation whose last command failed.
	failing [blk.Ops]atomic.Bool

	mu          sync.Mutex
	space, rest fault
}

// fault is the last failure of its kind.
type fault struct {
	at time.Time // zero if there is none
	op blk.Op
}

func lacksSpace(err error) bool { return errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) }

// note takes the outcome of a command, on the disk's thread.
func (f *faults) note(op blk.Op, err error, waits bool) {
	switch {
	case err == nil:
		if f.failing[op].Load() {
			f.failing[op].Store(false)
		}
		if op == blk.Flush && f.flushFailed {
			f.flushFailed = false
			f.report.Clear(flushFailed)
		}
	case errors.Is(err, unix.EFAULT), errors.Is(err, errRefused), errors.Is(err, errImageGone), errors.Is(err, blk.ErrCanceled):
		// The guest's own fault, or reported already.
	case op == blk.Flush || errors.Is(err, errFlushFailed):
		f.flushFailed = true
		f.report.Failf(flushFailed, `%v: repair the storage, run "flubberctl volume accept", and check the guest's file system`, err)
	default:
		f.fail(op, err, waits)
	}
}

func (f *faults) fail(op blk.Op, err error, waits bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.failing[op].Store(true)
	switch {
	case waits:
		f.space = fault{time.Now(), op}
		f.report.Failf(noSpace, "%v: its writes wait, and go on by themselves when you free some space", err)
	case lacksSpace(err):
		f.space = fault{time.Now(), op}
		f.report.Failf(noSpace, `%v: its writes fail until you free some space; on_error = "wait" would hold them`, err)
	case errors.Is(err, unix.EROFS) || errors.Is(err, unix.EPERM):
		f.rest = fault{time.Now(), op}
		f.report.Failf(ioError, "%v: the storage has become read-only; the kernel's log may say why", err)
	default:
		f.rest = fault{time.Now(), op}
		f.report.Failf(ioError, "%v: look at the storage and at the kernel's log", err)
	}
}

// room is what is known of the free space under a volume.
type room uint8

const (
	roomUnknown room = iota // as in a thin pool, behind a server or under a quota
	roomNone
	roomRegained
)

// review ends the problems that have passed.
func (f *faults) review(now time.Time, free room) {
	f.mu.Lock()
	defer f.mu.Unlock()
	retried := func(last fault) bool { return !f.failing[last.op].Load() }
	if !f.rest.at.IsZero() && retried(f.rest) && now.Sub(f.rest.at) > errorsLinger {
		f.rest = fault{}
		f.report.Clear(ioError)
	}
	if !f.space.at.IsZero() && !f.waiting.Load() && (free == roomRegained || free == roomUnknown && retried(f.space)) {
		f.space = fault{}
		f.report.Clear(noSpace)
	}
}
