package storage

import (
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"

	"flubber/blk"
	"flubber/test/internal/rig"
)

func TestNextClientGetsTheFileThatTookThePath(t *testing.T) {
	h := newHost(t)
	h.serve(h.image("a.img", 1, mib), "")
	for i, client := range []func(fill byte){
		func(fill byte) { h.qemuIO(h.NBDURI("a"), readOf(fill), "write -P 0x77 4k 4k", "flush") },
		func(fill byte) { h.qemuIO(h.BackgroundURI("a"), readOf(fill), "write -P 0x77 4k 4k", "flush") },
		func(fill byte) {
			guest := h.attach()
			defer guest.Close()
			h.wantByte(guest, int(guest.Size()-blk.Sector), fill)
			h.write(guest, 0x77, 4096)
		},
	} {
		for _, size := range []int{2 * mib, mib / 2} {
			fill := byte(2*i + size/mib + 2)
			h.image("restored.img", fill, size)
			h.move("restored.img", "a.img")
			client(fill)
			if got := rig.ReadFile(t, h.Path("a.img")); got[4096] != 0x77 || h.volume().SizeBytes != int64(size) {
				t.Fatalf("client %d did not write to the new file of %d bytes", i, size)
			}
		}
	}
	h.awaitHealthy()
}

func TestNextClientGetsAllOfAnImageThatWasCopiedOverTheOld(t *testing.T) {
	t.Parallel()
	for _, format := range []string{"raw", "qcow2"} {
		t.Run(format, func(t *testing.T) {
			h := newHost(t)
			rig.Run(t, "qemu-img", "convert", "-f", "raw", "-O", format, h.image("old", 1, mib), h.Path("a.img"))
			rig.Run(t, "qemu-img", "convert", "-f", "raw", "-O", format, h.image("new", 2, 2*mib), h.Path("restored.img"))
			h.serve("a.img", "format = '"+format+"'")
			h.qemuIO(h.BackgroundURI("a"), readOf(1))
			rig.Run(t, "cp", h.Path("restored.img"), h.Path("a.img"))
			h.qemuIO(h.NBDURI("a"), "read -P 2 0 2M")
			h.awaitHealthy()
		})
	}
}

func TestTruncatedQcow2ImageDoesNotReadAsZeroes(t *testing.T) {
	h := newHost(t)
	rig.Run(t, "qemu-img", "convert", "-f", "raw", "-O", "qcow2", h.image("raw", 1, mib), h.Path("a.img"))
	h.serve("a.img", "format = 'qcow2'")
	guest := h.attach()
	rig.Check(t, os.Truncate(h.Path("a.img"), int64(mib/2)))
	h.shows("truncated", failing)
	if _, err := guest.ReadAt(make([]byte, 4096), int64(mib-4096)); err == nil {
		t.Error("what was cut off can be read")
	}
}

func readOf(fill byte) string { return fmt.Sprintf("read -P %d 0 4k", fill) }

func TestLinkThatIsPointedElsewhereIsFollowed(t *testing.T) {
	h := newHost(t)
	rig.Check(t, os.Symlink(h.image("one.img", 1, mib), h.Path("a.img")))
	h.serve("a.img", "")
	rig.Check(t, os.Symlink(h.image("two.img", 2, 2*mib), h.Path("link")))
	h.move("link", "a.img")
	rig.Eventually(t, "the daemon to notice unasked", func() bool { return h.volume().SizeBytes == int64(2*mib) })
	h.qemuIO(h.NBDURI("a"), readOf(2))
}

func TestQcow2ImageAndItsBackingFileAreFollowedToo(t *testing.T) {
	h := newHost(t)
	overlay := func(name string) {
		rig.Run(t, "qemu-img", "create", "-q", "-f", "qcow2", "-F", "raw", "-b", h.Path("base.img"), h.Path(name))
	}
	h.image("base.img", 1, mib)
	overlay("a.qcow2")
	h.serve("a.qcow2", `format = "qcow2"`)
	h.qemuIO(h.NBDURI("a"), readOf(1), "write -P 9 0 4k")
	overlay("fresh.qcow2")
	h.move("fresh.qcow2", "a.qcow2")
	h.qemuIO(h.NBDURI("a"), readOf(1))
	h.image("new.img", 2, mib)
	h.move("new.img", "base.img")
	h.qemuIO(h.NBDURI("a"), readOf(2))
}

