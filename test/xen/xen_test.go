package xen

import (
	"crypto/sha256"
	"flag"
	"fmt"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"flubber/test/internal/rig"
)

var outage = flag.Duration("outage", 6*time.Second, "how long the killed daemon stays away")

const mib = 1 << 20

// db is a slice of dom0's disk, with room after it to grow into. web is in memory,
// where a trim shows, behind a modelled disk that answers slowly and out of order.
const config = `
[volume.db]
path = "/dev/sda"
size = "16MiB"

[volume.old]
path = "/dev/sda"
offset = "32MiB"
size = "16MiB"
sector_size = 4096

[volume.iso]
path = "/dev/sda"
offset = "64MiB"
size = "16MiB"
read_only = true

[volume.web]
path = "/mnt/web.img"
disk = "slow"

[disk.slow]
model = "hdd-ncq"
`

// scene is what the steps share.
type scene struct {
	*host
	image   string
	db, web *domU
}

func TestParavirtualGuests(t *testing.T) {
	s := &scene{image: rig.Image(t, filepath.Join(rig.Dir(t), "disk"), 96*mib)}
	s.host = bootHost(t, machine{config: config, image: s.image, programs: []string{rig.Build(t, "test/qemu/churn")}})
	s.runSteps(
		step{"guests boot with no NBD driver in dom0", s.boot},
		step{"file systems are filled and trimmed", s.fillAndTrim},
		step{"a cap shows inside a guest", s.capShows},
		step{"a guest sees a resize", s.resizeShows},
		step{"a read-only disk is read-only", s.readOnlyHolds},
		step{"refusals reach xl", s.refusalsReachXL},
		step{"both routes ride out restarts", s.rideOutRestarts},
		step{"nothing is left", s.nothingIsLeft},
	)
}

func (s *scene) boot() {
	s.Run("truncate -s 16M /mnt/web.img")
	s.startDaemon()
	s.db, s.web = s.create("db"), s.create("web")
	s.expect("the guest's sector size, sectors, read-only flag and cache",
		s.db.run("cd /sys/block/xvda; echo $(cat queue/logical_block_size size ro queue/write_cache)"), "512 32768 0 write back")
	s.expect("status", s.attachments(), "attached by xen-ring: db, web")
	if output, status := s.Try("flubberctl volume remove db"); status == 0 || !strings.Contains(output, "in use") {
		s.t.Errorf("removing a guest's volume gave status %d and: %s", status, output)
	}
}

func (s *scene) fillAndTrim() {
	const verify = "mount -t ext4 /dev/xvda /mnt; sha256sum -c /tmp/sums; umount /mnt"
	allocated := func() float64 { return s.number(s.Run("stat -c %b /mnt/web.img")) * 512 }
	for _, u := range []*domU{s.db, s.web} {
		u.run(`mke2fs -b 4096 -m 0 /dev/xvda; mount -t ext4 /dev/xvda /mnt
			head -c 2097152 /dev/urandom >/mnt/kept; sha256sum /mnt/kept >/tmp/sums
			dd if=/dev/zero of=/mnt/filler bs=1M 2>&1 | grep 'No space' || [ $? = 1 ]; umount /mnt`)
	}
	full := allocated()
	for _, u := range []*domU{s.db, s.web} {
		u.run("mount -t ext4 /dev/xvda /mnt; rm /mnt/filler; sync; fstrim /mnt; umount /mnt; " + verify)
	}
	if trimmed := allocated(); full < 14*mib || trimmed > 4*mib {
		s.t.Errorf("the image held %.0f bytes when full, and %.0f after a trim", full, trimmed)
	}
}

// capShows checks only that reads are slow enough, which a busy machine cannot upset.
func (s *scene) capShows() {
	const reads, limit = 30, 10
	seconds := func() float64 {
		clocks := strings.Fields(s.db.run(fmt.Sprintf(
			"cut -d' ' -f1 /proc/uptime; dd if=/dev/xvda of=/dev/null bs=4k count=%d iflag=direct status=none; cut -d' ' -f1 /proc/uptime", reads)))
		return s.number(clocks[1]) - s.number(clocks[0])
	}
	free := reads / seconds()
	s.Run(fmt.Sprintf("flubberctl slo set db --max-iops %d --burst 1", limit))
	capped := reads / seconds()
	s.Run("flubberctl slo clear db")
	s.t.Logf("the guest reads at %.0f IOPS, and at %.1f under a cap of %d", free, capped, limit)
	if capped > 1.1*limit {
		s.t.Errorf("the cap does not hold")
	}
}

