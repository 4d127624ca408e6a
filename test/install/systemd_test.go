package install

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"flubber/test/internal/guest"
	"flubber/test/internal/rig"
)

// The guest has two disks. One is a volume itself; the other holds a file system,
// with an image that belongs to another user and one that another server exports.
const (
	prepareDisks = `
mke2fs /dev/vdb >/dev/null 2>&1
mkdir -p /home/vm
mount -t ext4 /dev/vdb /home/vm
truncate -s 8M /home/vm/file.img /home/vm/far.img
chown 65534 /home/vm/file.img
chmod 600 /home/vm/file.img
printf 'run_dir = "/tmp/far"\nstate_dir = "/tmp/far-state"\n[volume.far]\npath = "/home/vm/far.img"\n' >/tmp/far.toml
flubberd --config /tmp/far.toml >/dev/null 2>&1 &
until [ -S /tmp/far/nbd/far.sock ]; do sleep 0.1; done`

	serviceConfig = `
metrics = "127.0.0.1:9465"
[volume.device]
path = "/dev/vda"
[volume.file]
path = "/home/vm/file.img"
socket_group = "nogroup"
[volume.remote]
path = "nbd+unix:///?socket=/tmp/far/nbd/far.sock"`

	// Each volume is used through the kernel's NBD client, as under Xen.
	roundTrip = `
head -c 65536 /dev/urandom >/tmp/data
for device in $(cat /tmp/devices); do
	dd if=/tmp/data of=$device bs=64k oflag=direct conv=fsync status=none
	dd if=$device bs=64k count=1 iflag=direct status=none | cmp - /tmp/data
done`
)

// checkUnderSystemd takes the package through its life with the real dpkg and
// systemd, and has the daemon do, inside the unit's sandbox, each thing that needs a privilege.
func checkUnderSystemd(t *testing.T, deb string) {
	t.Helper()
	g := bootSystemd(t, deb)
	expect := func(script, want string) {
		t.Helper()
		if got, _ := g.Try(script); got != want {
			t.Errorf("%s\n got %q\nwant %q", script, got, want)
		}
	}
	expectMention := func(script, word string) {
		t.Helper()
		if got, _ := g.Try(script); !strings.Contains(got, word) {
			t.Errorf("%s does not mention %q:\n%s", script, word, got)
		}
	}
	const dpkg = "/usr/bin/dpkg "
	mainPID := func() string { return g.Run("systemctl show --value -p MainPID flubberd") }

	g.Run(dpkg + "--install /flubber.deb")
	expect("systemctl is-enabled flubberd", "enabled")
	g.Run("systemctl is-active flubberd")
	expect("systemd-analyze verify --man=no flubberd.service; echo $?", "0")

	g.Run(prepareDisks)
	g.Run(fmt.Sprintf("echo '%s' >/etc/flubber/flubber.toml; systemctl reload flubberd", serviceConfig))
	g.Run(`for volume in device file remote; do
		until flubberctl attach $volume --for xen 2>/dev/null; do sleep 0.1; done
		flubberctl xen connect $volume $volume >>/tmp/devices
	done` + roundTrip)
	expect("stat -c %G /run/flubber/vhost/file.sock", "nogroup")
	expectMention("wget -qO- http://127.0.0.1:9465/metrics", "flubber_volume_up")
	expectMention("ls -l /proc/"+mainPID()+"/fd", "io_uring")
	const noIOBit = "19" // PF_MEMALLOC_NOIO, the mark of an I/O flusher
	expect("echo $(($(cut -d' ' -f9 /proc/"+mainPID()+"/stat) >> "+noIOBit+" & 1))", "1")

	for _, restart := range []string{dpkg + "--install /flubber.deb", "systemctl kill --signal KILL flubberd"} {
		before := mainPID()
		g.Run(restart + roundTrip)
		if mainPID() == before {
			t.Errorf("the daemon was not restarted by %q", restart)
		}
	}
	expectMention("journalctl -u flubberd", "serving")
	expect("journalctl -u flubberd | grep -i -e 'not permitted' -e denied -e 'read-only file'", "")

	g.Run("for volume in device file remote; do flubberctl xen disconnect $volume; done")
	expect(probeVariable+"=/run/flubber/vhost/file.sock /usr/bin/probe", "")

	// A config that would keep the daemon down must leave the running one alone.
	before := mainPID()
	g.Run("echo 'no such key' >>/etc/flubber/flubber.toml; if systemctl reload flubberd; then false; fi; " + dpkg + "--install /flubber.deb")
	expect("systemctl show --value -p MainPID flubberd", before)

	g.Run(dpkg + "--purge flubber")
	expect("systemctl is-active flubberd; find /etc /usr -name '*flubber*'", "inactive")
}

// bootSystemd starts a guest that has systemd, dpkg and the package.
func bootSystemd(t *testing.T, deb string) *guest.Guest {
	t.Helper()
	root := guest.NewRoot(t)
	root.AddModules("virtio_pci", "virtio_blk", "crc32c_generic", "ext4", "nbd")
	rig.Run(t, "cp", deb, root.Dir+"/flubber.deb")
	addProbe(t, root)
	initramfs := root.PackSystemd(guest.Agent("/dev/ttyS1"))

	args := slices.Concat(guest.Machine(1), []string{"-kernel", guest.Kernel(t).ELF, "-initrd", initramfs, "-append", guest.CommandLine})
	for range 2 {
		args = append(args, "-drive", "if=virtio,format=raw,file="+rig.Image(t, rig.Dir(t)+"/disk", 32<<20))
	}
	g := guest.Launch(t, args...)
	g.AwaitBoot()
	return g
}
