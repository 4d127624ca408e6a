package main

import (
	"fmt"
	"strings"
	"time"

	"flubber/blk"
	"flubber/internal/daemon/control"
	"flubber/test/internal/guest"
	"flubber/test/internal/rig"
)

// step is what one command copies, well within the time that a guest's command may take.
const step = 256 * blk.MiB

const (
	config = `
		[vm.db]
		iops = %g
		latency = %q
		[volume.db]
		path = "db.img"
		disk = "shared"
		[volume.copy]
		path = "copy.img"
		disk = "shared"
		[volume.source]
		path = "source.img"
		vm = "copy"
		[disk.shared]
		model = %q
		model_rate = "%.0fMB/s"
		%s`

	startCommits = `
		(set +e; commit /mnt/log & echo $! >/tmp/pid; wait $!; touch /tmp/ended) >/tmp/figures 2>&1 &
		until [ -s /mnt/log ] || [ -e /tmp/ended ]; do sleep 0.05; done`
	stopCommits = `
		kill $(cat /tmp/pid) || true
		until [ -e /tmp/ended ]; do sleep 0.05; done
		cat /tmp/figures`
)

// measure starts from a daemon that knows nothing of the disk, and allows it no time to learn.
func measure(t rig.T, k disk, s scheduler) (r result) {
	d, size := rig.NewDaemon(t), blk.Bytes(*gibibytes)*blk.GiB
	rig.Image(t, d.Path("source.img"), int64(size))
	makeExt4(t, d.Path("copy.img"), size+size/8+blk.GiB)
	makeExt4(t, d.Path("db.img"), 4*blk.GiB)
	d.Configure(fmt.Sprintf(config, target.IOPS, target.Latency, k.model, k.rate/1e6, s.keys))
	d.Start()
	db := boot(t, guest.VhostDisk("db", d.Vhost("db")), rig.Build(t, "test/guests/commit"))
	copier := boot(t, append(guest.VhostDisk("copy", d.Vhost("copy")), guest.VhostDisk("source", d.Vhost("source"))...))

	db.Run(startCommits)
	began, before := time.Now(), d.VM("db").Total
	for at := range size / step {
		copier.Run(fmt.Sprintf("dd if=/dev/vdb of=/mnt/copy%d bs=1M iflag=direct skip=%d count=%d", at, at*step/blk.MiB, step/blk.MiB))
	}
	copier.Run("sync")
	elapsed, after := time.Since(began), d.VM("db").Total
	figures := db.Run(stopCommits)
	if _, err := fmt.Fscan(strings.NewReader(figures), &r.commits, &r.mean, &r.p99); err != nil {
		t.Fatalf("the committing guest said: %s", figures)
	}

	got := &r.requests.Got
	r.requests.VM, r.copied = target, blk.Bandwidth(float64(size)/elapsed.Seconds())
	got.Elapsed, got.Requests, got.Errors = elapsed, after.Requests.Sum()-before.Requests.Sum(), after.Errors
	got.Mean = (latencyOf(after) - latencyOf(before)) / time.Duration(max(1, got.Requests))

	for _, g := range []*guest.Guest{db, copier} {
		g.Run("umount /mnt")
		g.PowerOff()
	}
	d.Stop()
	rig.Run(t, "e2fsck", "-f", "-n", d.Path("db.img"))
	rig.Run(t, "e2fsck", "-f", "-n", d.Path("copy.img"))
	return r
}

func latencyOf(total control.Totals) time.Duration {
	return control.Duration(total.QueueWaitSeconds + total.DeviceTimeSeconds)
}

// makeExt4 leaves the guest's kernel nothing to initialise in the background.
func makeExt4(t rig.T, image string, size blk.Bytes) {
	rig.Run(t, "mkfs.ext4", "-q", "-E", "lazy_itable_init=0,lazy_journal_init=0", rig.Image(t, image, int64(size)))
}

func boot(t rig.T, disks []string, programs ...string) *guest.Guest {
	g := guest.Boot(t, guest.Options{Modules: []string{"ext4"}, Programs: programs, Args: disks})
	g.Run("mount -t ext4 /dev/vda /mnt")
	return g
}
