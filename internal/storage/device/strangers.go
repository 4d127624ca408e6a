package device

import (
	"sync"

	"flubber/internal/storage/qcow2"
)

// strangers counts the writers that close a qcow2 image or one of its backing
// files, leaving out the image's own server and tools.
type strangers struct {
	image   *closeWatch
	backing []*closeWatch

	mu          sync.Mutex
	seen, found int64 // of the image's closes: all, and the strangers'
}

// watchForStrangers takes the path of an image, and then those of its backing files.
func watchForStrangers(files []string) *strangers {
	s := &strangers{image: closes.watch(files[0])}
	for _, path := range files[1:] {
		s.backing = append(s.backing, closes.watch(path))
	}
	return s
}

// serverStarted puts the closes so far down to the last server, and to the tools that followed it.
func (s *strangers) serverStarted() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.seen = closes.count(s.image)
}

func (s *strangers) count(server *qcow2.Server) int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	if now := closes.count(s.image); now != s.seen && server.Runs() {
		s.seen, s.found = now, s.found+1
	}
	n := s.found
	for _, w := range s.backing {
		n += closes.count(w)
	}
	return n
}

func (s *strangers) close() {
	closes.unwatch(s.image)
	for _, w := range s.backing {
		closes.unwatch(w)
	}
}
