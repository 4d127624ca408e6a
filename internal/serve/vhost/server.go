// Package vhost serves a volume to a hypervisor as a vhost-user-blk device.
//
// Each connection has a goroutine that reads control messages and does all that
// may block (connection, queue). What the guest's requests touch belongs to the
// disk's thread (device, ring, request), and the goroutine changes it only by
// way of onThread. A front end is not trusted: whatever it does wrong ends its
// own connection and nothing else.
package vhost

import (
	"context"
	"errors"
	"io"
	"net"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/rs/zerolog"

	"flubber/blk"
	"flubber/internal/storage/health"
)

// Config describes the volume that a Server serves.
type Config struct {
	Port          blk.Port
	Socket        string // the listener's path
	Size          blk.Bytes
	ReadOnly      bool
	Serial        string    // at most maxSerial bytes
	SectorSize    blk.Bytes // that guests are told; zero is 512. Requests always count in 512 bytes.
	PhysicalBlock blk.Bytes // a hint to guests; may be zero
	Log           zerolog.Logger
	Health        *health.Report // may be nil

	// Attach, if set, is called when a front end first speaks, and refuses it by
	// returning an error. detach is called once its last request has ended.
	// Neither runs on the disk's thread.
	Attach func(socket net.Conn) (detach func(), err error)

	Ownership Ownership // nil unless another daemon may have the volume
}

// Ownership is the right to write to a volume that several daemons list. Its
// methods may block, and are not called on the disk's thread.
type Ownership interface {
	// Own waits until this daemon may write, and fails only if ctx ends. newcomer
	// says that the front end is newly launched, and has not had the volume.
	Own(ctx context.Context, newcomer bool) error
	// Disown is called when the guest has stopped and its writes are flushed.
	Disown()
	// Contested reports whether another daemon, live or killed, has I/O under way or may start some.
	Contested() bool
}

// Listener is where front ends connect.
type Listener interface {
	AcceptUnix() (*net.UnixConn, error)
	Close() error
}

// Server serves one volume to one front end at a time, or to many if it is read-only.
type Server struct {
	volume   *volume
	log      zerolog.Logger
	attach   func(net.Conn) (detach func(), err error)
	listener Listener
	stop     context.CancelCauseFunc
	running  sync.WaitGroup

	mu       sync.Mutex
	attached []*connection
}

var (
	errShutdown = errors.New("the volume is no longer served")
	errBusy     = errors.New("another front end is attached to this volume; stop that one first, or make the volume read_only")
)

// acceptRetry is the pause after a failed accept, as when descriptors run out.
const acceptRetry = 100 * time.Millisecond

// Serve accepts front ends from listener, which it takes over, until Close.
func Serve(listener Listener, config Config) *Server {
	ctx, stop := context.WithCancelCause(context.Background())
	s := &Server{volume: newVolume(config), log: config.Log, attach: config.Attach, listener: listener, stop: stop}
	if _, err := sharedSignaller(); err != nil {
		warnOfPlainWrites.Do(func() {
			s.log.Warn().Err(err).Msg("Linux AIO is refused, so guests are interrupted by plain writes, which a hostile hypervisor could stall")
		})
	}
	s.running.Go(func() { s.accept(ctx) })
	return s
}

// Resize tells the guest that the volume now has size bytes.
func (s *Server) Resize(size blk.Bytes) {
	s.volume.setSize(size)
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, c := range s.attached {
		c.announcer.setInformed(false)
	}
}

// Close takes no more requests, completes those it has whatever the VM's
// caps, and hangs up. The disk's thread and the device must still be running.
func (s *Server) Close() {
	s.stop(errShutdown)
	_ = s.listener.Close()
	s.running.Wait()
}

func (s *Server) accept(ctx context.Context) {
	places := make(chan struct{}, maxConnections)
	if s.volume.readOnly {
		places = make(chan struct{}, maxReaders)
	}
	for {
		socket, err := s.listener.AcceptUnix()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			s.log.Warn().Err(err).Msg("cannot accept a vhost-user connection")
			time.Sleep(acceptRetry)
			continue
		}
		select {
		case places <- struct{}{}:
			s.running.Go(func() {
				s.report(s.serve(ctx, socket))
				<-places
				_ = socket.Close()
			})
		default:
			s.log.Warn().Int("limit", cap(places)).Msg("refused a vhost-user connection: the socket has too many")
			_ = socket.Close()
		}
	}
}

// serve runs one connection. It does not count as attached until its first
// message, so that a probe of the socket keeps no guest out.
func (s *Server) serve(ctx context.Context, socket *net.UnixConn) error {
	c := newConnection(ctx, socket, s.volume)
	defer c.end(nil)
	first, err := c.receive()
	if err != nil {
		return err
	}
	defer first.Close()

	if err := s.claim(c); err != nil {
		return err
	}
	defer s.release(c)
	if s.attach != nil {
		detach, err := s.attach(socket)
		if err != nil {
			return err
		}
		defer detach()
	}
	s.log.Info().Msg("vhost-user front end attached")
	defer func() { s.log.Info().Msg("vhost-user front end detached") }()
	return c.run(first)
}

// claim makes c an attached connection. If the last one has hung up, claim
// waits for its requests to end, lest an old write land on top of a new one.
func (s *Server) claim(c *connection) error {
	for {
		s.mu.Lock()
		if len(s.attached) == 0 || s.volume.readOnly {
			s.attached = append(s.attached, c)
			s.mu.Unlock()
			return nil
		}
		holder := s.attached[0]
		leaving := holder.hungUp()
		s.mu.Unlock()
		if !leaving {
			return errBusy
		}
		select {
		case <-holder.released:
		case <-c.ctx.Done():
			return context.Cause(c.ctx)
		}
	}
}

func (s *Server) release(c *connection) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.attached = slices.DeleteFunc(s.attached, func(other *connection) bool { return other == c })
	close(c.released)
}

// report logs why a connection ended, unless that was in the ordinary way.
func (s *Server) report(err error) {
	for _, ordinary := range []error{io.EOF, syscall.ECONNRESET, syscall.EPIPE, errShutdown} {
		if errors.Is(err, ordinary) {
			return
		}
	}
	s.log.Warn().Err(err).Msg("closed a vhost-user connection")
}
