package checkpoint

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"sync"
	"time"

	"flubber/blk"
	"flubber/internal/storage/device"
	"flubber/internal/storage/extent"
)

// Counters are what storage shows of the writes to it, whoever made them.
type Counters = device.WriteCounters

const (
	auditFile, auditSize = "audit", 4096

	// While writes are under way, a file may change at any moment. The limit on its
	// change time then runs this far ahead of the clock, and is renewed in time.
	auditLead  = 25 * time.Millisecond
	auditRenew = 5 * time.Millisecond
)

// limits are the most that the counters can show if every write has passed a gate.
type limits struct {
	scope              [sha256.Size]byte
	changedFrom        int64 // an earlier change time means that the file was rolled back
	changedUntil       int64
	written, discarded blk.Bytes
}

func (l *limits) covers(got Counters) bool { return l.scope == sha256.Sum256([]byte(got.Scope)) }

func (l *limits) allow(got Counters) bool {
	return l.covers(got) && l.changedFrom <= got.Changed && got.Changed <= l.changedUntil && got.Written <= l.written && got.Discarded <= l.discarded
}

// audit notices writes that went around the gate, also while no daemon ran.
type audit struct {
	counters func() (Counters, error)

	mu       sync.Mutex // never held over I/O, so a disk's thread may take it
	file     *mapping
	limits   *limits   // in file, once there is one
	unit     blk.Bytes // to which the counters round a write out
	pending  int       // writes under way
	writes   int64     // how many have begun
	renewing bool
	closes   int64 // the most that are accounted for
	closing  int   // volumes of the same file that are being closed
}

func (a *audit) init(counters func() (Counters, error)) {
	a.counters, a.limits, a.unit = counters, &limits{}, 1
}

func (a *audit) useFile(file *mapping) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.file = file
	access(file, func(l *limits) { a.limits = l })
}

func (a *audit) packed() []byte {
	a.mu.Lock()
	defer a.mu.Unlock()
	return pack(a.file)
}

// began comes before a write goes to the scheduler.
func (a *audit) began(o *blk.IO) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.pending++
	a.writes++
	a.count(o, +1)
	a.renew()
}

func (a *audit) ended(o *blk.IO, canceled bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if canceled {
		a.count(o, -1)
	}
	if a.pending--; a.pending > 0 {
		a.renew()
	} else {
		a.limits.changedUntil = time.Now().UnixNano()
	}
}

func (a *audit) count(o *blk.IO, sign blk.Bytes) {
	if length := sign * extent.Of(o).Widen(a.unit).Length(); o.Op == blk.Discard {
		a.limits.discarded += length
	} else {
		a.limits.written += length
	}
}

// renew needs a.mu.
func (a *audit) renew() {
	a.limits.changedUntil = time.Now().UnixNano() + int64(auditLead)
	if a.renewing {
		return
	}
	a.renewing = true
	time.AfterFunc(auditRenew, func() {
		a.mu.Lock()
		defer a.mu.Unlock()
		if a.renewing = false; a.pending > 0 {
			a.renew()
		}
	})
}

// judge takes a reading and gives it to verdict, under a.mu. If that finds no
// fault, what the reading shows is accounted for.
func (a *audit) judge(verdict func(got Counters) error) error {
	a.mu.Lock()
	idle, writes := a.pending == 0, a.writes
	a.mu.Unlock()
	got, err := a.counters()
	if err != nil {
		return fmt.Errorf("cannot tell whether something else wrote to the volume: %w", err)
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if err := verdict(got); err != nil {
		return err
	}
	l := a.limits
	a.unit, l.scope, l.changedFrom = max(1, got.Unit), sha256.Sum256([]byte(got.Scope)), got.Changed
	if idle && writes == a.writes {
		// The room that was left for writes that have ended could hide a stranger's.
		l.changedUntil, l.written, l.discarded = got.Changed, got.Written, got.Discarded
	} else {
		l.changedUntil, l.written, l.discarded = max(l.changedUntil, got.Changed), max(l.written, got.Written), max(l.discarded, got.Discarded)
	}
	return nil
}

// accept takes the storage as it is now.
func (a *audit) accept() error {
	return a.judge(func(got Counters) error {
		a.closes = got.Closes
		return nil
	})
}

// checkChanges needs a.mu.
func (a *audit) checkChanges(got Counters) error {
	switch {
	case !a.limits.covers(got):
		return errors.New("the volume's storage was replaced, or its server was away")
	case got.Exact && a.pending == 0 && !a.limits.allow(got):
		return errors.New("another process changed the volume's image")
	}
	return nil
}

// checkRunning returns an error if something else has written since the last check.
func (a *audit) checkRunning() error {
	return a.judge(func(got Counters) error {
		if a.closing == 0 && got.Closes > a.closes {
			return errors.New("another process opened the volume's storage for writing")
		}
		return a.checkChanges(got)
	})
}

// checkGrown lets the counters move, as enlarging the storage moves them.
func (a *audit) checkGrown() error {
	return a.judge(func(got Counters) error {
		got.Exact = false
		return a.checkChanges(got)
	})
}

// checkClosed is the last check, once the storage is closed.
func (a *audit) checkClosed() error { return a.judge(a.checkChanges) }

// checkStopped returns an error if something may have written while no daemon
// ran. found is a reading from before other volumes of the file were written.
func (a *audit) checkStopped(found Counters) error {
	return a.judge(func(got Counters) error {
		switch a.closes = got.Closes; {
		case !a.limits.covers(got):
			return errors.New("there is no telling what wrote to the volume's storage while flubberd was not serving it")
		case got.Ours, a.limits.allow(got), a.limits.allow(found) && got.Closes == found.Closes:
			return nil
		}
		return errors.New("the volume's storage changed while flubberd was not serving it")
	})
}

// excuse keeps this daemon's closing of the file from passing for a stranger's, until done is called.
func (a *audit) excuse() (done func()) {
	before, _ := a.counters() // the next check reports an error
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.closing == 0 && before.Closes > a.closes {
		return func() {} // there was a stranger already
	}
	a.closing++
	return func() {
		after, _ := a.counters()
		a.mu.Lock()
		defer a.mu.Unlock()
		a.closing--
		a.closes = max(a.closes, after.Closes)
	}
}
