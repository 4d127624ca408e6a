// Package storage changes and breaks what lies under a running daemon.
package storage

import (
	"bytes"
	"flag"
	"fmt"
	"io"
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"flubber/blk"
	"flubber/internal/daemon/control"
	"flubber/internal/serve/vhost/frontend"
	"flubber/internal/storage/health"
	"flubber/test/internal/rig"
)

var binDir = flag.String("bin", "", "a `directory` with another flubberd and flubberctl to test")

func TestMain(m *testing.M) {
	_ = flag.Set("test.parallel", "16") // these tests wait for the daemon's monitor, and compute little
	m.Run()
}

const mib = int(blk.MiB)

// host is a daemon with the volume a.
type host struct {
	*rig.Daemon
	t       *testing.T
	metrics string
}

func newHost(t *testing.T) *host {
	t.Parallel()
	h := &host{Daemon: rig.NewDaemon(t), t: t}
	h.BinDir = *binDir
	return h
}

// serve starts the daemon. keys are further lines of the config.
func (h *host) serve(path, keys string) {
	h.metrics = rig.FreeAddress(h.t)
	h.Configure(h.config(path, keys))
	h.Start()
}

func (h *host) config(path, keys string) string {
	return fmt.Sprintf("metrics = %q\n[volume.a]\npath = %q\n%s", h.metrics, path, keys)
}

// image makes a file of one repeated byte.
func (h *host) image(name string, fill byte, size int) string {
	rig.Check(h.t, os.WriteFile(h.Path(name), filled(fill, size), 0o600))
	return h.Path(name)
}

func filled(fill byte, size int) []byte { return bytes.Repeat([]byte{fill}, size) }

func (h *host) move(from, to string) { rig.Check(h.t, os.Rename(h.Path(from), h.Path(to))) }

// smallFileSystem returns a directory with room for 8 MiB.
func (h *host) smallFileSystem() string {
	dir := h.Path("small")
	rig.Check(h.t, os.Mkdir(dir, 0o700))
	rig.Check(h.t, unix.Mount("tmpfs", dir, "tmpfs", 0, "size=8m"))
	h.t.Cleanup(func() { rig.Check(h.t, unix.Unmount(dir, unix.MNT_DETACH)) })
	return dir
}

func (h *host) attach() *frontend.Disk {
	h.t.Helper()
	guest, err := frontend.Dial(h.t.Context(), h.Vhost("a"), frontend.Options{Reconnect: true, Memory: 8 * blk.MiB})
	rig.Check(h.t, err)
	h.t.Cleanup(guest.Close)
	return guest
}

func (h *host) write(guest *frontend.Disk, fill byte, offset int) {
	h.t.Helper()
	_, err := guest.WriteAt(filled(fill, 4096), int64(offset))
	rig.Check(h.t, err)
	rig.Check(h.t, guest.Flush())
}

func (h *host) wantByte(guest *frontend.Disk, offset int, want byte) {
	h.t.Helper()
	got := make([]byte, blk.Sector)
	_, err := guest.ReadAt(got, int64(offset))
	if err != nil || got[0] != want {
		h.t.Fatalf("the guest read %#x at %d, want %#x (%v)", got[0], offset, want, err)
	}
}

// qemuIO runs commands that must succeed.
func (h *host) qemuIO(uri string, commands ...string) {
	h.t.Helper()
	args := []string{"-f", "raw", uri}
	if !slices.ContainsFunc(commands, func(c string) bool { return !strings.HasPrefix(c, "read") }) {
		args = append(args, "-r")
	}
	for _, command := range commands {
		args = append(args, "-c", command)
	}
	rig.Run(h.t, "qemu-io", args...)
}

func (h *host) volume() control.Volume { return h.Status().Volumes[0] }

func (h *host) scrape() string {
	response, err := http.Get("http://" + h.metrics + "/metrics")
	rig.Check(h.t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	rig.Check(h.t, err)
	return string(body)
}

func (h *host) wantText(what, text string, parts ...string) {
	h.t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			h.t.Errorf("%s lacks %q:\n%s", what, part, text)
		}
	}
}

const failing, warning = true, false

// shows waits for a problem, and checks every place where an operator may look for it.
func (h *host) shows(kind health.Kind, fails bool) (message string) {
	h.t.Helper()
	rig.Eventually(h.t, fmt.Sprintf("the problem %s", kind), func() bool {
		for _, p := range h.volume().Problems {
			if p.Kind == kind && p.Failing == fails {
				message = p.Message
			}
		}
		return message != "" && strings.Contains(h.Log(), fmt.Sprintf(`"problem":%q`, kind))
	})
	up, severity := 1, "warning"
	if fails {
		up, severity = 0, "failing"
		h.wantText("top", h.Ctl("top"), "1 volume FAILING")
	}
	h.wantText("status", h.Ctl("status"), "warning: volume a: "+message[:20])
	h.wantText("the metrics", h.scrape(), fmt.Sprintf(`flubber_volume_up{vm="a",volume="a"} %d`, up),
		fmt.Sprintf(`flubber_volume_problem{problem=%q,severity=%q,vm="a",volume="a"} 1`, kind, severity))
	return message
}

func (h *host) awaitHealthy() {
	h.t.Helper()
	rig.Eventually(h.t, "the volume to have no problem", func() bool {
		v := h.volume()
		return v.Error == "" && len(v.Problems) == 0
	})
}