func TestRunningGuestKeepsItsFileUntilItLeaves(t *testing.T) {
	h := newHost(t)
	h.serve(h.image("a.img", 1, mib), "")
	guest := h.attach()
	h.image("restored.img", 2, mib)
	h.move("restored.img", "a.img")
	message := h.shows("replaced", warning)
	h.write(guest, 3, 4096)
	if saved := rig.ReadFile(t, handleIn(message)); saved[0] != 1 || saved[4096] != 3 {
		t.Errorf("the message does not lead to the guest's data: %s", message)
	}
	guest.Close()
	h.wantByte(h.attach(), 0, 2)
	h.awaitHealthy()
}

func handleIn(message string) string {
	return regexp.MustCompile(`/proc/\d+/fd/\d+`).FindString(message)
}

func (h *host) wantHeld(why string) {
	h.t.Helper()
	h.wantText("the volume's error", h.volume().Error, "is held", why, "flubberctl volume accept a")
	h.wantText("the metrics", h.scrape(), `flubber_volume_up{vm="a",volume="a"} 0`)
	if _, err := os.Stat(h.Vhost("a")); err == nil {
		h.t.Fatal("the guest can reconnect")
	}
}

func TestRestartHoldsAGuestWhoseStorageChanged(t *testing.T) {
	t.Parallel()
	for why, change := range map[string]func(h *host){
		"has been replaced": func(h *host) {
			h.image("restored.img", 2, mib/2)
			h.move("restored.img", "a.img")
		},
		"has shrunk":               func(h *host) { h.image("a.img", 2, mib/2) },
		"is not the storage that ": func(h *host) { h.Configure(h.config(h.image("b.img", 2, mib/2), "[volume.b]\npath = 'c.img'")) },
	} {
		t.Run(why, func(t *testing.T) {
			h := newHost(t)
			h.image("c.img", 1, mib)
			h.serve(h.image("a.img", 1, mib), "[volume.b]\npath = 'c.img'")
			guest := h.attach()
			h.write(guest, 1, 0)
			change(h)
			h.Stop()
			h.Start()
			h.wantHeld(why)
			h.Restart()
			h.wantHeld(why)
			h.qemuIO(h.NBDURI("b"), readOf(1))

			h.Ctl("volume", "accept", "a")
			h.wantByte(guest, 0, 2)
			h.Restart()
			h.wantByte(guest, 0, 2)
			h.wantText("a second accept", h.TryCtl("volume", "accept", "a").Stderr, "nothing to accept")
		})
	}
}

func TestHeldGuestGoesOnWhenItsFileIsBack(t *testing.T) {
	h := newHost(t)
	h.serve(h.image("a.img", 1, mib), "")
	guest := h.attach()
	h.write(guest, 3, 0)
	h.Kill()
	h.move("a.img", "old.img")
	h.image("a.img", 2, mib)
	h.Start()
	h.wantHeld("has been replaced")
	h.move("old.img", "a.img")
	h.wantByte(guest, 0, 3)
}

func TestHoldEndsWithTheGuest(t *testing.T) {
	h := newHost(t)
	h.serve(h.image("a.img", 1, mib), "")
	client := h.nbdClient()
	h.image("restored.img", 2, mib)
	h.move("restored.img", "a.img")
	h.shows("replaced", warning)
	h.Restart()
	h.wantHeld(`"qemu-io"`)
	client.Kill()
	h.awaitHealthy()
	h.qemuIO(h.NBDURI("a"), readOf(2))
}

// nbdClient stays connected until it is killed.
func (h *host) nbdClient() *rig.Process {
	p := rig.Start(h.t, "qemu-io", "-f", "raw", h.NBDURI("a"), "-c", "sleep 600000")
	rig.Eventually(h.t, "qemu-io to connect", func() bool { return strings.Contains(h.Ctl("status", "--json"), `"nbd"`) })
	return p
}

func TestGuestIsNotHeldForAFileThatWasOnlyMoved(t *testing.T) {
	h := newHost(t)
	h.serve(h.image("a.img", 1, mib), "")
	guest := h.attach()
	h.move("a.img", "moved.img")
	h.wantText("the warning", h.shows("path", warning), "moved.img")
	h.Configure(h.config("moved.img", ""))
	h.Restart()
	h.wantByte(guest, 0, 1)
}

