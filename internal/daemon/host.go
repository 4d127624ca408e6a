package daemon

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"
	"golang.org/x/sys/unix"

	"flubber/internal/daemon/config"
)

// lockWait gives a daemon that was just killed the time to let go.
const lockWait = 1500 * time.Millisecond

func vhostDir(runDir string) string { return filepath.Dir(config.Volume{}.VhostSocket(runDir)) }

func nbdDir(runDir string) string { return filepath.Dir(config.Volume{}.NBDSocket(runDir)) }

// occupy makes run_dir and state_dir, and takes them for this daemon alone.
func (d *Daemon) occupy(ctx context.Context, c *config.Config) error {
	d.runLock = &dirLock{path: filepath.Join(c.RunDir, "flubberd.lock"), mode: 0o755}
	d.stateLock = &dirLock{path: filepath.Join(c.StateDir, "state.lock"), mode: 0o700}
	for _, dir := range []struct {
		key  string
		lock *dirLock
	}{{"run_dir", d.runLock}, {"state_dir", d.stateLock}} {
		if err := dir.lock.take(ctx, d.log); err != nil {
			return c.Locate(&config.KeyError{Key: dir.key, Err: err})
		}
		d.locks.add(dir.lock.release)
	}
	for _, dir := range []string{vhostDir(c.RunDir), nbdDir(c.RunDir), c.RunDir} {
		if err := makeDir(dir, 0o755); err != nil {
			return err
		}
		if dir != c.RunDir { // which may hold others' sockets; ours there are replaced
			removeSockets(dir)
		}
	}
	return nil
}

// makeDir is os.MkdirAll whatever the umask, which could keep a hypervisor that
// is not root from its socket. A directory that exists is left as it is.
func makeDir(path string, mode fs.FileMode) error {
	err := os.Mkdir(path, mode)
	if errors.Is(err, fs.ErrNotExist) {
		if err = makeDir(filepath.Dir(path), 0o755); err == nil {
			err = os.Mkdir(path, mode)
		}
	}
	if errors.Is(err, fs.ErrExist) {
		return nil
	} else if err != nil {
		return err
	}
	return os.Chmod(path, mode)
}

// dirLock keeps other daemons out of a directory.
type dirLock struct {
	path string      // of the lock file
	mode fs.FileMode // of the directory
	file atomic.Pointer[os.File]
}

func (l *dirLock) take(ctx context.Context, log zerolog.Logger) error {
	if err := makeDir(filepath.Dir(l.path), l.mode); err != nil {
		return fmt.Errorf("%w: name a directory that this user may write", err)
	}
	file, err := lock(ctx, l.path, log)
	if err == nil {
		_ = l.file.Swap(file).Close() // there may be none
	}
	return err
}

// retake makes the directory and its lock again if they have been removed.
func (l *dirLock) retake(ctx context.Context, log zerolog.Logger) error {
	held, err := l.file.Load().Stat()
	if err != nil {
		return err
	}
	if now, err := os.Stat(l.path); err == nil && os.SameFile(now, held) {
		return nil
	}
	if err = l.take(ctx, log); err == nil {
		log.Warn().Str("path", l.path).Msg("made a lock file again that had been removed")
	}
	return err
}

func (l *dirLock) release() { _ = l.file.Load().Close() }

// lock holds a file's lock until the file is closed or the process ends.
func lock(ctx context.Context, path string, log zerolog.Logger) (*os.File, error) {
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|unix.O_NOFOLLOW, 0o600)
	if err != nil {
		return nil, fmt.Errorf("%w: name a directory that this user may write", err)
	}
	ctx, cancel := context.WithTimeout(ctx, lockWait)
	defer cancel()
	for {
		if err = unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB); !errors.Is(err, unix.EWOULDBLOCK) {
			break
		}
		select {
		case <-time.After(2 * time.Millisecond):
		case <-ctx.Done():
			_ = file.Close()
			holder, _ := os.ReadFile(path)
			return nil, fmt.Errorf("another flubberd (process %s) is already running on %s: stop it, or give this one a directory of its own",
				strings.TrimSpace(string(holder)), filepath.Dir(path))
		}
	}
	if err != nil {
		log.Warn().Err(err).Str("path", path).Msg("cannot take the lock, so a second flubberd on this directory would not be refused")
	}
	// The number only serves the message above.
	_ = file.Truncate(0)
	_, _ = file.WriteString(strconv.Itoa(os.Getpid()) + "\n")
	return file, nil
}

// removeSockets clears what a killed daemon left behind.
func removeSockets(dir string) {
	entries, _ := os.ReadDir(dir)
	for _, entry := range entries {
		if entry.Type() == fs.ModeSocket {
			_ = os.Remove(filepath.Join(dir, entry.Name()))
		}
	}
}

// raiseFileLimit makes room for guests' descriptors, of which each queue has
// several. Go has raised the soft limit to the hard one, which only root may raise.
func raiseFileLimit() error {
	const wanted = 1 << 20
	var limit unix.Rlimit
	if err := unix.Getrlimit(unix.RLIMIT_NOFILE, &limit); err != nil || limit.Cur >= wanted {
		return err
	}
	if unix.Setrlimit(unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: wanted, Max: max(wanted, limit.Max)}) == nil {
		return nil
	}
	return unix.Setrlimit(unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: limit.Max, Max: limit.Max})
}

// allowThreads lets every disk's thread and its workers run beside the rest of
// the daemon. They sit in system calls, and with too few of Go's processors would
// wait to be handed one on their return.
func allowThreads(disks int) {
	const spare = 4
	if wanted := runtime.NumCPU() + 2*disks + spare; runtime.GOMAXPROCS(0) < wanted {
		runtime.GOMAXPROCS(wanted)
	}
}
