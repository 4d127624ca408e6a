package qcow2

import (
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// A server outlives a killed daemon, and writes out its caches after it. To tell
// those writes from a stranger's, its socket has a second name. qemu-nbd removes
// the first as its last act, which leaves the time of that on the second.
const exitExtension = ".exit"

// history is what a Server found before it started.
type history struct {
	left    int64  // the image's change time, if the last server left it so
	backing string // the state of the backing files
}

// readHistory comes once the last server has exited.
func (s *Server) readHistory() {
	var image, exit unix.Stat_t
	if unix.Fstat(s.Descriptor(), &image) == nil && unix.Lstat(s.beside(exitExtension), &exit) == nil &&
		exit.Nlink == 1 && image.Ctim.Nano() <= exit.Ctim.Nano() {
		s.history.left = image.Ctim.Nano()
	}
	_ = os.Remove(s.beside(exitExtension))
	for _, file := range s.files[1:] {
		var stat unix.Stat_t
		_ = unix.Fstat(int(file.Fd()), &stat) // it is open
		s.history.backing += fmt.Sprintln(file.Name(), stat.Size, stat.Mtim.Nano())
	}
}

// Descriptor returns one that is open on the image, for reading, until Close.
func (s *Server) Descriptor() int { return int(s.files[0].Fd()) }

// LeftAt reports whether a change time of the image, in nanoseconds, is known to
// be from the last daemon's server.
func (s *Server) LeftAt(changed int64) bool { return changed != 0 && changed == s.history.left }

// Backing differs from one Server to the next if a backing file has changed.
func (s *Server) Backing() string { return s.history.backing }

// Vouch lets the next daemon's LeftAt answer for this one's servers.
func (s *Server) Vouch() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.vouched = true
	s.watchExit()
}

// watchExit needs s.mu. If it fails, the next daemon only takes the server for a stranger.
func (s *Server) watchExit() {
	if s.vouched {
		_ = os.Remove(s.beside(exitExtension))
		_ = os.Link(s.Socket, s.beside(exitExtension))
	}
}
