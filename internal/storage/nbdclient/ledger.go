package nbdclient

import (
	"crypto/rand"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"flubber/internal/nbd"
	"flubber/internal/storage/health"
)

// writeState says why the ledger keeps a write. With no bit set, it does not.
type writeState uint8

const (
	flying   writeState = 1 << iota // sent and not answered, so it may land at any time
	owed                            // answered and not flushed
	doubtful                        // it failed or lost its connection, and may have landed on an owed one
)

// ledger notes the writes that the server has not made durable, for a daemon that
// follows this one. Changes go to memory, so the disk's thread may make them, and
// sync takes them to the file. That is never flushed: guests die with the host too.
type ledger struct {
	path   string // empty if there is no file
	report *health.Report
	client nbd.ClientID

	mu      sync.Mutex
	link    serverSocket // of the connection that the flying writes are on; only Client.run changes it
	writes  []*digest    // in the order that they were first sent
	lastID  uint64
	untold  bool   // writes were lost, and no guest's flush has failed for that yet
	changes []byte // that the file lacks

	io            sync.Mutex
	file          *os.File
	failed        bool
	spare         []byte
	length, limit int // the file is written afresh when one passes the other
}

// ledgerSlack is how much a ledger's file grows, at least, before it is written afresh.
const ledgerSlack = 256 << 10

func newClientID() (id nbd.ClientID) {
	_, _ = rand.Read(id[:]) // it never fails
	return id
}

// openLedger takes up what an earlier daemon left at path.
func openLedger(path string, report *health.Report) *ledger {
	l := &ledger{path: path, report: report, client: newClientID()}
	if path == "" {
		return l
	}
	data, err := os.ReadFile(path)
	if err == nil {
		err = l.decode(data)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		report.Warnf(noLedger, "cannot tell whether the NBD server has the last daemon's unflushed writes: %s: %v; "+
			"if the server was restarted too, check the guest's file system", path, err)
	}
	return l
}

// mark sets and clears bits of a write's state. A write joins with its first bit.
func (l *ledger) mark(d *digest, set, unset writeState) {
	if d == nil {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if d.id == 0 {
		l.lastID++
		d.id, l.writes = l.lastID, append(l.writes, d)
		l.changes = appendWrite(l.changes, d)
	}
	l.change(d, d.state&^unset|set)
}

func (l *ledger) change(d *digest, state writeState) {
	if state != d.state {
		d.state = state
		l.changes = appendState(l.changes, d)
	}
}

// settle says that no write is flying any more.
func (l *ledger) settle() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, d := range l.writes {
		if d.state&flying != 0 {
			l.change(d, d.state&^flying|doubtful)
		}
	}
}

func (l *ledger) flying() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.ContainsFunc(l.writes, func(d *digest) bool { return d.state&flying != 0 })
}

func (l *ledger) connected(link serverSocket) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.link = link
	l.changes = l.appendStatus(l.changes)
}

func (l *ledger) setUntold(untold bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if untold != l.untold {
		l.untold = untold
		l.changes = l.appendStatus(l.changes)
	}
}

// prune drops the writes that no longer matter. l.mu is held.
func (l *ledger) prune() {
	behindOwed := false
	l.writes = slices.DeleteFunc(l.writes, func(d *digest) bool {
		behindOwed = behindOwed || d.state&owed != 0
		return d.state == 0 || d.state == doubtful && !behindOwed
	})
}

// sync brings the file up to date. It comes before a write is sent, and before a guest hears of an answer.
func (l *ledger) sync() {
	l.io.Lock()
	defer l.io.Unlock()
	l.mu.Lock()
	data := l.changes
	l.changes = l.spare[:0]
	afresh := len(data) > 0 && l.length+len(data) > l.limit
	if afresh {
		l.prune()
		data = l.appendAll(data[:0])
		l.length, l.limit = 0, 2*len(data)+ledgerSlack
	}
	l.mu.Unlock()
	l.spare, l.length = data, l.length+len(data)

	var err error
	switch {
	case l.path == "":
	case afresh:
		err = l.replace(data)
	case l.file != nil && len(data) > 0:
		_, err = l.file.Write(data)
	}
	if err != nil {
		l.failed = true
		l.remove() // one that is out of date would mislead
		l.report.Warnf(noLedger, "if the daemon and the NBD server die together, lost writes will go unnoticed: %v; make room in run_dir", err)
	} else if afresh && l.failed {
		l.failed = false
		l.report.Clear(noLedger)
	}
}

func (l *ledger) replace(data []byte) error {
	if err := os.MkdirAll(filepath.Dir(l.path), 0o700); err != nil {
		return err
	}
	file, err := os.OpenFile(l.path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_ = l.file.Close()
	l.file = file
	if _, err := file.Write(data); err != nil {
		return err
	}
	return os.Rename(file.Name(), l.path)
}

func (l *ledger) remove() {
	_, _, _ = l.file.Close(), os.Remove(l.path), os.Remove(l.path+".new")
	l.file = nil
}

// close leaves a file only if a successor needs it. With forgive, that is only to fence.
func (l *ledger) close(forgive bool) {
	l.mu.Lock()
	if forgive {
		l.untold = false
		for _, d := range l.writes {
			d.state &= flying
		}
	}
	l.prune()
	needed := len(l.writes) > 0 || l.untold
	l.changes = l.appendStatus(l.changes)
	l.mu.Unlock()

	l.io.Lock()
	l.limit = 0
	l.io.Unlock()
	if needed {
		l.sync()
	}

	l.io.Lock()
	defer l.io.Unlock()
	if !needed && l.path != "" {
		l.remove()
	}
	_ = l.file.Close()
	l.path, l.file = "", nil
}
