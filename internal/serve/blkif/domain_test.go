package blkif

import (
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"

	"flubber/internal/serve/blkif/xendev"
)

const domainPages = 1024

// domain is a guest as Xen shows it to dom0. Each of its pages is granted, under the page's number.
type domain struct {
	memory   []byte
	nextPage xendev.Ref
	handles  atomic.Int32 // Grants and Events that are open

	mu       sync.Mutex
	channels map[xendev.Port]*channel
}

// channel masks itself when it fires, as in Linux, so that a missing Unmask hangs a test.
type channel struct {
	bound           *events
	masked, pending bool
	interrupt       signal // to the guest
}

func newDomain(t testing.TB) *domain {
	memory, err := unix.Mmap(-1, 0, domainPages*xendev.PageSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	must(t, err)
	t.Cleanup(func() { must(t, unix.Munmap(memory)) })
	return &domain{memory: memory, channels: map[xendev.Port]*channel{}}
}

func (d *domain) grant(count int) (refs []xendev.Ref) {
	for range count {
		refs = append(refs, d.nextPage)
		d.nextPage++
	}
	return refs
}

func (d *domain) pages(refs ...xendev.Ref) []byte {
	return d.memory[int(refs[0])*xendev.PageSize:][:len(refs)*xendev.PageSize]
}

func (d *domain) openChannel() (xendev.Port, signal) {
	d.mu.Lock()
	defer d.mu.Unlock()
	port := xendev.Port(len(d.channels) + 1)
	d.channels[port] = &channel{interrupt: make(signal, 1)}
	return port, d.channels[port].interrupt
}

// notify is lost on a port that nobody has bound.
func (d *domain) notify(port xendev.Port) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if c := d.channels[port]; c.bound != nil {
		c.pending = true
		c.deliver()
	}
}

func (c *channel) deliver() {
	if c.pending && !c.masked {
		c.pending, c.masked = false, true
		_, _ = unix.Write(c.bound.fd, []byte{1, 0, 0, 0, 0, 0, 0, 0})
	}
}

func (d *domain) Grants(xendev.Domain) (xendev.Grants, error) {
	d.handles.Add(1)
	return grants{d}, nil
}

func (d *domain) Events(xendev.Domain) (xendev.Events, error) {
	d.handles.Add(1)
	fd, err := unix.Eventfd(0, unix.EFD_NONBLOCK)
	return &events{d, fd}, err
}

type grants struct{ *domain }

func (g grants) Map(refs []xendev.Ref) ([]byte, error) {
	if int(slices.Max(refs))+len(refs) > domainPages {
		return nil, errors.Join(xendev.ErrRefused, unix.EINVAL)
	}
	return g.pages(refs...), nil
}

// Copy panics at a transfer that crosses a page, for which Linux would fail the whole batch.
func (g grants) Copy(d xendev.Direction, transfers []xendev.Transfer) {
	for i, t := range transfers {
		if transfers[i].Failed = t.Ref >= domainPages; transfers[i].Failed {
			continue
		}
		if theirs := g.pages(t.Ref)[t.Offset : int(t.Offset)+len(t.Local) : xendev.PageSize]; d == xendev.ToGuest {
			copy(theirs, t.Local)
		} else {
			copy(t.Local, theirs)
		}
	}
}

func (g grants) Close() { g.handles.Add(-1) }

type events struct {
	*domain
	fd int
}

func (e *events) Bind(remote xendev.Port) (xendev.Port, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	c := e.channels[remote]
	if c == nil || c.bound != nil {
		return 0, errors.Join(xendev.ErrRefused, unix.EINVAL)
	}
	c.bound, c.masked, c.pending = e, false, false
	return remote, nil
}

func (e *events) Notify(local xendev.Port) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.channels[local].interrupt.raise()
}

func (e *events) FD() int { return e.fd }

func (e *events) Unmask() {
	var count [8]byte
	_, _ = unix.Read(e.fd, count[:])
	e.eachChannel(func(c *channel) {
		c.masked = false
		c.deliver()
	})
}

func (e *events) Close() {
	e.eachChannel(func(c *channel) { c.bound = nil })
	_ = unix.Close(e.fd)
	e.handles.Add(-1)
}

func (e *events) eachChannel(f func(*channel)) {
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, c := range e.channels {
		if c.bound == e {
			f(c)
		}
	}
}
