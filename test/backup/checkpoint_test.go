package backup_test

import (
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"

	"flubber/blk"
	"flubber/internal/daemon/control"
	"flubber/internal/nbd"
	"flubber/internal/storage/extent"
	"flubber/test/internal/rig"
)

func TestOtherClientsReadACheckpointAndItsChanges(t *testing.T) {
	t.Parallel()
	h := serve(t, "", 8*blk.MiB, "a")
	h.io("a", "write -P 1 0 2M")
	h.Ctl("checkpoint", "create", "db", "monday")
	h.io("a", "write -P 2 1M 8k", "discard 4M 64k")
	uri, then := strings.TrimSpace(h.Ctl("checkpoint", "create", "db", "tuesday")), h.Path("then")
	rig.Run(t, "cp", h.Path("a.img"), then)
	h.io("a", "write -P 3 512k 4M", "write -z -u 0 256k")

	rig.Run(t, "nbdinfo", "--is", "read-only", uri)
	rig.Run(t, "qemu-img", "compare", "-f", "raw", "-F", "raw", then, uri)
	rig.Run(t, "nbdcopy", uri, h.Path("copy"))
	rig.Run(t, "cmp", then, h.Path("copy"))
	if list := rig.Run(t, "nbdinfo", "--list", h.BackgroundURI("")); !strings.Contains(list, `"a@monday"`) || !strings.Contains(list, nbd.DirtyBitmap+"monday") {
		t.Errorf("the list of exports is:\n%s", list)
	}
	dirty := slices.DeleteFunc(strings.Split(rig.Run(t, "nbdinfo", "--map="+nbd.DirtyBitmap+"monday", uri), "\n"),
		func(line string) bool { return !strings.HasSuffix(line, "dirty") })
	if got := strings.Join(strings.Fields(strings.Join(dirty, " ")), " "); got != "1048576 8192 1 dirty 4194304 65536 1 dirty" {
		t.Errorf("nbdinfo finds the changes %q", got)
	}
	options := fmt.Sprintf("driver=nbd,server.type=unix,server.path=%s,export=a@tuesday,x-dirty-bitmap=%smonday", h.Background(), nbd.DirtyBitmap)
	if got := rig.Run(t, "qemu-img", "map", "--output=json", "--image-opts", options); strings.Count(got, `"data": false`) != 2 {
		t.Errorf("qemu-img finds the changes:\n%s", got)
	}

	h.refused("already", "checkpoint", "create", "db", "monday")
	h.refused("cannot be a name", "checkpoint", "create", "db", "a/b")
	h.refused("no VM is named", "checkpoint", "create", "web", "monday")
	h.refused("it has monday, tuesday", "checkpoint", "remove", "db", "friday")
	reader := mustConnect(t, uri)
	h.refused("in use", "volume", "remove", "a")
	h.Ctl("checkpoint", "remove", "db", "tuesday")
	if _, err := reader.readAll(); err == nil {
		t.Error("a checkpoint that was removed can be read")
	}
	h.Ctl("volume", "remove", "a")
	for _, dir := range []string{"state/scratch", "state/checkpoints", "run/checkpoints"} {
		if left, _ := filepath.Glob(h.Path(dir + "/*")); len(left) > 0 {
			t.Errorf("a volume that was removed has left %q", left)
		}
	}
}

// A guest counts on one volume and then on the other, whose disk is slower.
func TestACheckpointIsOneInstantAcrossDisks(t *testing.T) {
	t.Parallel()
	h := newHost(t)
	h.Configure(h.raw("a", blk.MiB) + h.raw("b", blk.MiB) + "disk = \"slow\"\n[disk.slow]\nmodel = \"ssd\"")
	h.Start()
	guests := []*client{mustConnect(t, h.NBDURI("a")), mustConnect(t, h.NBDURI("b"))}
	var count atomic.Uint64
	var stop atomic.Bool
	ended := make(chan error, 1)
	go func() {
		var err error
		for turn := 0; err == nil && !stop.Load(); turn++ {
			err = guests[turn%2].write(0, binary.LittleEndian.AppendUint64(nil, count.Add(1)))
		}
		ended <- err
	}()
	for range 15 {
		before := count.Load()
		rig.Eventually(t, "the guest to write", func() bool { return count.Load() > before+2 })
		_, err := h.api.CreateCheckpoint(t.Context(), "db", control.NewCheckpoint{Name: "now"})
		rig.Check(t, err)
		var counts [2]uint64
		for i, volume := range volumeNames {
			data := make([]byte, 8)
			_, err := mustConnect(t, h.BackgroundURI(volume+"@now")).do(nbd.CmdRead, extent.Range{End: 8}, data)
			rig.Check(t, err)
			counts[i] = binary.LittleEndian.Uint64(data)
		}
		if last := max(counts[0], counts[1]); last != min(counts[0], counts[1])+1 || last <= before {
			t.Fatalf("a checkpoint made after write %d holds writes %v", before, counts)
		}
		_, err = h.api.RemoveCheckpoint(t.Context(), "db", "now")
		rig.Check(t, err)
	}
	stop.Store(true)
	rig.Check(t, <-ended)
}

