package qcow2

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"
	"golang.org/x/sys/unix"

	"flubber/blk"
	"flubber/internal/storage/claim"
	"flubber/internal/storage/health"
)

// The problems that a Server reports.
const (
	serverDown health.Kind = "qcow2-down"
	unchecked  health.Kind = "qcow2-check"
)

const (
	// repairTimeout bounds how long guests wait for leaked space to be reclaimed.
	repairTimeout = 10 * time.Second
	pollEvery     = 2 * time.Millisecond
	exitTakes     = 200 * time.Millisecond
	// A server that keeps dying is restarted ever more slowly.
	firstRestart, lastRestart = 5 * time.Millisecond, 2 * time.Second
)

// Options say what to serve and where.
type Options struct {
	Path     string // absolute
	ReadOnly bool
	Socket   string // ends in .sock; a .pid, a .lock and an .exit file are kept beside it
	Log      zerolog.Logger
	Health   *health.Report
	// Started is called each time that a qemu-nbd has the image open, before Runs says so.
	Started func()
}

// Server keeps a qemu-nbd running for one image.
type Server struct {
	Options
	lock       *os.File   // shared with every child, so it is free once all have exited
	files      []*os.File // the image and its backing files
	cancel     context.CancelFunc
	supervisor sync.WaitGroup
	history    history
	running    atomic.Pointer[process]

	mu      sync.Mutex // held while the process is replaced
	process *process
	vouched bool
}

// Serve returns once the image is served. It first waits for the server of a daemon that was killed.
func Serve(ctx context.Context, o Options, image Image) (*Server, error) {
	s := &Server{Options: o}
	err := s.open(ctx, image)
	if err == nil {
		s.readHistory()
		err = s.start(ctx)
	}
	if err != nil {
		s.release()
		return nil, err
	}
	life, cancel := context.WithCancel(context.WithoutCancel(ctx))
	s.cancel = cancel
	s.supervisor.Go(func() { s.supervise(life) })
	return s, nil
}

func (s *Server) beside(extension string) string {
	return strings.TrimSuffix(s.Socket, ".sock") + extension
}

func (s *Server) open(ctx context.Context, image Image) (err error) {
	for _, link := range append([]File{{Path: s.Path}}, image.Backing...) {
		file, err := os.Open(link.Path)
		if err != nil {
			return err
		}
		s.files = append(s.files, file)
	}
	if err := os.MkdirAll(filepath.Dir(s.Socket), 0o700); err != nil {
		return err
	}
	if s.lock, err = os.OpenFile(s.beside(".lock"), os.O_RDWR|os.O_CREATE, 0o600); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, stopTimeout)
	defer cancel()
	for {
		if err := unix.Flock(int(s.lock.Fd()), unix.LOCK_EX|unix.LOCK_NB); !errors.Is(err, unix.EWOULDBLOCK) {
			return err
		}
		if !sleep(ctx, pollEvery) {
			return fmt.Errorf("%s: %w by the last daemon's qemu-nbd, which has not exited; wait for the disk", s.Path, claim.ErrHeld)
		}
	}
}

func (s *Server) release() {
	for _, file := range append(s.files, s.lock) {
		_ = file.Close()
	}
}

// start runs a server on the files that the first one had.
func (s *Server) start(ctx context.Context) error {
	if err := s.checkFiles(); err != nil {
		return err
	}
	killed := s.repair(ctx)
	pidFile := s.beside(".pid")
	_, _ = os.Remove(s.Socket), os.Remove(pidFile)
	args := []string{"--format=qcow2", "--cache=" + s.cacheMode(), "--persistent", "--socket=" + s.Socket, "--pid-file=" + pidFile}
	if s.ReadOnly {
		args = append(args, "--read-only")
	} else {
		args = append(args, "--discard=unmap")
	}
	p, err := launch(append(args, s.Path), s.lock, s.Log)
	if err != nil {
		return err
	}
	if err := s.awaitReady(ctx, p, pidFile); err != nil {
		if !killed {
			_ = os.Remove(s.Socket) // this one has written nothing
		}
		return err
	}
	s.process = p
	s.watchExit()
	s.Started()
	s.running.Store(p)
	return nil
}

// Runs reports whether the last qemu-nbd to have Started keeps the image open. It
// waits a moment, since one that is ending closes the image first.
func (s *Server) Runs() bool {
	select {
	case <-s.running.Load().exited:
		return false
	case <-time.After(exitTakes):
		return true
	}
}

// awaitReady waits for the PID file, which qemu-nbd writes once the image is open.
func (s *Server) awaitReady(ctx context.Context, p *process, pidFile string) error {
	for !exists(pidFile) {
		select {
		case <-ctx.Done():
			return errors.Join(ctx.Err(), p.stop())
		case <-p.exited:
			if strings.Contains(p.stderr.String(), `" lock`) {
				return fmt.Errorf("%s: %w: QEMU or another process has the lock on it or on a backing file; "+
					"stop that process, and give the guest Flubber's socket in place of the image", s.Path, claim.ErrHeld)
			}
			return fmt.Errorf("%s: qemu-nbd did not start (%w): %s", s.Path, p.err, &p.stderr)
		case <-time.After(pollEvery):
		}
	}
	return nil
}

