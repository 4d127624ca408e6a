package storage

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"flubber/blk"
	"flubber/internal/serve/vhost/frontend"
	"flubber/internal/testkit/slowfile"
	"flubber/test/internal/rig"
)

// fill uses up a file system, and returns what gives the space back.
func (h *host) fill(dir string) (free func()) {
	path := filepath.Join(dir, "filler")
	if err := os.WriteFile(path, filled(1, 9*mib), 0o600); !errors.Is(err, unix.ENOSPC) {
		h.t.Fatalf("filling %s gave %v", dir, err)
	}
	return func() { rig.Check(h.t, os.Remove(path)) }
}

func TestFullFileSystemIsReportedBeforeAndAfterAWriteFails(t *testing.T) {
	h := newHost(t)
	dir := h.smallFileSystem()
	h.serve(rig.Image(t, filepath.Join(dir, "a.img"), int64(4*mib)), "")
	guest, free := h.attach(), h.fill(dir)
	h.shows("low-space", warning)
	if _, err := guest.WriteAt(filled(1, 4096), 0); err == nil {
		t.Fatal("the write found room")
	}
	h.shows("no-space", failing)
	h.wantText("status", h.Ctl("status"), "  no-space  ")
	free()
	h.awaitHealthy()
}

// startWaiting has a guest write to a full file system, under on_error = "wait". Its first 4 KiB have room.
func (h *host) startWaiting(format string) (written <-chan error, free func()) {
	dir := h.smallFileSystem()
	path := filepath.Join(dir, "a.img")
	rig.Run(h.t, "qemu-img", "create", "-q", "-f", format, path, "4M")
	h.image("b.img", 5, mib)
	h.serve(path, "on_error = 'wait'\nformat = '"+format+"'\ndisk = 'one'\n[volume.b]\npath = 'b.img'\ndisk = 'one'")
	guest := h.attach()
	h.write(guest, 1, 0)
	free = h.fill(dir)
	done := make(chan error, 1)
	go func() {
		_, err := guest.WriteAt(filled(2, 2*mib), int64(mib))
		done <- errors.Join(err, guest.Flush())
	}()
	h.wantText("the problem", h.shows("no-space", failing), "writes wait")
	return done, free
}

func TestWriteWaitsForSpaceAndHoldsUpNobody(t *testing.T) {
	t.Parallel()
	for _, format := range []string{"raw", "qcow2"} {
		t.Run(format, func(t *testing.T) {
			h := newHost(t)
			written, free := h.startWaiting(format)
			h.qemuIO(h.NBDURI("b"), readOf(5), "write 0 4k", "flush")
			h.qemuIO(h.BackgroundURI("a"), readOf(1))
			if len(written) > 0 {
				t.Fatalf("the write ended with %v", <-written)
			}
			free()
			rig.Check(t, <-written)
			h.qemuIO(h.BackgroundURI("a"), "read -P 2 1M 2M")
			h.awaitHealthy()
			if errs := h.VM("a").Total.Errors; errs != 0 {
				t.Errorf("%d errors were counted", errs)
			}
		})
	}
}

func TestWriteThatWaitsForSpaceOutlastsARestart(t *testing.T) {
	h := newHost(t)
	written, free := h.startWaiting("raw")
	h.Restart()
	h.shows("no-space", failing)
	rig.Check(t, unix.Kill(h.Pid(), unix.SIGTERM))
	rig.Eventually(t, "flubberd to exit", func() bool { return unix.Kill(h.Pid(), 0) != nil })
	free()
	h.Start()
	rig.Check(t, <-written)
	h.qemuIO(h.BackgroundURI("a"), "read -P 2 1M 2M")
}

func TestVolumeThatWaitsForSpaceCanBeRemoved(t *testing.T) {
	h := newHost(t)
	h.startWaiting("raw")
	h.Ctl("volume", "remove", "--force", "a")
}

func TestGuestThatWaitsForSpaceCanBePaused(t *testing.T) {
	h := newHost(t)
	dir := h.smallFileSystem()
	h.serve(rig.Image(t, filepath.Join(dir, "a.img"), int64(4*mib)), "on_error = 'wait'")
	guest, free := h.attach(), h.fill(dir)
	data, err := guest.Alloc(64 * blk.KiB)
	rig.Check(t, err)
	copy(data, filled(2, len(data)))
	const requests = 32
	queue := guest.Queue(0)
	for i := range blk.Bytes(requests) {
		rig.Check(t, queue.Add(frontend.Request{Op: blk.Write, Offset: i * 64 * blk.KiB, Data: data}))
	}
	queue.Kick()
	h.shows("no-space", failing)
	_, err = queue.Pause()
	rig.Check(t, err)
	free()
	rig.Check(t, queue.Resume())
	for ended := 0; ended < requests; {
		done, err := queue.Wait(t.Context())
		rig.Check(t, err)
		ended += len(done)
	}
	h.qemuIO(h.BackgroundURI("a"), "read -P 2 0 2M")
}

