package checkpoint

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"flubber/blk"
	"flubber/internal/storage/durable"
	"flubber/internal/storage/extent"
	"flubber/internal/storage/health"
)

// Problem is the kind under which a volume reports checkpoints that are failed or lost.
const Problem health.Kind = "checkpoint"

// Ports are two ways into one scheduler.
type Ports struct{ Guest, Background blk.Port }

// Config ties a Tracker to its volume.
type Config struct {
	Volume string
	ID     string // of its storage; it changes when other storage takes the volume's name
	// StateDir and RunDir are the volume's own, and exist only while it has a checkpoint.
	StateDir, RunDir string
	Boot             string // differs each time that the host starts

	Ports  Ports
	Size   func() blk.Bytes
	Zeroes extent.Map
	IsHole func(extent.Range) bool // quick, and false where in doubt
	// Cached says that a kill can lose writes that were answered and not flushed.
	Cached   bool
	Counters func() (Counters, error)
	// Group is set if other volumes may lie in the same file or device.
	Group *Group
	// ScratchSize bounds the data that the volume's checkpoints keep together.
	ScratchSize func() blk.Bytes
	// Schedule returns ports whose commands do carries out, if the scratch file at
	// path is on the volume's disk. Otherwise its I/O is no business of the scheduler.
	Schedule func(path string, do func(*blk.IO) error) (_ Ports, onDisk bool)
	Health   *health.Report
}

// Tracker holds one volume's checkpoints. Its methods may block unless they say
// otherwise, and must not be called on the disk's thread.
type Tracker struct {
	config Config
	thread blk.Thread
	gate   gate
	copier copier
	own    ownRequests
	audit  audit
	group  *Group
	found  Counters // the first reading in its group

	list atomic.Pointer[[]*checkpoint] // oldest first; replaced and never changed

	mu     sync.Mutex // held by whoever changes the list, over I/O too
	closed bool

	reporting sync.Mutex
}

var (
	// ErrUnknown says that a volume has no such checkpoint.
	ErrUnknown = errors.New("no such checkpoint")
	errClosed  = errors.New("the volume is closing")
)

// Open takes up a volume's checkpoints. It always returns a tracker, since a
// guest must have its disk: what cannot be trusted is reported as lost, and the
// error is for what could not even be named.
func Open(config Config) (*Tracker, error) {
	t := &Tracker{config: config, thread: config.Ports.Guest}
	t.gate.tracker, t.group = t, cmp.Or(config.Group, &Group{})
	t.audit.init(config.Counters)
	if config.Group != nil {
		t.found, _ = config.Counters() // one that fails matches no limits
	}
	t.found = t.group.join(t.found)
	t.copier.init(t)
	t.publish(nil)
	err := t.load()
	t.report()
	return t, err
}

// Ports returns the ports through which every write to the volume must pass.
func (t *Tracker) Ports() Ports {
	return Ports{&port{Port: t.config.Ports.Guest, gate: &t.gate}, &port{Port: t.config.Ports.Background, gate: &t.gate, background: true}}
}

func (t *Tracker) checkpoints() []*checkpoint { return *t.list.Load() }

func (t *Tracker) publish(list []*checkpoint) {
	t.list.Store(&list)
	t.group.tell(&t.audit, len(list) > 0)
}

// List describes the checkpoints, oldest first. It does not block.
func (t *Tracker) List() (infos []Info) {
	for _, c := range t.checkpoints() {
		if info := c.info(); info.State != removed {
			infos = append(infos, info)
		}
	}
	return infos
}

func indexOf(list []*checkpoint, id string) int {
	return slices.IndexFunc(list, func(c *checkpoint) bool { return c.ID == id })
}

// tracking reports whether any checkpoint depends on the writes to come.
func (t *Tracker) tracking() bool {
	return slices.ContainsFunc(t.checkpoints(), func(c *checkpoint) bool { return c.now() < Lost })
}

// change runs f as the only one that changes the list.
func (t *Tracker) change(f func() error) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.closed {
		return errClosed
	}
	return f()
}

// Release gives up a checkpoint's data, and goes on tracking changes since it.
// It looks for outside writes first, so if the state is Released afterwards,
// what was read from the checkpoint is right.
func (t *Tracker) Release(id string) error {
	return t.change(func() error {
		list := t.checkpoints()
		i := indexOf(list, id)
		if i < 0 {
			return ErrUnknown
		}
		t.verify()
		t.giveUp(list[i], Released, "")
		return nil
	})
}

