package blkif

import (
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"testing"

	"go.uber.org/goleak"

	"flubber/blk"
	"flubber/internal/serve/blkif/xenstore"
)

// A fuzzing run leaves the goroutine of os/signal behind.
func TestMain(m *testing.M) {
	goleak.VerifyTestMain(m, goleak.IgnoreAnyFunction("os/signal.NotifyContext.func1"))
}

const (
	volumeSize    = 2 * blk.MiB
	volumeSectors = uint64(volumeSize / blk.Sector)
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func expect[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %+v, want %+v", what, got, want)
	}
}

func randomize(data []byte, seed byte) []byte {
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

// platter stands in for the scheduler and the device. It belongs to its thread, and panics at a request that is malformed.
type platter struct {
	blk.Thread
	data    []byte
	pending []*blk.Request
	started int  // so many of pending are at the device, where Cancel cannot reach them
	prompt  bool // a request completes without a call of finish
}

func (p *platter) Submit(r *blk.Request) {
	var carried blk.Bytes
	for _, buffer := range r.Data {
		carried += blk.Bytes(len(buffer))
	}
	if carried != r.Transferred() || (r.Length == 0) != (r.Op == blk.Flush) || r.Offset < 0 || r.Length < 0 || r.Offset+r.Length > blk.Bytes(len(p.data)) {
		panic(fmt.Sprintf("a %v of %d bytes at %d carries %d", r.Op, r.Length, r.Offset, carried))
	}
	if p.pending = append(p.pending, r); p.prompt {
		p.Do(p.finishAll)
	}
}

func (p *platter) Cancel(match func(*blk.Request) bool) {
	for i := len(p.pending) - 1; i >= p.started; i-- {
		if match(p.pending[i]) {
			p.end(i, blk.ErrCanceled)
		}
	}
}

func (p *platter) Drain() func() { panic("a guest could shed its caps") }

func (p *platter) end(i int, err error) {
	r := p.pending[i]
	p.pending = slices.Delete(p.pending, i, i+1)
	r.Source.Complete(r, err)
}

func (p *platter) finish(i int) {
	r := p.pending[i]
	at := p.data[r.Offset:][:r.Length]
	if r.Op == blk.Discard {
		clear(at)
	}
	for _, buffer := range r.Data {
		if r.Op == blk.Read {
			at = at[copy(buffer, at):]
		} else {
			at = at[copy(at, buffer):]
		}
	}
	p.end(i, nil)
}

func (p *platter) finishAll() {
	for len(p.pending) > 0 {
		p.finish(len(p.pending) - 1)
	}
	p.started = 0
}

// stepper is a connection with no thread: the test takes its turns. It is its own blk.Thread, blk.Watch and Host.
type stepper struct {
	blk.Thread // nil: a connection needs only Do and Watch
	*domain
	t      testing.TB
	access access
	path   string
	rings  []*frontRing
	disk   *platter
	c      *connection
	broken error
	closed bool
}

func (s *stepper) Do(f func())                              { f() }
func (s *stepper) Watch(int, blk.Poller) (blk.Watch, error) { return s, nil }
func (s *stepper) Wake()                                    {}
func (s *stepper) Writable(bool)                            {}
func (s *stepper) Close()                                   { s.closed = true }
func (s *stepper) Store() (*xenstore.Client, error)         { panic("a connection needs no store") }
func (s *stepper) HasBlkback() bool                         { return true }

type shape struct {
	abi
	queues, pages int
}

var plain = shape{abi64, 1, 1}

func newStepper(t testing.TB, rings shape, a access) *stepper {
	s := &stepper{t: t, domain: newDomain(t), access: a, path: filepath.Join(t.TempDir(), "ledger")}
	s.disk = &platter{Thread: s, data: make([]byte, volumeSize)}
	for range rings.queues {
		s.rings = append(s.rings, newFrontRing(s.domain, rings.abi, rings.pages))
	}
	s.connect(createLedger)
	t.Cleanup(s.die)
	return s
}

func (s *stepper) transport() transport {
	t := transport{layout: s.rings[0].layout}
	for _, r := range s.rings {
		t.queues = append(t.queues, r.queue)
	}
	return t
}

func (s *stepper) connect(open func(string, transport) (*ledger, error)) {
	e := &Export{volume: Volume{Port: s.disk}}
	e.sectors.Store(volumeSectors)
	s.c, s.closed = &connection{access: s.access, export: e, report: func(err error) { s.broken = err }}, false
	l, err := open(s.path, s.transport())
	must(s.t, err)
	must(s.t, s.c.open(s, 1, s.transport(), l))
	must(s.t, s.c.start())
}

// die drops the connection as a kill would, with no word to the guest or the ledger.
func (s *stepper) die() {
	s.c.stopped, s.disk.pending = nil, nil
	s.c.close(abandoned)
}

// poll takes turns until the connection rests.
func (s *stepper) poll() {
	for turns := 0; !s.closed && (s.c.Poll(false) || !s.closed && !s.c.Rest()); turns++ {
		if turns > 1e5 {
			s.t.Fatal("the connection never rests")
		}
	}
}

// settle completes all that the guest has asked for.
func (s *stepper) settle() {
	for s.poll(); len(s.disk.pending) > 0; s.poll() {
		s.disk.finishAll()
	}
}

// do sends one request on the first ring, and returns its result.
func (s *stepper) do(a ask) status {
	s.t.Helper()
	a.id = 0xfedcba9876543210
	s.rings[0].push(a)
	s.settle()
	replies := s.rings[0].popAll()
	expect(s.t, "responses", len(replies), 1)
	expect(s.t, "the response", replies[0], reply{a.id, a.op, replies[0].result})
	return replies[0].result
}

func (s *stepper) expectNothingHeld() {
	s.t.Helper()
	expect(s.t, "active requests", s.c.active, 0)
	expect(s.t, "free buffers", len(s.c.buffers.free), bufferPages)
}
