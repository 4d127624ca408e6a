package vhost

import (
	"context"
	"errors"
	"fmt"
	"net"
	"time"

	"golang.org/x/sys/unix"

	"flubber/internal/serve/vhost/wire"
)

// connection is one front end.
type connection struct {
	// Any goroutine may use these.
	ctx       context.Context
	end       context.CancelCauseFunc
	socket    *net.UnixConn
	volume    *volume
	announcer announcer
	released  chan struct{} // closed once another front end may attach

	// Owned by the disk's thread.
	device *device

	// Owned by the connection's goroutine.
	features   wire.Features
	protocol   wire.Protocol
	queues     []*queue // by index, up to the highest one mentioned
	allEnabled bool     // the front end does not enable rings one by one
	memory     memory
	unmapped   chan struct{} // closed once the regions last removed are unmapped
	grace      *time.Timer
	inflight   inflightArea
	log        *dirtyLog // the last one sent, in use or not
	cover      cover
	greeted    bool // it has begun to negotiate
	readConfig bool
	stale      bool     // it goes on from an earlier connection
	newcomer   bool     // it has just been launched, and has not yet had custody
	custody    *custody // nil while no ring runs
	distrusted bool     // no ring may start until the front end has stopped the device
}

func newConnection(ctx context.Context, socket *net.UnixConn, v *volume) *connection {
	c := &connection{socket: socket, volume: v, released: make(chan struct{}), unmapped: make(chan struct{})}
	close(c.unmapped)
	c.ctx, c.end = context.WithCancelCause(ctx)
	c.device = newDevice(v, c.end)
	context.AfterFunc(c.ctx, func() { _ = socket.SetDeadline(time.Now()) })
	return c
}

// run answers messages, from first on, and returns why it stopped. By then
// nothing of the front end's is in use, mapped or open, but for its socket.
func (c *connection) run(first *wire.Message) error {
	err := c.handle(first)
	for err == nil {
		var m *wire.Message
		if m, err = c.receive(); err == nil {
			err = c.handle(m)
		}
	}
	if !errors.Is(err, errShutdown) {
		c.onThread(c.device.abandon)
	}
	c.announcer.setChannel(nil)
	c.stop(drainAlways, c.queues...)
	c.leaveCustody()
	c.leaveCover(err)
	c.setDistrust(nil)
	c.forgetStaleness()
	for _, q := range c.queues {
		q.kick.close()
		q.call.close()
	}
	c.inflight.unmap()
	c.log.close()
	c.releaseMemory()
	return err
}

func (c *connection) receive() (*wire.Message, error) {
	m, err := wire.Receive(c.socket)
	return m, c.explain(err)
}

// explain replaces the timeout by which end interrupts the socket with its cause.
func (c *connection) explain(err error) error {
	if err != nil && c.ctx.Err() != nil {
		return context.Cause(c.ctx)
	}
	return err
}

// handle answers a message. One that fails ends the connection: most have no
// way to report failure, and a front end that goes on unaware would hang.
func (c *connection) handle(m *wire.Message) error {
	defer m.Close()
	h, known := handlers[m.Code]
	if !known {
		return fmt.Errorf("message %d is not supported", m.Code)
	}
	c.noteStaleness(m)
	reply, err := h.handle(c, m)
	if err != nil {
		err = fmt.Errorf("%s: %w", h.name, err)
	}
	if c.ctx.Err() != nil {
		return context.Cause(c.ctx)
	}
	if err == nil {
		c.settleCustody()
	}
	if reply == nil && !h.replies && c.wantsAcknowledgement(m) {
		reply = acknowledgement(err)
	}
	if reply != nil {
		defer reply.Close()
		reply.Code, reply.Flags = m.Code, wire.Reply
		if sendErr := reply.Send(c.socket); err == nil {
			err = c.explain(sendErr)
		}
	}
	if err == nil {
		c.reviewCover()
	}
	return err
}

func (c *connection) wantsAcknowledgement(m *wire.Message) bool {
	return m.Flags&wire.NeedReply != 0 && c.protocol.Has(wire.ProtocolReplyAck)
}

// The payloads of an acknowledgement.
const accepted, refused uint64 = 0, 1

func acknowledgement(err error) *wire.Message {
	if err != nil {
		return replyWith(refused)
	}
	return replyWith(accepted)
}

// hungUp reports whether the front end has closed its end of the socket.
func (c *connection) hungUp() (yes bool) {
	c.withSocket(func(fd int) { yes = isReady(fd, unix.POLLRDHUP) })
	return yes
}

// withSocket calls f with the socket's descriptor, unless that is closed.
func (c *connection) withSocket(f func(fd int)) {
	if raw, err := c.socket.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { f(int(fd)) })
	}
}

// onThread runs f on the disk's thread and waits for it.
func (c *connection) onThread(f func()) {
	done := make(chan struct{})
	c.volume.port.Do(func() {
		f()
		close(done)
	})
	<-done
}
