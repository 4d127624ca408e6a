// Package standin keeps a migrating guest's connection open after the daemon has gone.
//
// Once the socket closes, QEMU drops the marks in the dirty log that it has yet to
// read. It migrates the guest all the same, without the pages that they stood for.
// So a second process has the socket too, and lets go when QEMU has read them.
package standin

import (
	"fmt"
	"os"
	"strconv"
	"syscall"

	"flubber/internal/serve/vhost/wire"
)

// name is what the process is called, and how the program knows to act as one.
const name = "flubberd-stand-in"

// The descriptors that it is given.
const (
	lifelineFD = iota // ends when the daemon does
	_
	_
	socketFD
	logFD
)

// Connection is what a stand-in holds.
type Connection struct {
	Socket  int    // the front end's
	Path    string // where the next daemon will listen
	LogFile int
	Log     wire.Log
}

// Process is a stand-in. It does nothing until the daemon dies or calls Leave.
type Process struct {
	process  *os.Process
	lifeline *os.File
}

// Start runs this program again as a stand-in. The caller keeps its descriptors.
func Start(c Connection) (*Process, error) {
	null, err := os.OpenFile(os.DevNull, os.O_WRONLY, 0)
	if err != nil {
		return nil, err
	}
	defer null.Close()
	theirs, ours, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer theirs.Close()

	// os/exec would make the socket blocking, for the daemon too.
	pid, err := syscall.ForkExec("/proc/self/exe",
		[]string{name, c.Path, strconv.FormatUint(c.Log.Offset, 10), strconv.FormatUint(c.Log.Size, 10)},
		&syscall.ProcAttr{
			Files: []uintptr{lifelineFD: theirs.Fd(), null.Fd(), null.Fd(), socketFD: uintptr(c.Socket), logFD: uintptr(c.LogFile)},
			Sys:   &syscall.SysProcAttr{Setpgid: true},
		})
	if err != nil {
		_ = ours.Close()
		return nil, fmt.Errorf("start %s: %w", name, err)
	}
	process, _ := os.FindProcess(pid) // which cannot fail on Linux
	return &Process{process, ours}, nil
}

// Dismiss ends a stand-in that is not needed. p may be nil.
func (p *Process) Dismiss() {
	if p != nil {
		_ = p.process.Kill()
		_, _ = p.process.Wait()
		_ = p.lifeline.Close()
	}
}

// Leave has the stand-in take over, from a daemon that has stopped using the connection. p may be nil.
func (p *Process) Leave() {
	if p != nil {
		_ = p.lifeline.Close()
		go func() { _, _ = p.process.Wait() }()
	}
}
