package backup_test

import (
	"path/filepath"
	"strings"
	"testing"

	"flubber/blk"
	"flubber/internal/daemon/control"
	"flubber/test/internal/rig"
)

func TestAQcow2ImageThatIsCopiedOverGetsAFullBackup(t *testing.T) {
	t.Parallel()
	h := newHost(t)
	image, base, other := h.Path("a.img"), rig.Image(t, h.Path("base.img"), 4<<20), h.Path("other.img")
	for _, path := range []string{image, other} {
		rig.Run(t, "qemu-img", "create", "-f", "qcow2", "-F", "raw", "-b", base, path)
	}
	qemuIO(t, "qcow2", other, "write -P 7 0 1M")
	h.Configure(table("a", image) + "format = 'qcow2'")
	h.Start()
	h.backUp()
	for _, c := range []struct {
		command []string
		full    bool
	}{
		{[]string{"cp", other, image}, true},
		{[]string{"dd", "if=/dev/urandom", "of=" + base, "bs=4k", "seek=600", "count=1", "conv=notrunc,fsync"}, true},
		{[]string{"sh", "-c", `kill -9 $(cat "$0")`, h.Path("run/qcow2/a.pid")}, false},
	} {
		rig.Run(t, c.command[0], c.command[1:]...)
		saved := h.backUp().Images[0]
		h.expectImage(saved, c.full)
		rig.Run(t, "qemu-img", "compare", filepath.Join(h.dir, saved.File), h.BackgroundURI("a"))
	}
}

func TestACheckpointFromAnOutageIsLostWhenTheServerIsBack(t *testing.T) {
	t.Parallel()
	h := newHost(t)
	image, socket := rig.Image(t, h.Path("a.img"), int64(blk.MiB)), h.Path("server.sock")
	start := func() *rig.Process {
		defer rig.AwaitSocket(t, socket)
		return rig.Start(t, "qemu-nbd", "-f", "raw", "-t", "-k", socket, image)
	}
	server := start()
	h.Configure(table("a", "nbd+unix:///?socket="+socket))
	h.Start()
	server.Stop()
	rig.Eventually(t, "the outage", func() bool { return strings.Contains(h.Log(), "nbd-away") })
	h.Ctl("checkpoint", "create", "db", "away")
	qemuIO(t, "raw", image, "write -P 2 0 4k")
	start()
	h.io("a", "read -P 2 0 4k")
	if c, err := h.api.ReleaseCheckpoint(t.Context(), "db", "away"); err != nil || c.State != control.Lost {
		t.Errorf("the checkpoint is %s (%v)", c.State, err)
	}
}
