package daemon

import (
	"errors"
	"net"
	"os"
	"path/filepath"
	"sync"
)

// endpoint is a listening socket that is made again if its file is removed, and
// that keeps its clients waiting while the volume behind it is reopened.
type endpoint struct {
	path   string
	dir    string // of path
	access access
	admit  func() // called before each client is passed on
	conns  chan accepted
	closed event

	// Guarded by endpoints.mu.
	users    int
	listener *net.UnixListener
	file     os.FileInfo
}

type accepted struct {
	conn *net.UnixConn
	err  error
}

// endpoints are the daemon's unix sockets.
type endpoints struct {
	mu     sync.Mutex
	byPath map[string]*endpoint
	dirs   map[string]dirWatch // of the directories in which the last repair left all in place
}

// listen returns a listener for a path. The socket lasts until all that were
// returned for it are closed, and each client goes to one that accepts.
func (all *endpoints) listen(path string, a access, admit func()) (*listener, error) {
	all.mu.Lock()
	defer all.mu.Unlock()
	e := all.byPath[path]
	if e == nil {
		e = &endpoint{path: path, dir: filepath.Dir(path), access: a, admit: admit, conns: make(chan accepted), closed: make(event)}
		if err := e.bind(); err != nil {
			return nil, err
		}
		all.byPath[path] = e
	}
	return all.use(e), nil
}

// keep holds the sockets at some paths open, if they are, until release is called.
func (all *endpoints) keep(paths ...string) (release func()) {
	all.mu.Lock()
	defer all.mu.Unlock()
	var kept cleanups
	for _, path := range paths {
		if e := all.byPath[path]; e != nil {
			kept.add(all.use(e).stop)
		}
	}
	return kept.run
}

// use needs all.mu.
func (all *endpoints) use(e *endpoint) *listener {
	e.users++
	l := &listener{endpoint: e, stopped: make(event)}
	l.stop = sync.OnceFunc(func() {
		close(l.stopped)
		all.mu.Lock()
		defer all.mu.Unlock()
		if e.users--; e.users == 0 {
			delete(all.byPath, e.path)
			e.close()
		}
	})
	return l
}

// repair makes again the sockets that are no longer at their paths, and lists those.
func (all *endpoints) repair() (remade []string, err error) {
	all.mu.Lock()
	defer all.mu.Unlock()
	before, changed := all.dirs, map[string]bool{}
	all.dirs = map[string]dirWatch{}
	for path, e := range all.byPath {
		if _, known := changed[e.dir]; !known {
			watch := before[e.dir]
			changed[e.dir] = watch.changed(e.dir)
			all.dirs[e.dir] = watch
		}
		if !changed[e.dir] || e.inPlace() {
			continue
		}
		if failure := e.bind(); failure != nil {
			err = errors.Join(err, failure)
			delete(all.dirs, e.dir)
		} else {
			remade = append(remade, path)
		}
	}
	return remade, err
}

func (e *endpoint) bind() error {
	l, err := listen(e.path, e.access)
	if err != nil {
		return err
	}
	if e.listener != nil {
		_ = e.listener.Close()
	}
	e.listener = l
	e.file, _ = os.Lstat(e.path) // if it has gone already, the next repair sees to it
	go e.accept(l)
	return nil
}

func (e *endpoint) inPlace() bool {
	now, err := os.Lstat(e.path)
	return err == nil && e.file != nil && os.SameFile(now, e.file)
}

func (e *endpoint) accept(l *net.UnixListener) {
	for {
		conn, err := l.AcceptUnix()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err == nil && e.admit != nil {
			e.admit()
		}
		select {
		case e.conns <- accepted{conn, err}:
		case <-e.closed:
			if err == nil {
				_ = conn.Close()
			}
			return
		}
	}
}

func (e *endpoint) close() {
	if e.inPlace() { // or it is another daemon's
		_ = os.Remove(e.path)
	}
	close(e.closed)
	_ = e.listener.Close()
}

// listener is one server's use of an endpoint. It is a net.Listener.
type listener struct {
	endpoint *endpoint
	stopped  event
	stop     func()
}

func (l *listener) AcceptUnix() (*net.UnixConn, error) {
	if l.stopped.happened() {
		return nil, net.ErrClosed
	}
	select {
	case next := <-l.endpoint.conns:
		return next.conn, next.err
	case <-l.stopped:
		return nil, net.ErrClosed
	}
}

func (l *listener) Accept() (net.Conn, error) {
	conn, err := l.AcceptUnix()
	if err != nil {
		return nil, err
	}
	return conn, nil
}

func (l *listener) Close() error {
	l.stop()
	return nil
}

func (l *listener) Addr() net.Addr { return &net.UnixAddr{Net: "unix", Name: l.endpoint.path} }
