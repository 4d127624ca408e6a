// Package libvirt runs a private libvirtd, and Linux guests under it. It needs root.
//
// The daemon has namespaces of its own, so it sees neither the machine's libvirt
// nor its network, and all its processes end with the test. Its QEMU runs as
// another user: see Group and Share.
package libvirt

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"flubber/test/internal/rig"
)

// Group is the one that Debian's libvirt runs QEMU in, and so a volume's socket_group.
const Group = "libvirt-qemu"

// The shell stays as the namespace's first process, to reap each QEMU that exits.
// Guests are emulated. With a /dev/kvm that only root may use, libvirt would probe QEMU anew for each command.
const script = `
mount --bind "$1/run" /run
mount --bind "$1/log" /var/log/libvirt
for dir in /etc/libvirt /var/lib/libvirt /var/cache/libvirt; do mount -t tmpfs -o mode=755 private $dir; done
if [ -e /dev/kvm ]; then install -m 600 /dev/null /run/no-kvm; mount --bind /run/no-kvm /dev/kvm; fi
printf 'cgroup_controllers = [ ]\nnamespaces = [ ]\nstdio_handler = "file"\n' >/etc/libvirt/qemu.conf
echo 'keepalive_interval = -1' >/etc/libvirt/libvirtd.conf
libvirtd & wait $!`

// Host is a running libvirtd.
type Host struct {
	URI string // for virsh --connect, or $LIBVIRT_DEFAULT_URI

	t   rig.T
	dir string
}

// Start starts a libvirtd with no domains, and waits until it answers.
func Start(t rig.T) *Host {
	t.Helper()
	h := &Host{t: t, dir: rig.Dir(t)}
	h.URI = "qemu+unix:///system?socket=" + h.path("run/libvirt/libvirt-sock")
	for _, dir := range []string{"run", "log"} {
		rig.Check(t, os.Mkdir(h.path(dir), 0o755))
		Share(t, h.path(dir))
	}
	cmd := exec.Command(rig.Tool(t, "unshare"), "--mount", "--net", "--pid", "--fork", "--kill-child", "--mount-proc", "sh", "-ec", script, "sh", h.dir)
	cmd.Env = []string{"PATH=" + filepath.Dir(rig.Tool(t, "libvirtd")) + ":/usr/sbin:/usr/bin:/sbin:/bin"}
	daemon := rig.StartCommand(t, cmd)
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("libvirtd:\n%s", rig.Tail(daemon.Output(), 20))
		}
	})
	rig.Eventually(t, "libvirtd to answer", func() bool {
		if daemon.Exited() {
			t.Fatalf("libvirtd, which needs root, exited on starting")
		}
		_, err := os.Stat(h.path("run/libvirt/libvirt-sock"))
		return err == nil && h.TryVirsh("version").Status == 0
	})
	return h
}

// For returns the same libvirtd for a subtest.
func (h *Host) For(t rig.T) *Host { return &Host{URI: h.URI, t: t, dir: h.dir} }

func (h *Host) path(name string) string { return filepath.Join(h.dir, name) }

// Share lets QEMU's user into a directory, such as a daemon's, and the temporary one that holds it.
func Share(t rig.T, dir string) {
	t.Helper()
	for ; strings.HasPrefix(dir, "/var/tmp/"); dir = filepath.Dir(dir) {
		rig.Check(t, os.Chmod(dir, 0o755))
	}
}

// Virsh runs a command that must succeed, and returns its output, trimmed.
func (h *Host) Virsh(args ...string) string {
	h.t.Helper()
	return strings.TrimSpace(rig.Run(h.t, "virsh", h.connect(args)...))
}

// TryVirsh runs a command that may fail.
func (h *Host) TryVirsh(args ...string) rig.Result {
	h.t.Helper()
	return rig.Exec(h.t, "virsh", h.connect(args)...)
}

func (h *Host) connect(args []string) []string {
	return append([]string{"--quiet", "--connect", h.URI}, args...)
}

// File writes text, such as a device's XML, to a new file and returns its path.
func (h *Host) File(text string) string {
	h.t.Helper()
	path := filepath.Join(rig.Dir(h.t), "file.xml")
	rig.WriteFile(h.t, path, text)
	return path
}