func TestAFullScratchFileSystemFailsTheCheckpointAndNotTheGuest(t *testing.T) {
	t.Parallel()
	scratch := rig.Dir(t)
	rig.Check(t, unix.Mount("scratch", scratch, "tmpfs", 0, "size=1500k"))
	t.Cleanup(func() { rig.Check(t, unix.Unmount(scratch, unix.MNT_DETACH)) })
	h := serve(t, fmt.Sprintf("scratch_dir = %q", scratch), 8*blk.MiB, "a")
	h.io("a", "write -P 1 0 8M")
	h.Ctl("checkpoint", "create", "db", "monday")
	reader := mustConnect(t, h.BackgroundURI("a@monday"))
	h.io("a", "write -P 2 0 8M", "read -P 2 0 8M")

	if _, err := reader.readAll(); err == nil {
		t.Error("the checkpoint can be read")
	}
	const why = "no scratch space left"
	for where, text := range map[string]func() string{
		"list": func() string { return h.Ctl("checkpoint", "list") }, "status": func() string { return h.TryCtl("status").Stdout }, "log": h.Log,
	} {
		rig.Eventually(t, "the failure to show in the "+where, func() bool { return strings.Contains(text(), why) })
	}
	rig.Eventually(t, "the scratch space to be freed", func() bool { left, _ := os.ReadDir(scratch); return len(left) == 0 })
}

func TestCopiesAreChargedToTheWriterAndTheBackup(t *testing.T) {
	t.Parallel()
	h := newHost(t)
	rig.Image(t, h.Path("web.img"), 1<<20)
	h.Configure(h.raw("a", 8*blk.MiB) + "[volume.web]\npath = 'web.img'")
	h.Start()
	h.io("a", "write -P 1 0 4M")
	h.Ctl("checkpoint", "create", "db", "monday")
	// The first pays for a cluster. The second finds it saved, and the third a hole.
	h.io("a", "write 0 4k", "write 8k 4k", "write 6M 4k", "write 1M 2M")

	if got := blk.Bytes(h.VM("db").Total.Bytes.Read); got != 64*blk.KiB+2*blk.MiB {
		t.Errorf("the writer paid for reading %d bytes", got)
	}
	rig.Eventually(t, "the scratch space to be written in the background", func() bool {
		return blk.Bytes(h.Status().Disks[0].Background.Total.Bytes.Write) == 2*blk.MiB
	})
	if got := h.VM("web").Total; got.Requests.Sum() != 0 || got.DiskTimeSeconds != 0 {
		t.Errorf("the neighbour paid %+v", got)
	}
}

// The writes wait behind a cap that would hold them for a minute.
func TestACheckpointDoesNotWaitForQueuedWrites(t *testing.T) {
	t.Parallel()
	h := serve(t, "[vm.db]\nmax_iops = 1", blk.MiB, "a")
	guest := rig.Start(t, "qemu-img", "bench", "-w", "-f", "raw", "-c", "60", "-d", "60", "-s", "4k", "-S", "8k", "--pattern=7", h.NBDURI("a"))
	rig.Eventually(t, "writes to queue", func() bool { return h.VM("db").Pending > 10 })
	h.Ctl("checkpoint", "create", "db", "monday")
	then, err := mustConnect(t, h.BackgroundURI("a@monday")).readAll()
	rig.Check(t, err)
	h.Ctl("slo", "set", "db", "--max-iops", "100000")
	guest.Succeed()

	if got := strings.Count(rig.ReadFile(t, h.Path("a.img")), "\x07"); got != 60*4096 {
		t.Errorf("%d bytes were written", got)
	}
	now, err := mustConnect(t, h.BackgroundURI("a@monday")).readAll()
	if rig.Check(t, err); !slices.Equal(then, now) {
		t.Error("the queued writes have changed the checkpoint")
	}
}
