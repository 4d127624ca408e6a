package nbdserver

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"flubber/blk"
	"flubber/internal/nbd"
	"flubber/internal/storage/extent"
)

// Volume is what an export serves.
type Volume struct {
	Name     string
	Size     blk.Bytes
	Sector   blk.Bytes // told to guests as the least block, if over 512; smaller requests still work
	ReadOnly bool
	Port     blk.Port       // for guests and other hosts
	Deferred blk.Port       // for the background socket; on the same thread
	Log      zerolog.Logger // used on that thread, so it must not block
	// OnGuests, if set, is called on that thread when a guest comes or goes: with
	// the origins of the NBD clients, and how many guests use other means.
	OnGuests func(origins []string, others int)

	// Zeroes, if set, tells what reads as zeroes.
	Zeroes extent.Map
	// Changes, if set, returns by name the earlier states whose differences from this one are known.
	Changes func() map[string]extent.Map
}

// Export is one volume and its connections. Its exported methods may be called
// from any goroutine.
type Export struct {
	server   *Server
	name     string
	sector   blk.Bytes
	readOnly bool
	thread   blk.Thread
	log      zerolog.Logger
	onGuests func(origins []string, others int)
	zeroes   extent.Map
	changes  func() map[string]extent.Map

	size     atomic.Int64
	attached atomic.Int32 // guests that do not use NBD

	mu      sync.Mutex
	closed  bool
	settled chan struct{} // closed when, after Close, no request is pending
	gone    chan struct{} // closed when no connection is left either

	// Owned by the thread.
	guests, background lane
	leaving            []*conn // those that take no more requests and have some pending
	waiting            []*conn // those held up by another connection
	undrain            []func()
	closing            bool
}

func newExport(s *Server, v Volume) *Export {
	e := &Export{
		server: s, name: v.Name, sector: v.Sector, readOnly: v.ReadOnly, thread: v.Port, log: v.Log, onGuests: v.OnGuests,
		zeroes: v.Zeroes, changes: v.Changes,
		settled: make(chan struct{}), gone: make(chan struct{}),
		guests:     lane{port: v.Port, querying: make(chan struct{}, maxQueries)},
		background: lane{port: v.Deferred, querying: make(chan struct{}, maxQueries)},
	}
	e.Resize(v.Size)
	return e
}

// Resize changes the bounds of every connection's requests. NBD has no way to
// tell a client, so only new connections learn the size.
func (e *Export) Resize(size blk.Bytes) { e.size.Store(int64(size)) }

// Attach records a guest that uses the volume by other means than NBD. Until
// detach is called, the background socket cannot write to it.
func (e *Export) Attach() (detach func()) {
	e.attached.Add(1)
	e.do(func() {
		e.stopBackgroundWrites()
		e.reap()
		e.announceGuests()
	})
	return sync.OnceFunc(func() {
		e.attached.Add(-1)
		e.do(e.announceGuests)
	})
}

// Clients counts the open connections.
func (e *Export) Clients() (guests, background int) {
	return int(e.guests.open.Load()), int(e.background.open.Load())
}

// Close takes no more requests, answers those it has, with the VM's caps
// lifted, and closes the connections. If ctx ends first it drops the requests
// that have not started and returns an error: some may still be pending.
func (e *Export) Close(ctx context.Context) error {
	e.server.remove(e)
	e.mu.Lock()
	if !e.closed {
		e.closed = true
		e.thread.Do(e.drain)
	}
	e.mu.Unlock()

	select {
	case <-e.settled:
	case <-ctx.Done():
		e.thread.Do(e.abortAll)
		return fmt.Errorf("wait for NBD requests: %w", ctx.Err())
	}
	select {
	case <-e.gone:
		return nil
	case <-time.After(nbd.CloseTimeout):
	case <-ctx.Done():
	}
	e.thread.Do(e.abortAll)
	return nil
}

// do runs f on the thread, unless the export is closed and the thread may be gone.
func (e *Export) do(f func()) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	if !e.closed {
		e.thread.Do(f)
	}
	return !e.closed
}

// ask runs f on the thread and waits for its answer.
func (e *Export) ask(ctx context.Context, f func() (nbd.Info, error)) (nbd.Info, error) {
	var info nbd.Info
	answered := make(chan error, 1)
	if !e.do(func() {
		var err error
		info, err = f()
		answered <- err
	}) {
		return nbd.Info{}, nbd.Refuse(nbd.RepShutdown, "the volume is closing")
	}
	select {
	case err := <-answered:
		return info, err
	case <-ctx.Done():
		return nbd.Info{}, fmt.Errorf("wait for the disk's thread: %w", ctx.Err())
	}
}

