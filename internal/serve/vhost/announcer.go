package vhost

import (
	"sync"

	"golang.org/x/sys/unix"

	"flubber/internal/serve/vhost/wire"
)

// announcer tells the front end that the configuration changed. The front end
// then asks for it on the main socket, so nothing here waits for an answer.
type announcer struct {
	mu      sync.Mutex
	channel *file
	running bool // some ring is started
	// informed says that the front end has read, or been told to read, the present
	// configuration. QEMU does not read it on reconnecting, though the volume may
	// have grown meanwhile, so a connection starts out uninformed.
	informed bool
}

func (c *connection) setBackendChannel(m *wire.Message) (*wire.Message, error) {
	fd, err := m.TakeFile()
	if err == nil {
		c.announcer.setChannel(&file{fd: fd})
	}
	return nil, err
}

func (a *announcer) setChannel(channel *file) {
	a.mu.Lock()
	old := a.channel
	a.channel = channel
	a.mu.Unlock()
	old.close() // outside the lock, since a lingering socket blocks its closer
}

func (a *announcer) setInformed(informed bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.informed = informed
	a.send()
}

func (a *announcer) setRunning(running bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.running = running
	a.send()
}

// send holds the news back while every ring is stopped, as the protocol demands.
func (a *announcer) send() {
	if a.informed || !a.running || a.channel == nil {
		return
	}
	a.informed = true
	// If the channel is full, it is full of this same message.
	m := wire.Message{Code: wire.ConfigChanged}
	_ = unix.Send(a.channel.fd, m.Bytes(), unix.MSG_DONTWAIT|unix.MSG_NOSIGNAL)
}
