package libvirt

import (
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"flubber/test/internal/libvirt"
	"flubber/test/internal/rig"
)

const (
	// The guest's data is what the backing file has, with a part that QEMU wrote before and parts that the guest writes.
	makeImages = `
head -c 4M /dev/urandom >base.img
cp base.img base.copy
qemu-img create -q -f qcow2 -b base.img -F raw db.qcow2
qemu-io -c 'write -q -P 7 1M 64k' db.qcow2
qemu-img create -q -f qcow2 -b base.img -F raw sibling.qcow2
qemu-img convert -O raw db.qcow2 before.img`

	// The guest mirrors each write in a file, and reads it back.
	beginWork = `
dd if=/dev/vda of=/tmp/mirror bs=1M iflag=direct status=none
cat >/tmp/work <<'END'
n=0
until [ -e /tmp/stop ]; do
	n=$((n + 1)) at=$((n * 37 % 1024))
	head -c 4096 /dev/urandom >/tmp/block
	dd if=/tmp/block of=/tmp/mirror bs=4k seek=$at conv=notrunc status=none
	dd if=/tmp/block of=/dev/vda bs=4k seek=$at oflag=direct status=none
	dd if=/dev/vda bs=4k skip=$at count=1 iflag=direct status=none | cmp - /tmp/block
done
END
(sh -e /tmp/work && echo done || echo failed) >/tmp/outcome 2>&1 &`
	endWork = "touch /tmp/stop; until [ -s /tmp/outcome ]; do sleep 0.1; done; cat /tmp/outcome"

	checksum = "dd if=/dev/vda bs=1M iflag=direct status=none | md5sum"
)

// testREADMEPath takes a guest to an SLO and back by the README's commands.
func testREADMEPath(h *host) {
	readme := rig.ReadFile(h.t, filepath.Join(rig.Checkout(h.t), "README.md"))
	printed := func(command string) string {
		if !regexp.MustCompile(`(?m)^` + command + ` *(#|$)`).MatchString(readme) {
			h.t.Errorf("the README lacks %q", command)
		}
		return command
	}
	h.run(makeImages)
	g := h.Define("db", libvirt.Options{Devices: h.disk("vda", "db.qcow2", "", "<serial>DB-1</serial>") +
		h.disk("vdb", "big.img", "", "<blockio logical_block_size='4096' physical_block_size='4096'/>") +
		"<controller type='pci' model='pcie-root'/>" + strings.Repeat("<controller type='pci' model='pcie-root-port'/>", 3)})
	before := h.state("db")
	inGuest := func(script, want string) {
		h.t.Helper()
		if got := g.Run(script); got != strings.TrimSpace(want) {
			h.t.Errorf("%s\n got %q\nwant %q", script, got, want)
		}
	}

	h.run("echo y | "+printed("flubberctl adopt db"), "snapshot-create-as", "slo suggest db")
	g.Start()
	inGuest("cat /sys/block/vda/serial", "DB-1")
	inGuest("blockdev --getss /dev/vdb", "4096")
	inGuest(checksum, h.run("md5sum <before.img"))

	// Other guests go on using the backing file.
	h.define("sibling", "", h.disk("vda", "sibling.qcow2", "", ""))
	h.run("virsh start --paused sibling; virsh destroy sibling")

	g.Run(beginWork)
	h.awaitWrites("db")
	advice := h.run(printed("flubberctl slo suggest db"))
	h.run(regexp.MustCompile(`flubberctl slo set db .*`).FindString(advice))
	slo := h.VM("db").Target
	if slo.IOPS+slo.BytesPerSecond == 0 || slo.LatencySeconds == 0 {
		h.t.Errorf("got the SLO %+v from:\n%s", slo, advice)
	}

	for _, end := range []func(){h.Stop, h.Kill} {
		end()
		h.Start()
		h.awaitWrites("db")
	}
	if vm := h.VM("db"); vm.Target != slo || vm.Failure != "" {
		h.t.Errorf("after the restarts: %+v", vm)
	}
	inGuest(endWork, "done")
	want := g.Run("md5sum </tmp/mirror")
	inGuest(checksum, want)

	h.checkHotPlug(g)
	g.PowerOff()
	rig.Eventually(h.t, "QEMU to leave", func() bool { return !h.VM("db").Attached })
	h.run("flubberctl volume remove plugged")

	h.run("echo y | " + printed("flubberctl adopt db --undo"))
	h.expectState("db", before)
	h.run("qemu-img check db.qcow2; cmp base.img base.copy")
	h.Stop()
	g.Start()
	inGuest(checksum, want)
	g.PowerOff()
}

func (h *host) awaitWrites(vm string) {
	h.t.Helper()
	goal := h.VM(vm).Total.Requests.Write + 5
	rig.Eventually(h.t, "the guest to write", func() bool { return h.VM(vm).Total.Requests.Write >= goal })
}

// checkHotPlug shows what attach warns of: the disk works until a restart, and then status names its guest.
func (h *host) checkHotPlug(g *libvirt.Domain) {
	h.run("truncate -s 1M plugged.img; flubberctl volume add plugged plugged.img --vm db --socket-group " + libvirt.Group)
	h.run("flubberctl attach plugged --for libvirt-disk --domain db >plugged.xml", "libvirt 9.0 leaves <reconnect> out")
	h.run("virsh attach-device db plugged.xml --live")
	g.Run("until [ -b /dev/vdc ]; do sleep 0.1; done; dd if=/dev/vdc of=/dev/null count=1")
	h.Restart()
	rig.Eventually(h.t, "status to name the guest for that disk alone", func() bool {
		lost := slices.DeleteFunc(h.Status().Warnings, func(w string) bool { return !strings.Contains(w, "has not reconnected") })
		return len(lost) == 1 && strings.HasPrefix(lost[0], `volume plugged: guest "db"`)
	})
}
