package backup_test

import (
	"fmt"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"flubber/blk"
	"flubber/test/internal/guest"
	"flubber/test/internal/rig"
)

const guestDisk = 64 * blk.MiB

// The guest makes each number durable on a and only then on b, while other files come and go.
const startWriting = `
	mkdir /a /b
	mount -t ext4 /dev/vda /a
	mount -t ext4 /dev/vdb /b
	dd if=/dev/urandom of=/tmp/noise bs=64k count=1 status=none
	(
		n=0
		while [ ! -e /tmp/stop ]; do
			n=$((n + 1))
			for volume in a b; do
				cp /tmp/noise /$volume/file$((n % 7))
				echo $n | dd of=/$volume/count conv=notrunc,fsync status=none
			done
			echo $n >>/tmp/done
		done
		touch /tmp/stopped
	) >/tmp/log 2>&1 &`

// awaitWrites prints the last number that is on both volumes.
const awaitWrites = `
	touch /tmp/done
	from=$(wc -l </tmp/done)
	until [ $(wc -l </tmp/done) -gt $((from + 2)) ]; do sleep 0.05; done
	tail -n 1 /tmp/done`

func TestARunningGuestComesBackAtEachPoint(t *testing.T) {
	t.Parallel()
	h := newHost(t)
	h.Configure(h.raw("a", guestDisk) + h.raw("b", guestDisk) + `disk = "other"`)
	rig.Image(t, h.Path("files/data"), 0)
	rig.Run(t, "dd", "if=/dev/urandom", "of="+h.Path("files/data"), "bs=1M", "count=16")
	for _, volume := range volumeNames {
		rig.Run(t, "mkfs.ext4", "-q", "-b", "4096", "-E", "lazy_itable_init=0", "-d", h.Path("files"), h.Path(volume+".img"))
	}
	h.Start()
	g := guest.Boot(t, guest.Options{Modules: []string{"ext4"}, Args: append(guest.VhostDisk("a", h.Vhost("a")), guest.VhostDisk("b", h.Vhost("b"))...)})
	g.Run(startWriting)

	var durable []int
	for number := range 3 {
		n, err := strconv.Atoi(g.Run(awaitWrites))
		rig.Check(t, err)
		durable = append(durable, n)
		for _, image := range h.backUp().Images {
			if (image.Parent == "") != (number == 0) {
				t.Fatalf("backup %d is %+v", number+1, image)
			}
		}
	}
	h.refused("a guest is attached", "restore", "db", h.dir)

	// A hundredth of the volume changes, in blocks of which no two share a cluster.
	g.Run("touch /tmp/stop; until [ -e /tmp/stopped ]; do sleep 0.05; done; sync")
	h.backUp()
	g.Run(fmt.Sprintf(`awk 'BEGIN { for (i = 0; i < %d; i++) print i * 24 }' | while read block; do
		printf "%%s" $block | dd of=/a/data bs=4k seek=$block conv=notrunc status=none
	done; sync`, guestDisk/100/(4*blk.KiB)))
	image := h.backUp().Images[0]
	t.Logf("after 1%% had changed, an increment read %.2f%% and stored %.2f%%", 100*float64(image.Copied)/float64(guestDisk), 100*float64(image.FileBytes)/float64(guestDisk))
	if image.Copied < guestDisk/101 || max(image.Copied, image.FileBytes) >= guestDisk*3/100 {
		t.Errorf("the increment is %+v", image)
	}
	g.PowerOff()
	h.awaitDetached()

	for i, least := range durable {
		h.Ctl("restore", "db", h.dir, "--point", strconv.Itoa(i+1))
		a, b := h.replayedCount("a"), h.replayedCount("b")
		t.Logf("point %d has the counts %d and %d", i+1, a, b)
		if a != b && a != b+1 || b < least || i+1 < len(durable) && b >= durable[i+1] {
			t.Errorf("point %d has the counts %d and %d, and before each point the guest had reached %v", i+1, a, b, durable)
		}
	}
}

// replayedCount checks a copy of a volume's file system, after replaying its journal.
func (h *host) replayedCount(volume string) int {
	image := filepath.Join(h.Dir, "check.img")
	rig.Run(h.t, "cp", h.Path(volume+".img"), image)
	rig.Run(h.t, "e2fsck", "-p", "-E", "journal_only", image)
	rig.Run(h.t, "e2fsck", "-f", "-n", image)
	n, err := strconv.Atoi(strings.TrimSpace(rig.Run(h.t, "debugfs", "-R", "cat /count", image)))
	rig.Check(h.t, err)
	return n
}
