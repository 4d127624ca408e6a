// Package qcow2 tests volumes with format = "qcow2" against QEMU's own tools.
package qcow2

import (
	"bytes"
	"os"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"flubber/blk"
	"flubber/internal/serve/vhost/frontend"
	"flubber/test/internal/rig"
)

const (
	imageSize = 16 << 20
	config    = "[volume.a]\npath = 'a,b:c.qcow2'\nformat = 'qcow2'\n"
)

// host is a daemon that is not yet started, and an image on a raw backing file.
type host struct {
	*rig.Daemon
	t           *testing.T
	image, base string
	want        []byte // what the guest should read
}

func newHost(t *testing.T) *host {
	t.Helper()
	h := &host{Daemon: rig.NewDaemon(t), t: t, want: bytes.Repeat([]byte("base"), imageSize/4)}
	h.image, h.base = h.Path("a,b:c.qcow2"), h.Path("base.img")
	rig.WriteFile(t, h.base, string(h.want))
	rig.Run(t, "qemu-img", "create", "-f", "qcow2", "-b", "base.img", "-F", "raw", h.image)
	h.Configure(config)
	return h
}

func (h *host) attach() *frontend.Disk {
	h.t.Helper()
	disk, err := frontend.Dial(h.t.Context(), h.Vhost("a"), frontend.Options{Reconnect: true})
	rig.Check(h.t, err)
	h.t.Cleanup(disk.Close)
	return disk
}

// server returns the ID of the volume's qemu-nbd, or zero while there is none.
func (h *host) server() int {
	text, _ := os.ReadFile(h.Path("run/qcow2/a.pid"))
	pid, _ := strconv.Atoi(strings.TrimSpace(string(text)))
	return pid
}

func (h *host) killServer() (pid int) {
	h.t.Helper()
	rig.Eventually(h.t, "qemu-nbd to run", func() bool { pid = h.server(); return pid > 0 })
	rig.Check(h.t, syscall.Kill(pid, syscall.SIGKILL))
	return pid
}

func (h *host) awaitServerAfter(killed int) {
	h.t.Helper()
	rig.Eventually(h.t, "a new qemu-nbd", func() bool { pid := h.server(); return pid > 0 && pid != killed })
}

func (h *host) write(disk *frontend.Disk, offset int, data []byte) error {
	copy(h.want[offset:], data)
	_, err := disk.WriteAt(data, int64(offset))
	return err
}

// expectWhole checks the image as QEMU reads it. The check fails on leaked clusters too.
func (h *host) expectWhole() {
	h.t.Helper()
	rig.Run(h.t, "qemu-img", "check", h.image)
	rig.WriteFile(h.t, h.Path("want.img"), string(h.want))
	rig.Run(h.t, "qemu-img", "compare", "-f", "qcow2", "-F", "raw", h.image, h.Path("want.img"))
	if rig.ReadFile(h.t, h.base) != strings.Repeat("base", imageSize/4) {
		h.t.Error("the backing file has changed")
	}
}

func TestImageIsOnItsPhysicalDiskAndGrowsUnderAGuest(t *testing.T) {
	h := newHost(t)
	rig.Image(t, h.Path("raw.img"), 1<<20)
	h.Configure(config + "[volume.raw]\npath = 'raw.img'")
	h.Start()
	status := h.Status()
	if a := status.Volumes[0]; len(status.Disks) != 1 || a.SizeBytes != imageSize || a.Format != "qcow2" {
		t.Errorf("got the disks %+v and the volume %+v", status.Disks, a)
	}

	disk := h.attach()
	rig.Check(t, h.write(disk, 512, bytes.Repeat([]byte("odd!"), 128)))
	h.Ctl("volume", "resize", "a", "+16MiB")
	rig.Eventually(t, "the guest to see the new size", func() bool { return disk.Size() == 2*imageSize })
	h.want = append(h.want, make([]byte, imageSize)...)
	rig.Check(t, h.write(disk, 2*imageSize-4096, bytes.Repeat([]byte("tail"), 1024)))
	rig.Check(t, disk.WriteZeroes(blk.MiB, blk.MiB))
	clear(h.want[1<<20 : 2<<20])
	if rig.Exec(t, "qemu-io", "-c", "write 0 512", h.image).Status == 0 {
		t.Error("QEMU could write to the image while it was served")
	}
	h.Stop()
	h.expectWhole()
}

func TestModelledDiskTakesAnImage(t *testing.T) {
	h := newHost(t)
	h.Configure(config + "disk = 'sata'\n[disk.sata]\nmodel = 'hdd'")
	h.Start()
	rig.Check(t, h.write(h.attach(), 8<<20, bytes.Repeat([]byte("data"), 1024)))
	h.Stop()
	h.expectWhole()
}

func TestFormatIsNeverGuessed(t *testing.T) {
	h := newHost(t)
	h.Start()
	h.Ctl("volume", "remove", "a")
	create := func(name string, args ...string) string {
		rig.Run(t, "qemu-img", append(append([]string{"create", "-f", "qcow2"}, args...), h.Path(name), "1M")...)
		return h.Path(name)
	}
	// Older QEMUs left the backing file's format out. This makes its header extension one of no known type.
	unsaid := create("unsaid.qcow2", "-b", h.base, "-F", "raw")
	rig.WriteFile(t, unsaid, strings.Replace(rig.ReadFile(t, unsaid), "\xe2\x79\x2a\xca", "\x01\x02\x03\x04", 1))

	for want, args := range map[string][]string{
		`set format = "qcow2"`:       {h.image},
		"is not a qcow2 image":       {h.base, "--format", "qcow2"},
		"qemu-img create":            {h.Path("absent"), "--format", "qcow2"},
		"does not record the format": {unsaid, "--format", "qcow2"},
		"backing file of":            {create("orphan.qcow2", "-u", "-b", "absent", "-F", "raw"), "--format", "qcow2"},
		"a loop":                     {create("loop.qcow2", "-u", "-b", "loop.qcow2", "-F", "qcow2"), "--format", "qcow2"},
		"is served whole":            {h.image, "--format", "qcow2", "--size", "1MiB"},
		"remove format":              {"nbd+unix:///?socket=" + h.Path("s"), "--format", "qcow2"},
	} {
		if r := h.TryCtl(append([]string{"volume", "add", "b"}, args...)...); r.Status == 0 || !strings.Contains(r.Stderr, want) {
			t.Errorf("%q: want a refusal with %q, got %+v", args, want, r)
		}
	}
}

func TestImageAndBackingFileAreLocked(t *testing.T) {
	h := newHost(t)
	h.Start()
	if r := h.TryCtl("volume", "add", "base", h.base); !strings.Contains(r.Stderr, "in use") {
		t.Errorf("the backing file was served for writing: %+v", r)
	}
	h.Ctl("volume", "remove", "a")
	rig.Start(t, "qemu-nbd", "--format=qcow2", "--socket="+h.Path("other.sock"), "--pid-file="+h.Path("other.pid"), h.image)
	rig.Eventually(t, "the other server", func() bool { _, err := os.Stat(h.Path("other.pid")); return err == nil })
	if r := h.TryCtl("volume", "add", "a"); !strings.Contains(r.Stderr, "in use") {
		t.Errorf("an image that QEMU has was served: %+v", r)
	}
}
