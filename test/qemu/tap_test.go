//go:build migration

package qemu

import (
	"net"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"flubber/internal/serve/vhost/wire"
	"flubber/test/internal/rig"
)

// tap passes vhost-user between QEMU and daemons, and can watch or change it on the way.
type tap struct {
	mu      sync.Mutex
	request func(*wire.Message) // sees each of QEMU's messages first
	asked   time.Time           // when the oldest message that has no answer was sent
	waited  time.Duration       // from such messages to their answers
}

// tapSockets makes each QEMU that h launches from now on connect through the tap.
func tapSockets(h *hosts) *tap {
	p := &tap{}
	h.socket = func(d *rig.Daemon) string { return p.listen(h.t, d.Vhost("guest")) }
	return p
}

func (p *tap) onRequest(f func(*wire.Message)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.request, p.asked, p.waited = f, time.Time{}, 0
}

// waiting returns how long QEMU has waited for daemons since onRequest.
func (p *tap) waiting() time.Duration {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.waited
}

func (p *tap) listen(t testing.TB, daemon string) (socket string) {
	t.Helper()
	socket = filepath.Join(rig.Dir(t), "tap")
	listener, err := net.ListenUnix("unix", &net.UnixAddr{Name: socket})
	rig.Check(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	go func() {
		for qemu, err := listener.AcceptUnix(); err == nil; qemu, err = listener.AcceptUnix() {
			back, err := net.DialUnix("unix", nil, &net.UnixAddr{Name: daemon})
			if err != nil {
				_ = qemu.Close()
				continue
			}
			go p.pass(qemu, back)
			go p.pass(back, qemu)
		}
	}()
	return socket
}

func (p *tap) pass(from, to *net.UnixConn) {
	defer to.Close()
	for m, err := wire.Receive(from); err == nil; m, err = wire.Receive(from) {
		p.see(m)
		_ = m.Send(to) // if that end has gone, the other direction hangs up
		m.Close()
	}
}

// answered are the messages to which QEMU waits for a reply without asking for one.
var answered = map[wire.Code]bool{wire.GetFeatures: true, wire.GetVringBase: true, wire.GetInflightFD: true, wire.SetLogBase: true}

func (p *tap) see(m *wire.Message) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if m.Flags&wire.Reply != 0 {
		if !p.asked.IsZero() {
			p.waited, p.asked = p.waited+time.Since(p.asked), time.Time{}
		}
		return
	}
	if p.request != nil {
		p.request(m)
	}
	if answered[m.Code] || m.Flags&wire.NeedReply != 0 {
		p.asked = time.Now()
	}
}
