package rig

import (
	"context"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"

	"flubber/internal/daemon/control"
)

// Daemon is a flubberd with a directory of its own. It can be started many times.
type Daemon struct {
	Dir        string // holds the config, so relative paths in the config lie under it
	RunDir     string
	StateDir   string
	ConfigPath string
	Env        []string // added to the daemon's environment
	BinDir     string   // if set, holds the flubberd and flubberctl to run in place of the checkout's

	t    T
	runs []*Process
}

// NewDaemon makes a daemon's directory. If t fails, the daemon's log is shown.
func NewDaemon(t T) *Daemon {
	t.Helper()
	d := &Daemon{Dir: Dir(t), t: t}
	d.RunDir, d.StateDir, d.ConfigPath = d.Path("run"), d.Path("state"), d.Path("flubber.toml")
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("flubberd's log:\n%s", Tail(d.Log(), 60))
		}
	})
	return d
}

// StartDaemon starts a daemon on a config whose files exist already.
func StartDaemon(t T, config string) *Daemon {
	t.Helper()
	d := NewDaemon(t)
	d.Configure(config)
	d.Start()
	return d
}

// Path returns the path of a file in the daemon's directory.
func (d *Daemon) Path(name string) string { return filepath.Join(d.Dir, name) }

// Binary returns the path of flubberd or flubberctl.
func (d *Daemon) Binary(name string) string {
	d.t.Helper()
	if d.BinDir != "" {
		return filepath.Join(d.BinDir, name)
	}
	return Binary(d.t, name)
}

// Configure writes the config file: run_dir and state_dir, then config.
func (d *Daemon) Configure(config string) {
	d.t.Helper()
	WriteFile(d.t, d.ConfigPath, fmt.Sprintf("run_dir = %q\nstate_dir = %q\n%s\n", d.RunDir, d.StateDir, config))
}

// Start starts the daemon and waits until it serves.
func (d *Daemon) Start() {
	d.t.Helper()
	cmd := exec.Command(d.Binary("flubberd"), "--config", d.ConfigPath)
	cmd.Dir, cmd.Env = d.Dir, append(os.Environ(), d.Env...)
	p := StartCommand(d.t, cmd)
	d.runs = append(d.runs, p)
	Eventually(d.t, "flubberd to serve", func() bool { return p.Exited() || d.answers() })
	if p.Exited() {
		d.t.Fatalf("flubberd exited with status %d on starting:\n%s", p.Wait(), p.Output())
	}
}

// answers reports whether the control API gives a response, of whatever status.
func (d *Daemon) answers() bool {
	client := http.Client{Timeout: Timeout, Transport: &http.Transport{
		DisableKeepAlives: true,
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "unix", d.Control())
		},
	}}
	response, err := client.Get("http://flubberd/v1/")
	return err == nil && response.Body.Close() == nil
}

func (d *Daemon) process() *Process { return d.runs[len(d.runs)-1] }

// Pid returns the process ID of the latest run.
func (d *Daemon) Pid() int { return d.process().Pid() }

// Kill ends the daemon with SIGKILL. It fails if the daemon had died already.
func (d *Daemon) Kill() {
	d.t.Helper()
	d.process().Signal(syscall.SIGKILL)
	d.process().Wait()
}

// Stop ends the daemon with SIGTERM, and fails unless it exits with status 0.
func (d *Daemon) Stop() {
	d.t.Helper()
	if status := d.process().Stop(); status != 0 {
		d.t.Fatalf("flubberd exited with status %d after SIGTERM", status)
	}
}

// Restart kills the daemon and starts it again.
func (d *Daemon) Restart() {
	d.t.Helper()
	d.Kill()
	d.Start()
}

// Reload sends SIGHUP. It does not wait for the effect.
func (d *Daemon) Reload() {
	d.t.Helper()
	d.process().Signal(syscall.SIGHUP)
}

// Log returns what all runs have printed.
func (d *Daemon) Log() string {
	var log strings.Builder
	for _, p := range d.runs {
		log.WriteString(p.Output())
	}
	return log.String()
}

// Ctl runs a flubberctl command that must succeed, and returns its standard output.
func (d *Daemon) Ctl(args ...string) string {
	d.t.Helper()
	return Run(d.t, d.Binary("flubberctl"), append([]string{"--run-dir", d.RunDir}, args...)...)
}

// TryCtl runs a flubberctl command that may fail.
func (d *Daemon) TryCtl(args ...string) Result {
	d.t.Helper()
	return Exec(d.t, d.Binary("flubberctl"), append([]string{"--run-dir", d.RunDir}, args...)...)
}

// Status returns what `flubberctl status` shows.
func (d *Daemon) Status() control.Status {
	d.t.Helper()
	var status control.Status
	Check(d.t, json.Unmarshal([]byte(d.Ctl("status", "--json")), &status))
	return status
}

// VM returns the status of a VM that must exist.
func (d *Daemon) VM(name string) control.VM {
	d.t.Helper()
	for _, vm := range d.Status().VMs {
		if vm.Name == name {
			return vm
		}
	}
	d.t.Fatalf("flubberd has no VM named %q", name)
	return control.VM{}
}

// Vhost returns the path of a volume's vhost-user socket.
func (d *Daemon) Vhost(volume string) string { return filepath.Join(d.RunDir, "vhost", volume+".sock") }

// NBD returns the path of a volume's NBD socket.
func (d *Daemon) NBD(volume string) string { return filepath.Join(d.RunDir, "nbd", volume+".sock") }

// Background returns the path of the background socket.
func (d *Daemon) Background() string { return filepath.Join(d.RunDir, "background.sock") }

// Control returns the path of the control socket.
func (d *Daemon) Control() string { return control.Socket(d.RunDir) }

// NBDURI returns the URI of a volume's NBD socket.
func (d *Daemon) NBDURI(volume string) string { return "nbd+unix:///?socket=" + d.NBD(volume) }

// BackgroundURI returns the URI of a volume on the background socket.
func (d *Daemon) BackgroundURI(volume string) string {
	return "nbd+unix:///" + volume + "?socket=" + d.Background()
}

// Tail returns the last n lines of text.
func Tail(text string, n int) string {
	lines := strings.Split(strings.TrimRight(text, "\n"), "\n")
	return strings.Join(lines[max(0, len(lines)-n):], "\n")
}
