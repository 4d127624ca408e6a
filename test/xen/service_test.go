//go:build xen

package xen

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"flubber/test/internal/guest"
	"flubber/test/internal/rig"
)

// Without the caps, the loads would take all of the one emulated CPU.
const serviceConfig = `
vm.db.max_iops = 30
vm.data.max_iops = 30
[volume.db]
path = "/mnt/db.img"
[volume.data]
path = "/mnt/data.img"
[volume.spare]
path = "/mnt/spare.img"
[volume.boot]
path = "/dev/sda"
`

// service is a host on which systemd runs the daemon, in the sandbox of its unit.
type service struct {
	*host
	db *domU
}

func bootService(t *testing.T, m machine) *service {
	m.config, m.systemd, m.programs = serviceConfig, true, []string{rig.Build(t, "test/qemu/churn")}
	m.image = bootableImage(t, m.programs)
	m.files["/etc/systemd/system/flubberd.service"] = rig.Checkout(t) + "/etc/systemd/flubberd.service"
	s := &service{host: bootHost(t, m)}
	s.Run("truncate -s 16M /mnt/db.img /mnt/data.img /mnt/spare.img; insmod /modules/nbd.ko")
	return s
}

// bootableImage returns a disk from which both a BIOS and GRUB start a guest.
func bootableImage(t *testing.T, programs []string) string {
	dir := rig.Dir(t)
	image, files := rig.Image(t, dir+"/disk", 64*mib), dir+"/files"
	rig.WriteFile(t, files+"/syslinux.cfg", "default linux initrd=initrd no_timer_check edd=off 8250.nr_uarts=0 i8042.nokbd i8042.noaux "+kernelLog+"\n")
	rig.WriteFile(t, files+"/boot/grub/grub.cfg", "sleep 3\nlinux /linux "+kernelLog+"\ninitrd /initrd\nboot\n")
	rig.Check(t, os.Symlink(guest.Kernel(t).Image, files+"/linux"))
	rig.Check(t, os.Symlink(domURoot(t, programs...), files+"/initrd"))
	top, err := filepath.Glob(files + "/*")
	rig.Check(t, err)
	rig.Run(t, "mkfs.vfat", image)
	rig.Run(t, "mcopy", append(append([]string{"-s", "-i", image}, top...), "::")...)
	rig.Run(t, "syslinux", "--install", image)
	return image
}

// installedFiles are those that an upgrade replaces.
const installedFiles = "/usr/bin/flubberd /usr/bin/flubberctl /etc/xen/scripts/block-flubber /etc/systemd/system/flubberd.service"

func TestServiceThroughAnUpgradeAndFaults(t *testing.T) {
	bin, texts := rig.BuildRelease(t), rig.Dir(t)
	for _, path := range []string{"etc/xen/block-flubber", "etc/systemd/flubberd.service"} {
		rig.WriteFile(t, texts+"/"+filepath.Base(path), rig.Run(t, "git", "-C", rig.Checkout(t), "show", rig.ReleaseCommit(t)+":"+path))
	}
	s := bootService(t, machine{files: map[string]string{
		"/old/flubberd": bin + "/flubberd", "/old/block-flubber": texts + "/block-flubber",
		"/old/flubberctl": bin + "/flubberctl", "/old/flubberd.service": texts + "/flubberd.service",
		"/usr/bin/scribble": rig.Build(t, "test/xen/scribble"),
	}})
	s.runSteps(
		step{"a disk that the release attached outlives an upgrade", s.upgrade},
		step{"a reboot moves it to the ring", s.reboot},
		step{"a guest is saved and restored", s.saveAndRestore},
		step{"a broken ring ends only its disk", s.breakRing},
		step{"a guest is destroyed while the daemon is away", s.destroyUnseen},
		step{"a guest has two queues, and then larger rings", s.largerRings},
		step{"its disk is found among more than one message can list", s.crowd},
		step{"the ring needs neither blkback nor xenstore's socket", s.doWithout},
	)
}

