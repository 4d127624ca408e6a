//go:build qcow2

package install

import (
	"fmt"
	"strings"
	"testing"
)

func init() { probeTools = []string{"qemu-img", "qemu-nbd"} }

// TestQcow2UnderSystemd has the service run QEMU's tools in its sandbox, on another user's image.
// No write is flushed, so each is lost unless qemu-nbd ends in good order or is sent it again.
func TestQcow2UnderSystemd(t *testing.T) {
	g := bootSystemd(t, buildPackage(t))
	// Under emulation a command may outlast flubberctl's timeout, and then goes on without it.
	await := func(command, outcome string) {
		t.Helper()
		g.Run(fmt.Sprintf(`%s 2>/tmp/error || grep 'still waiting' /tmp/error || { cat /tmp/error; false; }
			until %s; do sleep 0.2; done`, command, outcome))
	}
	g.Run("/usr/bin/dpkg --install /flubber.deb" + prepareDisks + `
		cd /home/vm
		head -c 256k /dev/urandom >base.img; cp base.img /tmp/want
		qemu-img create -q -f qcow2 -b base.img -F raw top.qcow2
		chown 65534 top.qcow2; chmod 600 top.qcow2`)
	await("flubberctl volume add top /home/vm/top.qcow2 --format qcow2", "grep -q top.qcow2 /var/lib/flubber/state.json && flubberctl attach top --for xen")
	g.Run("flubberctl xen connect top top >/tmp/top")
	for cluster, end := range []string{
		"systemctl restart flubberd",
		"kill -9 $(systemctl show --value -p MainPID flubberd)",
		"kill -9 $(cat /run/flubber/qcow2/top.pid)",
	} {
		g.Run(fmt.Sprintf(`head -c 64k /dev/urandom >/tmp/data
			dd if=/tmp/data of=/tmp/want bs=64k seek=%d conv=notrunc status=none
			dd if=/tmp/data of=$(cat /tmp/top) bs=64k seek=%[1]d oflag=direct status=none
			%s
			dd if=$(cat /tmp/top) bs=256k iflag=direct status=none | cmp - /tmp/want`, cluster, end))
	}
	await("flubberctl volume resize top 1MiB", "flubberctl volume list | grep 1MiB")
	g.Run(`flubberctl xen disconnect top
		systemctl stop flubberd
		qemu-img check /home/vm/top.qcow2
		qemu-img compare -f qcow2 -F raw /home/vm/top.qcow2 /tmp/want`)
	// qemu-nbd is to be lost twice: to its own kill and to the resize, and never while the daemon stops.
	log := g.Run("journalctl -u flubberd -o cat")
	if strings.Count(log, "lost the NBD server") > 2 || strings.Contains(log, "status=1/") {
		t.Errorf("the service did not stop in good order:\n%s", log)
	}
}