// Remove forgets a checkpoint. The one before it takes over its changes.
func (t *Tracker) Remove(id string) error {
	return t.change(func() error {
		list := t.checkpoints()
		i := indexOf(list, id)
		if i < 0 {
			return ErrUnknown
		}
		t.giveUp(list[i], removed, "")
		passChangesBack(list, i)
		t.publish(slices.Concat(list[:i], list[i+1:]))
		// Until the thread has the new list, it may mark the checkpoint that is going.
		t.call(func() {})
		passChangesBack(list, i)
		t.forget(list[i])
		return nil
	})
}

func passChangesBack(list []*checkpoint, i int) {
	if i > 0 {
		list[i-1].changed.merge(list[i].changed)
	}
}

// Verify looks for writes that went around the tracker, unless it is busy.
func (t *Tracker) Verify() {
	if t.mu.TryLock() {
		defer t.mu.Unlock()
		if !t.closed {
			t.verify()
		}
	}
}

func (t *Tracker) verify() {
	if !t.tracking() {
		return
	}
	if err := t.audit.checkRunning(); err != nil {
		t.lose(err.Error())
	}
}

// Lose says that the volume may be written in a way that the tracker does not see.
func (t *Tracker) Lose(reason string) {
	_ = t.change(func() error { // once closed, it is the next audit that notices
		t.lose(reason)
		return nil
	})
}

func (t *Tracker) lose(reason string) {
	for _, c := range t.checkpoints() {
		t.giveUp(c, Lost, reason)
	}
}

// Grow runs grow, which enlarges the storage, so that it is not taken for an outside write.
func (t *Tracker) Grow(grow func() error) error {
	return t.change(func() error {
		t.verify()
		err := grow()
		if t.tracking() {
			if err := t.audit.checkGrown(); err != nil {
				t.lose(err.Error())
			}
		}
		return err
	})
}

// giveUp ends a checkpoint's being Kept. The writes that wait for it go on
// before its scratch files are touched, as those may be what hangs.
func (t *Tracker) giveUp(c *checkpoint, to State, reason string) {
	if !c.advance(to, reason) {
		return
	}
	t.thread.Do(t.gate.retry)
	t.report()
	if c.scratch != nil {
		c.scratch.remove()
	}
}

func (t *Tracker) report() {
	t.reporting.Lock()
	defer t.reporting.Unlock()
	var troubles []string
	for _, c := range t.List() {
		switch c.State {
		case Failed:
			troubles = append(troubles, fmt.Sprintf("checkpoint %s has failed: %s", c.Name, c.Reason))
		case Lost:
			troubles = append(troubles, fmt.Sprintf("checkpoint %s is lost, and the next backup is full: %s", c.Name, c.Reason))
		default:
		}
	}
	if len(troubles) == 0 {
		t.config.Health.Clear(Problem)
		return
	}
	t.config.Health.Warnf(Problem, "%s; see flubberctl checkpoint list", strings.Join(troubles, "; "))
}

// call runs f on the thread and waits for it.
func (t *Tracker) call(f func()) {
	done := make(chan struct{})
	t.thread.Do(func() {
		f()
		close(done)
	})
	<-done
}

// Close ends the tracker's use of the volume. No request may be pending at the
// ports, and none of the tracker's own is afterwards.
func (t *Tracker) Close() {
	_ = t.change(func() error {
		t.closed = true
		t.own.close(t.config.Ports)
		t.verify()
		return nil
	})
}

// Finish comes after Close. It calls closeStorage, saves the checkpoints and
// tells saved. If all of the group is closing, that waits for its last write, and
// happens within the last Finish.
func (t *Tracker) Finish(closeStorage func(), allClosing bool, saved func(error)) {
	var excused []func()
	for _, a := range t.group.watching() {
		excused = append(excused, a.excuse())
	}
	closeStorage()
	for _, done := range excused {
		done()
	}
	t.group.leave(allClosing, func() { saved(t.save()) })
}

// Discard removes the checkpoints of a volume that is not open, with all of their files.
func Discard(stateDir, runDir string) error {
	m, _ := readManifest(stateDir) // without it, there is no telling where the scratch files are
	for _, r := range m.Checkpoints {
		removeScratch(r.Scratch)
	}
	return errors.Join(durable.RemoveAll(stateDir), os.RemoveAll(runDir))
}
