package rig

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"syscall"
	"time"
)

// Tool returns the path of a program that the caller cannot do without.
func Tool(t T, name string) string {
	t.Helper()
	// The PATH of an ordinary user leaves out the administrator's tools.
	for _, candidate := range []string{name, "/usr/sbin/" + name, "/sbin/" + name} {
		if path, err := exec.LookPath(candidate); err == nil {
			return path
		}
	}
	t.Fatalf("%s is needed and is not installed; `make test` installs what the tests need", name)
	return ""
}

// Result is what a program left behind.
type Result struct {
	Stdout, Stderr string
	Status         int // -1 if a signal ended it
}

// Run runs a program that must succeed, and returns its standard output.
func Run(t T, name string, args ...string) string {
	t.Helper()
	return Start(t, name, args...).Succeed()
}

// Exec runs a program whose exit status is the caller's to judge.
func Exec(t T, name string, args ...string) Result {
	t.Helper()
	p := Start(t, name, args...)
	status := p.Wait()
	return Result{Stdout: p.stdout.String(), Stderr: p.stderr.String(), Status: status}
}

// Process is a program running in the background, in its own process group.
type Process struct {
	t              T
	cmd            *exec.Cmd
	stdout, stderr transcript
	exited         chan struct{}
}

// Start starts a program, and kills it when t ends.
func Start(t T, name string, args ...string) *Process {
	t.Helper()
	return StartCommand(t, exec.Command(Tool(t, name), args...))
}

// StartCommand is Start for a command with its own directory, input or environment.
func StartCommand(t T, cmd *exec.Cmd) *Process {
	t.Helper()
	p := &Process{t: t, cmd: cmd, exited: make(chan struct{})}
	cmd.Stdout, cmd.Stderr = &p.stdout, &p.stderr
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = &syscall.SysProcAttr{}
	}
	cmd.SysProcAttr.Setpgid, cmd.SysProcAttr.Pdeathsig = true, syscall.SIGKILL
	cmd.WaitDelay = 5 * time.Second // a child that it left behind may hold the pipes

	started := make(chan error)
	go func() {
		defer close(p.exited)
		// Pdeathsig follows the thread that forked, so that thread must outlive the child.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		err := cmd.Start()
		started <- err
		if err == nil {
			_ = cmd.Wait() // Process.Wait reports the status
		}
	}()
	Check(t, <-started)
	t.Cleanup(p.Kill)
	return p
}

// Pid returns the process ID.
func (p *Process) Pid() int { return p.cmd.Process.Pid }

// Output returns the standard output so far, followed by the standard error.
func (p *Process) Output() string { return p.stdout.String() + p.stderr.String() }

// Exited reports whether the process has ended.
func (p *Process) Exited() bool {
	select {
	case <-p.exited:
		return true
	default:
		return false
	}
}

// Signal sends a signal to a process that must still be running.
func (p *Process) Signal(signal os.Signal) {
	p.t.Helper()
	if err := p.cmd.Process.Signal(signal); err != nil {
		p.t.Fatalf("%s: %v\n%s", p, err, p.Output())
	}
}

// Kill ends the process and its children with SIGKILL, and waits for it.
func (p *Process) Kill() {
	p.t.Helper()
	if !p.Exited() {
		_ = syscall.Kill(-p.Pid(), syscall.SIGKILL) // it may be ending by itself
		p.Wait()
	}
}

// Stop sends SIGTERM and returns the exit status.
func (p *Process) Stop() int {
	p.t.Helper()
	p.Signal(syscall.SIGTERM)
	return p.Wait()
}

// Wait waits for the process to end and returns its exit status.
func (p *Process) Wait() int {
	p.t.Helper()
	select {
	case <-p.exited:
	case <-time.After(Timeout):
		p.t.Fatalf("%s still runs after %v\n%s", p, Timeout, p.Output())
	}
	return p.cmd.ProcessState.ExitCode()
}

// Succeed waits for exit status 0 and returns the standard output.
func (p *Process) Succeed() string {
	p.t.Helper()
	if p.Wait() != 0 {
		p.t.Fatalf("%s: %v\n%s", p, p.cmd.ProcessState, p.Output())
	}
	return p.stdout.String()
}

// String returns the command line.
func (p *Process) String() string {
	return strings.Join(append([]string{filepath.Base(p.cmd.Path)}, p.cmd.Args[1:]...), " ")
}

// transcript is a buffer that can be read while a process writes to it.
type transcript struct {
	mu     sync.Mutex
	buffer bytes.Buffer
}

func (tr *transcript) Write(b []byte) (int, error) {
	tr.mu.Lock()
	defer tr.mu.Unlock()
	return tr.buffer.Write(b)
}

func (tr *transcript) String() string {
	tr.mu.Lock()
	defer tr.mu.Unlock()
	return tr.buffer.String()
}
