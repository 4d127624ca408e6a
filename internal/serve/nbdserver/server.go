// Package nbdserver offers volumes over NBD to guests, backup jobs and other hosts.
package nbdserver

import (
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"flubber/internal/nbd"
)

// Server holds a host's exports. Its methods may be called from any goroutine.
type Server struct {
	// Prepare, if set before any listener is served, is called before an export
	// is looked up by name. It may block, and may replace the export.
	Prepare func(name string, background bool)

	log   zerolog.Logger
	trust atomic.Pointer[Trust]

	mu      sync.Mutex
	exports map[string]*Export
}

// NewServer returns a server with no exports.
func NewServer(log zerolog.Logger) *Server {
	return &Server{log: log, exports: map[string]*Export{}}
}

// Add lists a volume, in place of any other of its name, until Export.Close.
func (s *Server) Add(v Volume) *Export {
	e := newExport(s, v)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.exports[v.Name] = e
	return e
}

func (s *Server) remove(e *Export) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.exports[e.name] == e {
		delete(s.exports, e.name)
	}
}

func (s *Server) names() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Sorted(maps.Keys(s.exports))
}

func (s *Server) find(name string, background bool) (*Export, *nbd.Refusal) {
	if s.Prepare != nil {
		s.Prepare(name, background)
	}
	return s.lookUp(name)
}

func (s *Server) lookUp(name string) (*Export, *nbd.Refusal) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if e := s.exports[name]; e != nil {
		return e, nil
	}
	if strings.Contains(name, "@") {
		return nil, nbd.Refuse(nbd.RepUnknown, fmt.Sprintf("there is no checkpoint %.64q that can be read; see flubberctl checkpoint list", name))
	}
	return nil, nbd.Refuse(nbd.RepUnknown, fmt.Sprintf("there is no volume %.64q; give a volume's name as the export name", name))
}

// ServeBackground serves every export by name, as deferred work, until l is closed.
func (s *Server) ServeBackground(l net.Listener) {
	door{
		log: s.log, handshakes: maxSharedShakes, background: true,
		names: func(identity) []string { return s.names() },
		find:  func(_ identity, name string) (*Export, *nbd.Refusal) { return s.find(name, true) },
	}.serve(l)
}

// Serve serves the export to guests, under any name, until l is closed.
func (e *Export) Serve(l net.Listener) {
	door{
		log: e.log, handshakes: maxHandshakes,
		names: func(identity) []string { return []string{e.name} },
		find:  func(identity, string) (*Export, *nbd.Refusal) { return e, nil },
	}.serve(l)
}

// door is what the clients of one listener may reach, and how.
type door struct {
	log        zerolog.Logger
	handshakes int
	background bool
	trust      func() *Trust // set if clients must use TLS
	names      func(who identity) []string
	find       func(who identity, name string) (*Export, *nbd.Refusal)
}

// acceptPause keeps a process that is out of descriptors from spinning.
const acceptPause = 100 * time.Millisecond

// serve returns once l is closed and the handshakes in progress are cut short.
func (d door) serve(l net.Listener) {
	var waiting lobby
	defer waiting.clear()
	for {
		c, err := l.Accept()
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case err != nil:
			d.log.Warn().Err(err).Msg("cannot accept an NBD connection")
			time.Sleep(acceptPause)
		case !waiting.enter(c, d.handshakes, d.greet):
			d.log.Warn().Int("limit", d.handshakes).Msg("refused an NBD connection: too many are in their handshake")
			_ = c.Close()
		}
	}
}

func (d door) greet(c net.Conn) {
	h := handshake{door: d, raw: c, wire: c}
	if err := h.run(); err != nil {
		_ = c.Close()
		if !nbd.IsHangUp(err) {
			d.log.Warn().Err(err).Stringer("client", c.RemoteAddr()).Msg("an NBD handshake failed")
		}
	}
}

// lobby holds the connections that are in their handshake.
type lobby struct {
	greeters sync.WaitGroup

	mu    sync.Mutex
	conns []net.Conn
}

func (l *lobby) enter(c net.Conn, limit int, greet func(net.Conn)) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.conns) >= limit {
		return false
	}
	l.conns = append(l.conns, c)
	l.greeters.Go(func() {
		greet(c)
		l.mu.Lock()
		defer l.mu.Unlock()
		l.conns = without(l.conns, c)
	})
	return true
}

func (l *lobby) clear() {
	l.mu.Lock()
	for _, c := range l.conns {
		_ = c.Close()
	}
	l.mu.Unlock()
	l.greeters.Wait()
}

func without[T comparable](list []T, unwanted T) []T {
	return slices.DeleteFunc(list, func(item T) bool { return item == unwanted })
}
