package device

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

var errFlushFailed = errors.New("writes may be lost, so every flush fails until the volume is opened again")

// flusher runs one fdatasync at a time, and remembers a failure for good:
// Linux reports a failed write-back once and drops the data, so a later success
// would be a lie.
type flusher struct {
	begun atomic.Uint64 // how many fdatasync calls have been

	mu     sync.Mutex // held from a call's beginning to its end
	ended  uint64     // the number of the last one that ran
	failed error
}

// flush makes durable every write that ended before the call.
func (f *file) flush() error {
	s := &f.flusher
	before := s.begun.Load()
	s.mu.Lock()
	// One that began and ended while this waited for the lock has done the job.
	if s.failed != nil || s.ended > before {
		defer s.mu.Unlock()
		return s.failed
	}
	s.begun.Add(1)
	return s.end(retry(func() error { return unix.Fdatasync(f.fd) }))
}

// tryBegin reports, without waiting, whether the caller may run the next
// fdatasync. It must then call end or abandon.
func (s *flusher) tryBegin() bool {
	if !s.mu.TryLock() {
		return false
	}
	if s.failed != nil {
		s.mu.Unlock()
		return false
	}
	s.begun.Add(1)
	return true
}

// end takes what an fdatasync returned, and gives the flush's outcome.
func (s *flusher) end(err error) error {
	defer s.mu.Unlock()
	s.ended = s.begun.Load()
	if err != nil {
		s.failed = fmt.Errorf("%w; %w", err, errFlushFailed)
	}
	return s.failed
}

// abandon says that the fdatasync did not run.
func (s *flusher) abandon() { s.mu.Unlock() }

// synced takes the outcome of an fdatasync that the kernel's queue was given.
func (o *op) synced(errno unix.Errno) {
	s := &o.image.file.flusher
	switch errno {
	case 0:
		o.err = s.end(nil)
	case unix.EAGAIN, unix.EINTR, unix.ECANCELED: // it had no room or no thread for it
		s.abandon()
		o.image.disk.workers.add(o)
		return
	default:
		o.err = s.end(errno)
	}
	o.stored()
}

// retry repeats a call that a signal interrupted.
func retry(call func() error) error {
	for {
		if err := call(); !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}
