// Package xen runs Flubber under the real Xen hypervisor, itself in an emulated
// machine, with guests whose disks come through block-flubber. The tests that
// take minutes need the build tag xen.
package xen

import (
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"flubber/test/internal/guest"
	"flubber/test/internal/rig"
)

var xenPackages = strings.Fields(`xen-hypervisor-4.17-amd64 xen-utils-4.17 xen-utils-common xenstore-utils
	libxencall1 libxendevicemodel1 libxenevtchn1 libxenforeignmemory1 libxengnttab1 libxenhypfs1 libxenmisc4.17
	libxenstore4 libxentoolcore1 libxentoollog1 libyajl2 libnl-3-200 libnl-route-3-200`)

const (
	xenTools  = "/usr/lib/xen-4.17/bin"
	kernelLog = "console=hvc0 loglevel=3 panic=-1 nowatchdog cryptomgr.notests mitigations=off"
)

// dom0Init leaves the nbd module unloaded, as it is when a host's daemon starts.
const dom0Init = `
export PATH=` + xenTools + `:$PATH
mkdir -p /dev/pts /run/xen /run/xenstored /var/lib/xen /var/lib/xenstored /var/lock /var/log/xen
ln -s /run /var/run
ln -s /proc/self/fd /dev/fd
ln -s /proc/self/fd/0 /dev/stdin
echo root:x:0:0::/:/bin/sh >/etc/passwd
rmmod nbd
mount -t devpts devpts /dev/pts
mount -t xenfs xenfs /proc/xen
xenstored
xen-init-dom0
xenconsoled
mount -t tmpfs tmpfs /mnt
`

// host is dom0.
type host struct {
	*guest.Guest
	t           *testing.T
	guestMemory int // MiB
}

// machine describes a host. Its zero value runs in real time, with small guests.
type machine struct {
	config   string
	kernel   string   // added to dom0's command line
	image    string   // dom0's /dev/sda, if any
	programs []string // for the guests
	// counted makes each instruction take a nanosecond on the machine's clocks,
	// so that its timings depend on neither the emulator's speed nor the host's load.
	counted bool
	qemu    bool // dom0 has QEMU, for qdisk and for HVM guests
	systemd bool
	files   map[string]string // for dom0: the host's path by dom0's
}

func bootHost(t *testing.T, m machine) *host {
	t.Helper()
	packages := guest.Unpack(t, "xen", xenPackages...)
	hypervisor := filepath.Join(rig.Dir(t), "xen")
	rig.WriteFile(t, hypervisor, rig.Run(t, "gzip", "-dc", packages+"/boot/xen-4.17-amd64.gz"))

	args := []string{
		"-cpu", "qemu64,+svm,+npt", "-m", "3G", "-no-reboot", "-kernel", hypervisor,
		"-append", "console=com1 dom0_mem=1280M,max:1280M loglvl=warning no_timer_check bootscrub=off spec-ctrl=no",
		"-initrd", guest.Kernel(t).ELF + " " + kernelLog + " " + m.kernel + "," + dom0Root(t, packages, m),
	}
	if m.image != "" {
		args = append(args, "-drive", "if=ide,format=raw,cache=unsafe,file="+m.image)
	}
	if m.counted {
		args = append(args, "-icount", "shift=0,sleep=off")
	}
	h := &host{t: t, Guest: guest.Launch(t, args...), guestMemory: 192}
	if slices.Contains(m.programs, "fio") {
		h.guestMemory = 448
	}
	h.AwaitBoot()
	if m.image != "" {
		h.await("[ -b /dev/sda ]")
	}
	return h
}

func dom0Root(t *testing.T, packages string, m machine) string {
	t.Helper()
	root := guest.NewRoot(t)
	root.AddTree(packages)
	rig.Run(t, "rm", "-r", root.Dir+"/boot", root.Dir+"/usr/share")
	if m.qemu {
		addQEMU(t, root)
	} else {
		rig.Run(t, "rm", "-r", root.Dir+"/usr/lib/xen-4.17/boot")
	}
	root.AddLibraries(xenTools+"/xl", xenTools+"/xenstored", xenTools+"/xenconsoled", xenTools+"/xen-init-dom0", "/usr/bin/xenstore-read")
	root.AddPrograms("bash", "flock", "stat", rig.Binary(t, "flubberd"), rig.Binary(t, "flubberctl"))
	root.AddModules("xen-privcmd", "xen-evtchn", "xen-gntdev", "xen-gntalloc", "xenfs", "xen-blkback", "nbd", "loop", "ata_piix", "sd_mod")
	rig.WriteFile(t, root.Dir+"/etc/flubber/flubber.toml", m.config)

	const libgcc = "/lib/x86_64-linux-gnu/libgcc_s.so.1" // which xl loads only when it cancels a thread
	files := map[string]string{
		"/etc/xen/scripts/block-flubber": rig.Checkout(t) + "/etc/xen/block-flubber",
		"/domU/kernel":                   guest.Kernel(t).ELF,
		"/domU/initramfs":                domURoot(t, m.programs...),
		"/bin/bash":                      root.Dir + "/usr/bin/bash",
		libgcc:                           libgcc,
	}
	maps.Copy(files, m.files)
	for to, from := range files {
		rig.Run(t, "install", "-D", from, root.Dir+to)
	}
	script := dom0Init + guest.Agent("/dev/ttyS1")
	if m.systemd {
		return root.PackSystemd(script)
	}
	return root.Pack(script)
}

func addQEMU(t *testing.T, root *guest.Root) {
	t.Helper()
	root.AddTree(guest.Unpack(t, "xen-qemu", "qemu-system-xen", "seabios", "ipxe-qemu"))
	root.AddLibraries("/usr/libexec/xen-qemu-system-i386")
	rig.Run(t, "cp", "--recursive", "--dereference", "--parents", "/usr/share/qemu/keymaps", "/usr/share/qemu/kvmvapic.bin", root.Dir)
}

// step is one part of a test, since a boot takes longer than any of them.
type step struct {
	name string
	run  func()
}

func (h *host) runSteps(steps ...step) {
	for _, s := range steps {
		began := time.Now()
		s.run()
		h.t.Logf("%s: %v", s.name, time.Since(began).Round(100*time.Millisecond))
	}
}

func (h *host) expect(what, got, want string) {
	h.t.Helper()
	if got != want {
		h.t.Errorf("%s: got %q, want %q", what, got, want)
	}
}

func (h *host) number(text string) float64 {
	h.t.Helper()
	n, err := strconv.ParseFloat(text, 64)
	rig.Check(h.t, err)
	return n
}

// attachments returns the lines of status that say how the guests came in.
func (h *host) attachments() string {
	h.t.Helper()
	return h.Run("flubberctl status | grep '^attached by' || true")
}

// await runs a command until it succeeds.
func (h *host) await(command string) {
	h.t.Helper()
	h.Run(fmt.Sprintf("until %s; do sleep 0.5; done", command))
}

func (h *host) startDaemon() {
	h.t.Helper()
	h.Run("flubberd >/dev/console 2>&1 & echo $! >/run/flubberd.pid")
	h.await("flubberctl status >/dev/null 2>&1")
}

func (h *host) signalDaemon(signal string) {
	h.t.Helper()
	h.Run("kill -" + signal + " $(cat /run/flubberd.pid)")
}

func (h *host) endDaemon(signal string) {
	h.t.Helper()
	h.signalDaemon(signal)
	h.await("! [ -e /proc/$(cat /run/flubberd.pid)/exe ]")
}