func (s *scene) resizeShows() {
	s.Run("flubberctl volume resize db 24MiB")
	s.db.run(`until [ $(cat /sys/block/xvda/size) = 49152 ]; do sleep 0.1; done
		head -c 1048576 /dev/urandom >/tmp/data
		dd if=/tmp/data of=/dev/xvda bs=1M seek=23 oflag=direct conv=fsync`)
	stored := sha256.Sum256([]byte(rig.ReadFile(s.t, s.image)[23*mib:][:mib]))
	s.expect("the digest of what the guest wrote", s.db.run("sha256sum </tmp/data"), fmt.Sprintf("%x  -", stored))
}

func (s *scene) readOnlyHolds() {
	s.web.attach("xvdb", "access=ro,script=block-flubber,target=/var/run/flubber/nbd/db.sock")
	s.expect("what the reader sees", s.web.run("dd if=/dev/xvdb bs=1M skip=23 iflag=direct status=none | sha256sum"), s.db.run("sha256sum </tmp/data"))
	if _, wrote := s.web.try("dd if=/dev/zero of=/dev/xvdb bs=4k count=1 oflag=direct"); wrote {
		s.t.Error("a guest wrote to a read-only disk")
	}
	s.web.detach("xvdb")
}

// refusalsReachXL finds each reason in xl's output, where it can only have come from xenstore.
func (s *scene) refusalsReachXL() {
	// xl does not reuse the name of a disk that failed to attach.
	for _, c := range []struct{ disk, volume, reason string }{
		{"xvdc", "nbd:db", "already has a writer"}, {"xvdd", "iso", "access=ro"}, {"xvde", "nosuch", "nosuch"},
	} {
		output, status := s.Try(fmt.Sprintf("xl block-attach web vdev=%s,script=block-flubber,target=%s", c.disk, c.volume))
		if _, fromScript, _ := strings.Cut(output, "script: flubberctl:"); status == 0 || !strings.Contains(fromScript, c.reason) {
			s.t.Errorf("attaching %s should fail with %q; got status %d and:\n%s", c.volume, c.reason, status, output)
		}
	}
}

func (s *scene) rideOutRestarts() {
	s.Run("insmod /modules/nbd.ko")
	s.db.attach("xvdb", "script=block-flubber,target=nbd:old")
	s.expect("status", s.attachments(), "attached by nbd: old\nattached by xen-ring: db, web")
	s.expect("the sector size by NBD", s.db.run("cat /sys/block/xvdb/queue/logical_block_size"), "4096")
	// Without caps, the loads would take all of the one emulated CPU.
	s.Run("for vm in db old web; do flubberctl slo set $vm --max-iops 40; done")
	loads := []*load{s.db.churn("xvda", 4), s.db.churn("xvdb", 2), s.web.churn("xvda", 8)}
	awaitProgress(loads...)

	// Stopping it first makes sure that it dies with requests of every disk unanswered.
	s.signalDaemon("STOP")
	for _, l := range loads {
		l.awaitPending()
	}
	s.endDaemon("KILL")
	time.Sleep(*outage)
	s.startDaemon()
	awaitProgress(loads...)

	s.endDaemon("TERM")
	s.startDaemon()
	awaitProgress(loads...)
	for _, l := range loads {
		l.finish()
	}
}

func (s *scene) nothingIsLeft() {
	s.Run("xl destroy db")
	// The volume is free for another writer at once.
	s.web.attach("xvdf", "script=block-flubber,target=db")
	s.Run("xl destroy web")
	s.expectNoTrace()
}

// expectNoTrace follows the last guest's end. A guest of which a page is still mapped stays in xl's list.
func (h *host) expectNoTrace() {
	h.t.Helper()
	h.await("[ $(xl list | wc -l) = 2 ] && ! flubberctl status | grep -q '^attached by'")
	h.expect("what the guests left", h.Run(`daemon=/proc/$(pidof flubberd)
		xenstore-ls -f /local/domain/0 | grep backend/vbd/. || true
		ls -l $daemon/fd | cat - $daemon/maps | grep -e /dev/xen/gntdev -e /dev/xen/evtchn -e ledger || true
		ls /run/flubber/xen /sys/block/nbd*/pid 2>/dev/null | grep -v :$ || true
		dmesg | grep -e BUG -e WARNING: || true`), "")
}