func (e *Export) inquire(ctx context.Context, background bool) (nbd.Info, error) {
	return e.ask(ctx, func() (nbd.Info, error) {
		e.reap()
		return e.info(e.lane(background)), nil
	})
}

func (e *Export) admit(ctx context.Context, c *conn) (nbd.Info, error) {
	return e.ask(ctx, func() (nbd.Info, error) {
		e.reap()
		e.evict(c.succeeds)
		if len(c.lane.conns) >= maxConnections {
			return nbd.Info{}, nbd.Refuse(nbd.RepPolicy, fmt.Sprintf("volume %q has %d connections, which is the limit", e.name, maxConnections))
		}
		// SetTrust may have looked for this peer just before it joined.
		if !e.server.admits(c.who, e.name) {
			return nbd.Info{}, c.who.refusal(e.name)
		}
		info := e.info(c.lane)
		c.join(info)
		if c.lane == &e.guests {
			e.stopBackgroundWrites()
			e.announceGuests()
		}
		return info, nil
	})
}

func (e *Export) lane(background bool) *lane {
	if background {
		return &e.background
	}
	return &e.guests
}

func (e *Export) conns() []*conn { return slices.Concat(e.guests.conns, e.background.conns) }

func (e *Export) info(l *lane) nbd.Info {
	// Every connection reaches the same device, so a flush on one covers them all.
	flags := nbd.FlagHasFlags | nbd.FlagFlush | nbd.FlagMultiConn
	if e.writable(l) {
		flags |= nbd.FlagFUA | nbd.FlagTrim | nbd.FlagWriteZeroes
	} else {
		flags |= nbd.FlagReadOnly
	}
	block := blk.Bytes(1)
	if l == &e.guests && e.sector > blk.Sector {
		block = e.sector
	}
	return nbd.Info{Size: blk.Bytes(e.size.Load()), Flags: flags, Block: block, Payload: nbd.MaxPayload}
}

func (e *Export) writable(l *lane) bool {
	return !e.readOnly && (l == &e.guests || e.attached.Load() == 0 && e.guests.open.Load() == 0)
}

func (e *Export) stopBackgroundWrites() {
	if len(e.background.conns) == 0 {
		return
	}
	e.background.port.Cancel(func(r *blk.Request) bool {
		own, ok := r.Source.(*request)
		return ok && own.conn.lane == &e.background && own.header.Command.Modifies()
	})
}

// reap ends connections whose clients have gone unnoticed behind unread
// requests. Those requests must not run after a successor's.
func (e *Export) reap() {
	for _, c := range e.conns() {
		if c.state == serving && c.transport.hungUp() {
			c.lose()
		}
	}
}

func (e *Export) evict(unwanted func(*conn) bool) {
	for _, c := range e.conns() {
		if unwanted(c) {
			c.abort()
		}
	}
}

func (e *Export) abortAll() { e.evict(func(*conn) bool { return true }) }

// fenced reports whether h must wait for a write that a departed client left behind.
func (e *Export) fenced(h *nbd.Header) bool {
	for _, c := range e.leaving {
		for _, r := range c.pending {
			if r.header.Command.Modifies() && r.header.Overlaps(h) {
				return true
			}
		}
	}
	return false
}

// hold has c polled again when another connection gives something up.
func (e *Export) hold(c *conn) {
	if !slices.Contains(e.waiting, c) {
		e.waiting = append(e.waiting, c)
	}
}

func (e *Export) wakeWaiting() {
	for _, c := range e.waiting {
		c.wake()
	}
	e.waiting = nil
}

func (e *Export) drain() {
	for _, l := range []*lane{&e.guests, &e.background} {
		if len(l.conns) > 0 {
			e.undrain = append(e.undrain, l.port.Drain())
		}
	}
	for _, c := range e.conns() {
		c.finish()
	}
	e.closing = true
	e.noteProgress()
}

// noteProgress tells Close how far the draining has come.
func (e *Export) noteProgress() {
	if !e.closing || len(e.leaving) > 0 {
		return
	}
	// The scheduler may be in the middle of a completion, so it is called later.
	undrain, empty := e.undrain, len(e.conns()) == 0
	e.undrain = nil
	e.thread.Do(func() {
		for _, done := range undrain {
			done()
		}
		closeOnce(e.settled)
		if empty {
			closeOnce(e.gone)
		}
	})
}

// closeOnce is for a channel that only one goroutine closes.
func closeOnce(c chan struct{}) {
	select {
	case <-c:
	default:
		close(c)
	}
}