func (s *service) upgrade() {
	install := func(from string) {
		s.Run("for file in " + installedFiles + "; do rm $file; cp " + from + "/${file##*/} $file; done; systemctl daemon-reload")
	}
	s.Run("mkdir /new; cp " + installedFiles + " /new")
	install("/old")
	s.Run("systemctl start flubberd")
	s.db = s.create("db")
	old := s.db.churn("xvda", 4)
	awaitProgress(old)

	// Until it is restarted, the old daemon meets the new script.
	install("/new")
	s.db.attach("xvdb", "script=block-flubber,target=spare")
	s.Run("systemctl restart flubberd")
	awaitProgress(old)
	s.db.attach("xvdc", "script=block-flubber,target=data")
	s.expect("status", s.attachments(), "attached by nbd: db, spare\nattached by xen-ring: data")

	ring := s.db.churn("xvdc", 8)
	awaitProgress(ring)
	s.Run("systemctl kill --signal KILL flubberd")
	awaitProgress(ring, old)
	old.finish()
	ring.finish()
	s.expect("the sandbox's refusals", s.Run("journalctl -u flubberd | grep -i -e 'not permitted' -e denied || true"), "")
}

// reboot has xl destroy the guest and create it again, with the disks that it has by then.
func (s *service) reboot() {
	const digest = "dd if=/dev/xvda bs=1M iflag=direct status=none | sha256sum"
	before, id := s.db.run(digest), s.db.id()
	s.Run(send("reboot -f") + " >" + s.db.console)
	s.await(fmt.Sprintf(`id=$(xl domid db 2>/dev/null) && [ $id != %s ]`, id))
	s.db.awaitBoot()
	s.expect("the disk's digest", s.db.run(digest), before)
	s.expect("status", s.attachments(), "attached by xen-ring: data, db, spare")
	s.expect("NBD devices in use", s.Run("ls /sys/block/nbd*/pid 2>/dev/null || true"), "")
}

func (s *service) saveAndRestore() {
	l := s.db.churn("xvda", 8)
	awaitProgress(l)
	s.Run("xl save db /mnt/saved; xl restore /mnt/saved >/dev/console 2>&1; rm /mnt/saved")
	s.db.findConsole()
	awaitProgress(l)
	l.finish()
}

func (s *service) breakRing() {
	const xvdb = "51728"
	l := s.db.churn("xvda", 8)
	awaitProgress(l)
	// The guest's notification is kept from the daemon until the ring is broken.
	s.Run("systemctl kill --signal STOP flubberd")
	s.db.run("dd if=/dev/xvdb of=/dev/null bs=4k count=1 iflag=direct >/dev/null 2>&1 & until grep -q 1 /sys/block/xvdb/inflight; do sleep 0.1; done")
	id := s.db.id()
	s.Run(fmt.Sprintf("scribble -domain %[1]s -ref $(xenstore-read /local/domain/%[1]s/device/vbd/%[2]s/ring-ref); systemctl kill --signal CONT flubberd", id, xvdb))
	s.await(fmt.Sprintf("[ $(xenstore-read backend/vbd/%s/%s/state) = 6 ]", id, xvdb))
	if status := s.Run("flubberctl status"); !strings.Contains(status, xvdb+" was closed: the guest claims") {
		s.t.Errorf("status does not name the broken ring:\n%s", status)
	}
	awaitProgress(l)
	s.db.run("dmesg -c") // which may tell of xvdb's end
	l.finish()
}

func (s *service) destroyUnseen() {
	s.Run("systemctl stop flubberd; xl destroy db || true; systemctl start flubberd")
	s.expectNoTrace()
}

