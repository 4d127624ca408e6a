// Package reconnect notices a hypervisor that was on a volume's socket when the
// volume was last served, still runs, and has not come back. Its guest hangs.
// It also keeps such a guest from coming back to other storage than it left.
//
// Each client is an empty file in run_dir, which outlives the daemon and not the host.
package reconnect

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"flubber/internal/storage/health"
)

// Missing is the problem that a Tracker reports.
const Missing health.Kind = "no-reconnect"

const unrecorded health.Kind = "run-dir"

// grace is ample for QEMU, which tries every second.
const grace = 3 * time.Second

// Tracker follows the processes on one volume's sockets.
type Tracker struct {
	runDir, volume string
	report         *health.Report
	began          time.Time

	doubted atomic.Bool // its files may not be as it left them

	mu      sync.Mutex
	clients map[process]client
	frozen  bool

	storage, onRecord Storage
	guests            func() int
	unknownGuest      bool // an earlier run had one with no process here
}

// client is a process that has a file. With neither field set, it is from an earlier run.
type client struct {
	frontEnds int
	nbd       bool
}

// Track takes up the clients that a volume had when it was last served.
func Track(runDir, volume string, report *health.Report) *Tracker {
	t := &Tracker{runDir: runDir, volume: volume, report: report, began: time.Now(), clients: map[process]client{}}
	_ = os.Mkdir(Dir(runDir), 0o700) // a failure shows when a file is made
	for _, p := range recorded(runDir, volume) {
		t.clients[p] = client{}
	}
	t.unknownGuest = len(t.clients) == 0 && exists(storagePath(runDir, volume))
	return t
}

// Dir is where the trackers keep their files.
func Dir(runDir string) string { return filepath.Join(runDir, "clients.v1") }

func recorded(runDir, volume string) (processes []process) {
	entries, _ := os.ReadDir(Dir(runDir))
	for _, entry := range entries {
		var p process
		if rest, ours := strings.CutPrefix(entry.Name(), volume+"@"); ours {
			if _, err := fmt.Sscanf(rest, "%d-%d", &p.pid, &p.started); err == nil {
				processes = append(processes, p)
			}
		}
	}
	return processes
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

func (t *Tracker) path(p process) string {
	return filepath.Join(Dir(t.runDir), fmt.Sprintf("%s@%d-%d", t.volume, p.pid, p.started))
}

// FrontEnd records the process at the other end of a vhost-user socket until detach is called.
func (t *Tracker) FrontEnd(socket net.Conn) (detach func()) {
	p, visible := peerOf(socket)
	if !visible {
		return func() {}
	}
	t.change(p, func(c *client) { c.frontEnds++ })
	return func() { t.change(p, func(c *client) { c.frontEnds-- }) }
}

// NBD returns a listener that records its clients. They are forgotten by Check.
func (t *Tracker) NBD(l net.Listener) net.Listener { return nbdListener{l, t} }

type nbdListener struct {
	net.Listener
	tracker *Tracker
}

func (l nbdListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if p, visible := peerOf(conn); visible {
		l.tracker.change(p, func(c *client) { c.nbd = true })
	}
	return conn, err
}

func (t *Tracker) change(p process, apply func(*client)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	c, known := t.clients[p]
	apply(&c)
	if !known {
		t.record(p)
	}
	t.set(p, c)
	t.publish()
}

func (t *Tracker) record(p process) {
	if err := os.WriteFile(t.path(p), nil, 0o600); err != nil {
		t.report.Warnf(unrecorded, "a guest that does not reconnect after a restart will go unnoticed: %v", err)
		t.Doubt()
	}
}

// restore writes the files again if somebody has removed them. t.mu is held.
func (t *Tracker) restore() {
	if t.frozen {
		return
	}
	_ = os.Mkdir(Dir(t.runDir), 0o700) // it is usually there
	if !exists(storagePath(t.runDir, t.volume)) {
		t.onRecord = Storage{}
	}
	for p := range t.clients {
		if !exists(t.path(p)) {
			t.record(p)
		}
	}
}

// set forgets a process that has no connection left. t.mu is held.
func (t *Tracker) set(p process, c client) {
	if c != (client{}) {
		t.clients[p] = c
		return
	}
	delete(t.clients, p)
	if !t.frozen {
		_ = os.Remove(t.path(p))
	}
}

// Doubt says that Dir has changed, so that the next Check makes sure of the tracker's files.
func (t *Tracker) Doubt() { t.doubted.Store(true) }

// Check forgets the processes that have left, and reports those that are missing.
// It does nothing if the tracker is busy, so that calls never pile up.
func (t *Tracker) Check(nbdConnections int) {
	if t.mu.TryLock() {
		defer t.mu.Unlock()
		t.check(nbdConnections)
	}
}

func (t *Tracker) check(nbdConnections int) {
	for p, c := range t.clients {
		if c.frontEnds == 0 && (c.nbd && nbdConnections == 0 || !p.runs()) {
			t.set(p, client{})
		}
	}
	if t.doubted.Swap(false) {
		t.restore()
	}
	t.recordStorage()
	t.publish()
}

// Freeze keeps on record the clients that the daemon is about to hang up on.
func (t *Tracker) Freeze(nbdConnections int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.Doubt()
	t.check(nbdConnections)
	t.frozen = true
}

// publish needs t.mu.
func (t *Tracker) publish() {
	var missing []string
	for p, c := range t.clients {
		if c == (client{}) {
			missing = append(missing, p.String())
		}
	}
	if len(missing) == 0 {
		t.report.Clear(Missing)
	} else if time.Since(t.began) >= grace {
		slices.Sort(missing)
		t.report.Failf(Missing, "%s still runs and has not reconnected since the restart, so its guest has lost this disk: "+
			`restart the guest, with reconnection set as "flubberctl attach" shows`, strings.Join(missing, ", "))
	}
}
