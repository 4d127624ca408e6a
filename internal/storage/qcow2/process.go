package qcow2

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"syscall"
	"time"

	"github.com/rs/zerolog"
)

// stopTimeout is how long a server has to write out its caches before it is killed.
const stopTimeout = 20 * time.Second

// process is one run of qemu-nbd.
type process struct {
	cmd    *exec.Cmd
	exited chan struct{}

	// Read these only after exited is closed.
	err    error
	stderr messages
}

// launch starts a qemu-nbd that holds lock. If the daemon dies it gets SIGTERM,
// on which it writes out what only its memory holds. Its own process group keeps
// a terminal's Ctrl-C from ending it before the daemon has drained.
func launch(args []string, lock *os.File, log zerolog.Logger) (*process, error) {
	p := &process{cmd: exec.Command("qemu-nbd", args...), exited: make(chan struct{}), stderr: messages{log: log}}
	p.cmd.Stderr, p.cmd.ExtraFiles = &p.stderr, []*os.File{lock}
	p.cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGTERM}
	started := make(chan error)
	go func() {
		defer close(p.exited)
		// Pdeathsig follows the thread that forked, so that thread must outlive the child.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		err := p.cmd.Start()
		if started <- err; err == nil {
			p.err = p.cmd.Wait()
		}
	}()
	err := <-started
	if errors.Is(err, exec.ErrNotFound) {
		err = errNoTool("qemu-nbd")
	}
	return p, err
}

// stop returns once the process has exited, and fails unless it did so cleanly.
func (p *process) stop() error {
	kill := time.AfterFunc(stopTimeout, func() { _ = p.cmd.Process.Kill() })
	defer kill.Stop()
	for running := true; running; {
		_ = p.cmd.Process.Signal(syscall.SIGTERM) // it may have exited already
		select {
		case <-p.exited:
			running = false
		case <-time.After(time.Second): // one that has only just started can miss a signal
		}
	}
	if p.err != nil {
		return fmt.Errorf("qemu-nbd: %w", p.err)
	}
	return nil
}

// messages logs what QEMU prints, and keeps the end of it.
type messages struct {
	log  zerolog.Logger
	last []byte
}

func (m *messages) Write(text []byte) (int, error) {
	const kept = 1024
	m.log.Warn().Msg(oneLine(string(text)))
	m.last = append(m.last, text...)
	m.last = m.last[max(0, len(m.last)-kept):]
	return len(text), nil
}

func (m *messages) String() string { return oneLine(string(m.last)) }