func (h *host) faultyDisk(o slowfile.Options) *slowfile.Disk {
	o.Size = blk.MiB
	disk, err := slowfile.Mount(rig.Dir(h.t), o)
	rig.Check(h.t, err)
	h.t.Cleanup(func() { rig.Check(h.t, disk.Close()) })
	return disk
}

func TestFailedReadsAndFlushesAreReported(t *testing.T) {
	h := newHost(t)
	disk := h.faultyDisk(slowfile.Options{})
	h.serve(disk.Path(), "disk = 'fuse'\non_error = 'wait'")
	guest := h.attach()
	h.write(guest, 1, 0)
	disk.Fail(func(blk.IO) error { return unix.ENOSPC })
	if guest.Flush() == nil {
		t.Fatal("the flush succeeded")
	}
	disk.Fail(nil)
	h.shows("flush-failed", failing)
	h.Ctl("volume", "accept", "a")
	h.write(guest, 1, 0)
	h.awaitHealthy()

	disk.Fail(func(blk.IO) error { return unix.EIO })
	if _, err := guest.ReadAt(make([]byte, 4096), 0); err == nil {
		t.Fatal("the read succeeded")
	}
	h.wantText("the problem", h.shows("io-error", failing), "read "+disk.Path())
}

func TestMissingLockAndUnknownDiskDrawWarnings(t *testing.T) {
	h := newHost(t)
	h.serve(h.faultyDisk(slowfile.Options{NoLocks: true}).Path(), "")
	h.shows("no-lock", warning)
	h.shows("unknown-disk", warning)
	h.qemuIO(h.NBDURI("a"), "write 0 4k")
}

func TestTwoWritersDrawAWarning(t *testing.T) {
	h := newHost(t)
	h.serve(h.image("a.img", 1, mib), "")
	rig.Run(t, "nbdcopy", "--connections=4", "--threads=4", h.NBDURI("a"), "null:")
	guest := h.attach()
	h.qemuIO(h.BackgroundURI("a"), readOf(1))
	if strings.Contains(h.Log(), "two-writers") {
		t.Error("one client's connections, or a backup, were taken for a second writer")
	}
	first := h.nbdClient()
	h.shows("two-writers", warning)
	guest.Close()
	h.awaitHealthy()
	h.nbdClient()
	h.wantText("the warning", h.shows("two-writers", warning), fmt.Sprint("process ", first.Pid()))
	first.Kill()
	h.awaitHealthy()
}

func TestDiscardFalseKeepsTheSpace(t *testing.T) {
	t.Parallel()
	for _, format := range []string{"raw", "qcow2"} {
		t.Run(format, func(t *testing.T) {
			h := newHost(t)
			path := h.Path("a.img")
			rig.Run(t, "qemu-img", "create", "-q", "-f", format, "-o", "preallocation=falloc", path, "8M")
			blocks := func() int64 {
				var stat unix.Stat_t
				rig.Check(t, unix.Stat(path, &stat))
				return stat.Blocks
			}
			before := blocks()
			h.serve(path, "discard = false\nformat = '"+format+"'")
			h.qemuIO(h.NBDURI("a"), "write -P 1 0 8M", "discard 0 2M", "write -zu 2M 2M", "read -P 0 2M 2M", "flush")
			guest := h.attach()
			rig.Check(t, errors.Join(guest.Discard(4*blk.MiB, 2*blk.MiB), guest.WriteZeroes(6*blk.MiB, 2*blk.MiB), guest.Flush()))
			h.wantByte(guest, 7*mib, 0)
			if after := blocks(); after < before {
				t.Errorf("the image had %d blocks, and has %d", before, after)
			}
		})
	}
}

func TestImageOfAnOddSizeIsConvertedWhole(t *testing.T) {
	t.Parallel()
	const size = 3_000_000
	for _, behind := range []string{"file", "nbdkit"} {
		t.Run(behind, func(t *testing.T) {
			h := newHost(t)
			path := h.image("a.img", 7, size)
			if behind == "nbdkit" {
				rig.Start(t, "nbdkit", "--foreground", "--unix", h.Path("nbd.sock"), "file", path)
				rig.AwaitSocket(t, h.Path("nbd.sock"))
				path = "nbd+unix:///?socket=" + h.Path("nbd.sock")
			}
			h.serve(path, "")
			rig.Run(t, "qemu-img", "convert", "-f", "raw", h.NBDURI("a"), h.Path("copy.img"))
			if rig.ReadFile(t, h.Path("copy.img")) != string(filled(7, size))+string(filled(0, 320)) {
				t.Error("the copy differs")
			}
			h.wantByte(h.attach(), size/512*512, 7)
		})
	}
}
