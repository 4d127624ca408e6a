package qemu

import (
	"flag"
	"math/rand/v2"
	"testing"
	"time"

	"flubber/test/internal/guest"
	"flubber/test/internal/rig"
)

var kills = flag.Int("kills", 20, "how often the crash tests kill the daemon")

func TestVhostUserGuestSurvivesKills(t *testing.T) {
	t.Parallel()
	d := serve(t, reorderingDisk, "guest.img")
	survive(t, d, guest.VhostDisk("disk", d.Vhost("guest")))
}

func TestNBDGuestSurvivesKills(t *testing.T) {
	t.Parallel()
	d := serve(t, reorderingDisk, "guest.img")
	survive(t, d, []string{
		"-blockdev", "driver=nbd,node-name=disk,reconnect-delay=600,server.type=unix,server.path=" + d.NBD("guest"),
		"-device", "virtio-blk-pci,drive=disk,werror=report,rerror=report",
	})
}

func survive(t *testing.T, d *rig.Daemon, disk []string) {
	t.Helper()
	g := guest.Boot(t, guest.Options{Programs: []string{churnProgram(t)}, Args: disk})
	stop := startChurn(t, g, "/dev/vda", 32)
	for range *kills {
		// The shorter pauses end while the daemon still redoes the last one's requests.
		awaitTotal(t, d, 1)
		time.Sleep(rand.N(300 * time.Millisecond))
		d.Restart()
	}
	awaitTotal(t, d, 200)
	if overtaken := stop(); overtaken == 0 {
		t.Error("all requests completed in order, so recovery had nothing hard to do")
	}
	expectQuietKernel(t, g)
}