func (s *service) largerRings() {
	const shape = "cd /sys/block/xvda; echo $(ls mq; cat mq/0/nr_tags queue/max_segments)"
	s.db = s.create("db", "vcpus = 2")
	s.expect("the queues, their depth and a request's segments", s.db.run(shape), "0 1 32 32")
	// A running guest takes blkback's offer, which is one queue for each of dom0's CPUs.
	s.Run("echo 2 >/sys/module/xen_blkback/parameters/max_queues")
	s.db.detach("xvda")
	s.db.run("rmmod xen_blkfront; insmod /modules/xen-blkfront.ko max_ring_page_order=2 max_indirect_segments=256")
	s.db.attach("xvda", "script=block-flubber,target=db")
	s.expect("the same after reloading the driver", s.db.run(shape), "0 1 128 256")
	s.db.run(`head -c 4194304 /dev/urandom >/tmp/data
		taskset 1 dd if=/tmp/data of=/dev/xvda bs=1M oflag=direct
		taskset 2 dd if=/dev/xvda bs=1M count=4 iflag=direct | cmp - /tmp/data`)
}

func (s *service) crowd() {
	l := s.db.churn("xvda", 8)
	s.Run("xenstore-write $(seq 20000 20700 | sed 's|.*|backend/vbd/& 0|'); systemctl restart flubberd")
	awaitProgress(l)
	l.finish()
	s.Run("xenstore-rm $(seq 20000 20700 | sed 's|^|backend/vbd/|'); xl destroy db")
}

func (s *service) doWithout() {
	s.Run("rmmod xen_blkback; rm /run/xenstored/socket; systemctl restart flubberd")
	s.exercise(s.create("db"), "attached by xen-ring: db", "xvda")
}

// exercise verifies a guest's disks through a kill of the daemon, and then destroys the guest.
func (s *service) exercise(u *domU, attachments string, disks ...string) {
	s.t.Helper()
	s.expect("status", s.attachments(), attachments)
	var loads []*load
	for _, disk := range disks {
		u.awaitDisk(disk)
		loads = append(loads, u.churn(disk, 8))
	}
	awaitProgress(loads...)
	s.Run("systemctl kill --signal KILL flubberd")
	awaitProgress(loads...)
	for _, l := range loads {
		l.finish()
	}
	s.Run("xl destroy " + u.name)
	s.expectNoTrace()
}

func TestPVHAndHVMGuests(t *testing.T) {
	grub := guest.Unpack(t, "xen-grub", "grub-xen-host") + "/usr/lib/grub-xen/grub-i386-xen_pvh.bin"
	s := bootService(t, machine{qemu: true, files: map[string]string{"/domU/grub": grub}})
	s.Run("systemctl start flubberd")
	s.runSteps(
		step{"32-bit GRUB loads a 64-bit PVH guest from the ring", s.pvh},
		step{"an HVM guest boots by NBD, and has its other disks on the ring", s.hvm},
	)
}

const bootDisk = "'vdev=xvda,script=block-flubber,target=boot'"

func (s *service) pvh() {
	u := s.launch("boot", "type = 'pvh'", "memory = 256", "kernel = '/domU/grub'", "ramdisk = ''", "extra = ''")
	protocol := fmt.Sprintf("xenstore-read /local/domain/%s/device/vbd/51712/protocol", u.id())
	s.await(protocol + " >/dev/null 2>&1 && [ $(xenstore-read backend/vbd/" + u.id() + "/51712/state) = 4 ]")
	s.expect("GRUB's layout", s.Run(protocol), "x86_32-abi")
	u.awaitBoot()
	s.expect("Linux's layout", s.Run(protocol), "x86_64-abi")
	u.attach("xvdb", "script=block-flubber,target=data")
	s.exercise(u, "attached by xen-ring: boot, data", "xvdb")
}

func (s *service) hvm() {
	s.Run(`cat >/domU/hvm.cfg <<END
name = 'hvm'
type = 'hvm'
memory = 256
hdtype = 'ahci'
vga = 'none'
vnc = 0
disk = [` + bootDisk + `, 'vdev=xvdg,script=block-flubber,target=db']
END
xl create -q /domU/hvm.cfg >/dev/console 2>&1`)
	u := &domU{host: s.host, name: "hvm"}
	u.awaitBoot()
	s.Run("flubberctl slo set boot --max-iops 30")
	u.attach("xvdb", "script=block-flubber,target=data")
	s.exercise(u, "attached by nbd: boot\nattached by xen-ring: data, db", "xvda", "xvdb", "xvdg")
}
