package released

import (
	"strings"
	"testing"

	"flubber/test/internal/guest"
	"flubber/test/internal/rig"
)

// The release is killed with requests in flight on both kinds of disk, so this
// version has to read the in-flight area and the locks that the release left.
func TestUpgradeUnderARunningGuest(t *testing.T) {
	t.Parallel()
	if rig.Exec(t, "git", "-C", rig.Checkout(t), "cat-file", "-e", rig.ReleaseCommit(t)).Status != 0 {
		t.Skip("this copy of the tree lacks the release's commit: fetch the whole history")
	}
	d := rig.NewDaemon(t)
	d.BinDir = rig.BuildRelease(t)
	rig.Image(t, d.Path("a.img"), 64<<20)
	rig.Image(t, d.Path("b.img"), 64<<20)
	rig.Image(t, d.Path("nested.img"), 1<<20)
	d.Configure("[volume.a]\npath = 'a.img'\ndisk = 'sata'\n[disk.sata]\nmodel = 'hdd-ncq'\n[volume.nested]\npath = 'nested.img'")
	d.Start()
	d.Ctl("volume", "add", "b", d.Path("b.img"))
	d.Ctl("slo", "set", "b", "--max-iops", "300")
	// A guest may make its raw disk look like a qcow2 image.
	rig.Run(t, "qemu-img", "create", "-f", "qcow2", d.Path("nested.qcow2"), "1M")
	rig.Run(t, "nbdcopy", d.Path("nested.qcow2"), d.NBDURI("nested"))

	g := guest.Boot(t, guest.Options{
		Programs: []string{rig.Build(t, "test/qemu/churn")},
		Args: append(guest.VhostDisk("a", d.Vhost("a")),
			"-blockdev", "driver=nbd,node-name=b,reconnect-delay=600,server.type=unix,server.path="+d.NBD("b"),
			"-device", "virtio-blk-pci,drive=b,werror=report,rerror=report"),
	})
	g.Run(`for disk in vda vdb; do
		(set +e; churn -depth 32 /dev/$disk & echo $! >/tmp/$disk.pid; wait $!; echo $? >/tmp/$disk.status) >/tmp/$disk.log 2>&1 &
	done`)
	awaitLoad := func() {
		t.Helper()
		rig.Eventually(t, "both disks to be busy", func() bool {
			a, b := d.VM("a"), d.VM("b")
			return min(a.Total.Requests.Sum(), b.Total.Requests.Sum()) > 300 && min(a.Pending, b.Pending) > 0
		})
	}
	awaitLoad()
	d.BinDir = ""
	d.Restart()
	awaitLoad()

	t.Log(g.Run(`for disk in vda vdb; do
		kill $(cat /tmp/$disk.pid) || true
		until [ -s /tmp/$disk.status ]; do sleep 0.05; done
		cat /tmp/$disk.log; [ $(cat /tmp/$disk.status) = 0 ] || exit 1
	done`))
	if complaints := g.Run(`dmesg | grep -E 'I/O error|is not a head' || true`); complaints != "" {
		t.Errorf("the guest's kernel says:\n%s", complaints)
	}
	if status := d.Ctl("status"); !strings.Contains(status, "max_iops 300*") || strings.Contains(status, "not being served") {
		t.Errorf("after the upgrade, the status is:\n%s", status)
	}
}