func TestDeletedImageCanBeSavedAndTakesNoNewGuestsWrites(t *testing.T) {
	h := newHost(t)
	h.serve(h.image("a.img", 1, mib), "")
	guest := h.attach()
	rig.Check(t, os.Remove(h.Path("a.img")))
	message := h.shows("deleted", warning)
	h.write(guest, 3, 0)
	guest.Close()
	h.shows("deleted", failing)

	next := h.attach()
	h.wantByte(next, 0, 3)
	if _, err := next.WriteAt(filled(4, 4096), 0); err == nil {
		t.Error("a new guest wrote to the deleted file")
	}
	next.Close()
	rig.Run(t, "cp", handleIn(message), h.Path("saved.img"))
	h.move("saved.img", "a.img")
	h.qemuIO(h.NBDURI("a"), readOf(3), "write 0 4k")
	h.awaitHealthy()
}

func TestTruncatedImageIsReportedAndNotPaddedWithZeroes(t *testing.T) {
	h := newHost(t)
	path := h.image("a.img", 1, mib)
	h.serve(path, "")
	guest := h.attach()
	rig.Check(t, os.Truncate(path, int64(mib/2)))
	h.shows("truncated", failing)
	if _, err := guest.WriteAt(filled(2, 4096), int64(mib-4096)); err == nil || len(rig.ReadFile(t, path)) != mib/2 {
		t.Errorf("a write beyond the new end gave %v", err)
	}
	h.write(guest, 2, 0)
	guest.Close()
	h.Ctl("volume", "accept", "a")
	if size := h.attach().Size(); size != blk.MiB/2 {
		t.Errorf("the next guest has %d bytes", size)
	}
	h.awaitHealthy()
}

func TestImageThatGrowsOrIsWrittenBehindTheGuestIsReported(t *testing.T) {
	h := newHost(t)
	path := h.image("a.img", 1, mib)
	h.serve(path, "")
	guest := h.attach()
	rig.Run(t, "truncate", "-s", "2M", path)
	h.Ctl("volume", "resize", "a")
	h.awaitHealthy()
	rig.Check(t, os.Truncate(path, int64(3*mib)))
	h.shows("grown", warning)
	h.Ctl("volume", "resize", "a")
	rig.Run(t, "dd", "if=/dev/zero", "of="+path, "count=1", "conv=notrunc")
	h.shows("other-writer", warning)
	guest.Close()
	h.awaitHealthy()
}

func TestRemovedSocketsAndStateAreMadeAgain(t *testing.T) {
	h := newHost(t)
	h.serve(h.image("a.img", 1, mib), `socket_mode = "0666"`)
	h.Ctl("slo", "set", "a", "--weight", "3")
	guest := h.attach()
	h.write(guest, 1, 0)
	h.move("run", "run.old")
	h.move("state", "state.old")
	for _, socket := range []string{h.Control(), h.Background(), h.Vhost("a"), h.NBD("a")} {
		rig.AwaitSocket(t, socket)
	}
	if stat, err := os.Stat(h.NBD("a")); err != nil || stat.Mode().Perm() != 0o666 {
		t.Errorf("the new socket is %v (%v)", stat, err)
	}
	h.qemuIO(h.BackgroundURI("a"), readOf(1))
	h.wantText("a second daemon", rig.Exec(t, h.Binary("flubberd"), "--config", h.ConfigPath).Stderr, "already running")
	rig.Eventually(t, "the records", func() bool {
		_, stateErr := os.Stat(h.Path("state/state.json"))
		_, guestErr := os.Stat(h.Path("run/clients.v1/a@storage"))
		return stateErr == nil && guestErr == nil
	})
	h.Restart()
	h.wantByte(guest, 0, 1)
	if weight := h.VM("a").Target.Weight; weight != 3 {
		t.Errorf("the weight became %v", weight)
	}
}

func TestDamagedStateAndMissingConfigAreReportedBeforeARestartMeetsThem(t *testing.T) {
	h := newHost(t)
	h.serve(h.image("a.img", 1, mib), "")
	rig.WriteFile(t, h.Path("state/state.json"), "{")
	h.move("flubber.toml", "away.toml")
	h.shows("state-dir", warning)
	h.shows("config-file", warning)
	rig.Check(t, os.Remove(h.Path("state/state.json")))
	h.move("away.toml", "flubber.toml")
	h.awaitHealthy()
	h.Restart()
}