// checkFiles keeps a running guest from being moved to another file of the same name.
func (s *Server) checkFiles() error {
	for _, file := range s.files {
		served, err := file.Stat()
		if err != nil {
			return err
		}
		if now, err := os.Stat(file.Name()); err != nil || !os.SameFile(now, served) {
			return fmt.Errorf("%s has been removed or replaced: put it back, or stop the guest, remove the volume and add it again", file.Name())
		}
	}
	return nil
}

// cacheMode bypasses the page cache if every file allows that.
func (s *Server) cacheMode() string {
	for _, file := range s.files {
		direct, err := os.OpenFile(file.Name(), os.O_RDONLY|unix.O_DIRECT, 0)
		if err != nil {
			s.Log.Warn().Err(err).Msg("the file system refuses O_DIRECT; using the page cache, which hides the disk's speed from the scheduler")
			return "writeback"
		}
		_ = direct.Close()
	}
	return "none"
}

// repair frees the clusters that a killed server had allocated and not yet
// mapped. Such a server is known by the socket that it left behind.
func (s *Server) repair(ctx context.Context) (killed bool) {
	if s.ReadOnly || !exists(s.Socket) {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, repairTimeout)
	defer cancel()
	found, err := describe(ctx, File{s.Path, "qcow2"})
	if err == nil && found.Dirty {
		// qemu-nbd rebuilds the refcounts as it opens the image. A check for leaks would
		// mark them as good while they are not, and clusters in use would be given out again.
		return true
	} else if err == nil {
		_, err = qemuImg(ctx, s.lock, "check", "-q", "-f", "qcow2", "-r", "leaks", s.Path)
	}
	const corrupt = 2
	if exit, ran := errors.AsType[*exec.ExitError](err); ran && exit.ExitCode() == corrupt {
		s.Health.Warnf(unchecked, `the image has errors: stop the guest, remove the volume, copy the image and run "qemu-img check -r all %s"`, s.Path)
	} else if err != nil {
		s.Health.Warnf(unchecked, `qemu-nbd was killed, which can waste space, and the image could not be checked: %v; `+
			`run "qemu-img check -r all %s" when it is next not served`, err, s.Path)
	} else {
		s.Health.Clear(unchecked)
	}
	return true
}

func (s *Server) supervise(life context.Context) {
	for pause := firstRestart; ; pause = min(2*pause, lastRestart) {
		s.mu.Lock()
		p, began := s.process, time.Now()
		s.mu.Unlock()
		select {
		case <-life.Done():
			return
		case <-p.exited:
		}
		if time.Since(began) > lastRestart {
			pause = firstRestart
		}
		if !sleep(life, pause) {
			return
		}
		s.restart(life, p)
	}
}

func (s *Server) restart(life context.Context, exited *process) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.process != exited { // Resize has replaced it
		return
	}
	if err := s.start(life); err == nil {
		s.Health.Clear(serverDown)
		s.Log.Warn().Stringer("after", exited.cmd.ProcessState).Msg("restarted qemu-nbd")
	} else if life.Err() == nil {
		s.Health.Failf(serverDown, "qemu-nbd has ended, and requests wait until it can be restarted: %v", err)
	}
}

// Resize grows the image. QEMU does not resize what it exports, so the server is stopped meanwhile.
func (s *Server) Resize(ctx context.Context, size blk.Bytes) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ReadOnly {
		return errors.New("the volume is read_only")
	} else if err := s.checkFiles(); err != nil {
		return err
	}
	_ = s.process.stop() // what an unclean end loses, the client sends again
	_, err := qemuImg(context.WithoutCancel(ctx), s.lock, "resize", "-q", "-f", "qcow2", s.Path, strconv.FormatInt(int64(size), 10))
	if err != nil && strings.Contains(err.Error(), "is inconsistent") {
		err = fmt.Errorf(`%w: remove the volume, run "qemu-img bitmap --remove %s BITMAP" and add it again`, err, s.Path)
	}
	return errors.Join(err, s.start(ctx))
}

// Close stops the server, and leaves the image clean. The client must have flushed.
func (s *Server) Close() {
	s.cancel()
	s.supervisor.Wait()
	s.mu.Lock()
	defer s.mu.Unlock()
	defer s.release()
	if err := s.process.stop(); err != nil && s.checkFiles() == nil {
		s.Log.Warn().Err(err).Msg("qemu-nbd did not stop cleanly")
		ctx, cancel := context.WithTimeout(context.Background(), stopTimeout)
		defer cancel()
		if err = s.start(ctx); err == nil { // which repairs it
			err = s.process.stop()
		}
		if err != nil {
			s.Log.Warn().Err(err).Msg("the image is left for QEMU to repair when it next opens it")
		}
	}
	_, _ = os.Remove(s.beside(".pid")), os.Remove(s.beside(exitExtension))
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

// sleep reports whether the time passed before ctx ended.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}
