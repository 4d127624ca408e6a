package device

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"flubber/blk"
	"flubber/internal/storage/claim"
	"flubber/internal/testkit/slowfile"
)

// wantHeld gives Open too little time to wait for the holder to go.
func wantHeld(t *testing.T, h *host, spec Spec, words string) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	v, err := h.disk.Open(ctx, spec)
	if !errors.Is(err, claim.ErrHeld) || !strings.Contains(err.Error(), words) {
		t.Errorf("Open gave %v, want ErrHeld with %q", err, words)
	}
	if err == nil {
		check(t, v.Close())
	}
}

// startQEMU has qemu-io hold an image until the test ends.
func startQEMU(t *testing.T, args ...string) {
	cmd := exec.Command("qemu-io", append([]string{"-f", "raw"}, args...)...)
	input, err := cmd.StdinPipe()
	check(t, err)
	output, err := cmd.StdoutPipe()
	check(t, err)
	check(t, cmd.Start())
	t.Cleanup(func() { check(t, errors.Join(input.Close(), cmd.Wait())) })
	_, err = output.Read(make([]byte, 100)) // its prompt
	check(t, err)
}

func TestImageThatQEMUWritesIsRefused(t *testing.T) {
	path := newImage(t, onDisk, blk.MiB)
	startQEMU(t, path)
	h := newHost(t, setup{})
	wantHeld(t, h, Spec{Path: path}, "QEMU")
	wantHeld(t, h, Spec{Path: path, ReadOnly: true}, "QEMU")
	if _, err := Inspect(Spec{Path: path}); err != nil {
		t.Errorf("Inspect minded the lock: %v", err)
	}
}

func TestQEMUIsRefusedUntilTheLastWriterCloses(t *testing.T) {
	path := newImage(t, onDisk, blk.MiB)
	h := newHost(t, setup{})
	qemuCan := func(args ...string) bool {
		output, err := exec.Command("qemu-io", append(args, "-f", "raw", "-c", "length", path)...).CombinedOutput()
		if err != nil && !strings.Contains(string(output), "lock") {
			t.Fatalf("qemu-io: %v\n%s", err, output)
		}
		return err == nil
	}
	reader, err := h.disk.Open(t.Context(), Spec{Path: path, Size: page, ReadOnly: true})
	check(t, err)
	writer, err := h.disk.Open(t.Context(), Spec{Path: path, Offset: page})
	check(t, err)
	if qemuCan() || exec.Command("flock", "--nonblock", "--shared", path, "true").Run() == nil {
		t.Error("another process got the image beside a writer")
	}
	check(t, writer.Close())
	if qemuCan() || !qemuCan("-r") {
		t.Error("beside a reader, QEMU must be able to read and not to write")
	}
	run(t, "flock", "--nonblock", "--shared", path, "true")
	check(t, reader.Close())
	if !qemuCan() {
		t.Error("the image stayed locked")
	}
}

func TestOtherLocksAreRespected(t *testing.T) {
	h := newHost(t, setup{})
	hold := func(path string, flags int) int {
		fd, err := unix.Open(path, unix.O_RDWR|unix.O_CLOEXEC|flags, 0)
		check(t, err)
		t.Cleanup(func() { _ = unix.Close(fd) })
		return fd
	}
	flocked, posix := newImage(t, onDisk, blk.MiB), newImage(t, onDisk, blk.MiB)
	check(t, unix.Flock(hold(flocked, 0), unix.LOCK_SH))
	wantHeld(t, h, Spec{Path: flocked}, "flock")
	h.open(Spec{Path: flocked, ReadOnly: true})

	check(t, unix.FcntlFlock(uintptr(hold(posix, 0)), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_WRLCK}))
	wantHeld(t, h, Spec{Path: posix}, "locked")

	exclusive := newLoop(t, newImage(t, onTmpfs, blk.MiB), 512)
	hold(exclusive, unix.O_EXCL)
	wantHeld(t, h, Spec{Path: exclusive}, "held")
}

func TestMountedStorageIsRefused(t *testing.T) {
	h := newHost(t, setup{})
	image := newImage(t, onTmpfs, 8*blk.MiB)
	mounted := newLoop(t, image, 512)
	newFileSystem(t, mounted)
	wantHeld(t, h, Spec{Path: mounted}, "mounted")
	wantHeld(t, h, Spec{Path: image}, filepath.Base(mounted))

	served := newLoop(t, newImage(t, onTmpfs, 8*blk.MiB), 512)
	h.open(Spec{Path: served})
	if exec.Command("mkfs.ext4", "-q", served).Run() == nil {
		t.Error("mkfs took a device that is being served")
	}
}

// With these set, the test binary plays a daemon that is killed during a write.
const victimPath, victimEngine = "FLUBBER_TEST_VICTIM_PATH", "FLUBBER_TEST_VICTIM_ENGINE"

type victim struct{}

func (victim) Helper()                           {}
func (victim) Cleanup(func())                    {}
func (victim) Fatalf(format string, args ...any) { panic(fmt.Sprintf(format, args...)) }

func writeUntilKilled(path, engine string) {
	h := newHost(victim{}, setup{engine: engine})
	panic(h.guest(h.open(Spec{Path: path})).do(transfer(blk.Write, 0, noise(1, page))))
}

func TestKilledDaemonsWriteCannotLandLate(t *testing.T) {
	forEachEngine(t, func(t *testing.T, engine string, disk *slowfile.Disk, path string) {
		arrived := make(chan struct{}, 1)
		disk.Fail(func(io blk.IO) error {
			if io.Op == blk.Write {
				arrived <- struct{}{}
			}
			return nil
		})
		resume := disk.Hang(blk.Write)
		defer resume()
		daemon := exec.Command(os.Args[0])
		daemon.Env, daemon.Stderr = append(os.Environ(), victimPath+"="+path, victimEngine+"="+engine), os.Stderr
		check(t, daemon.Start())
		receive(arrived)
		disk.Fail(nil)
		check(t, daemon.Process.Kill())
		if engine == "io_uring" { // only there is the process gone before its I/O
			_ = daemon.Wait()
		}

		h := newHost(t, setup{})
		wantHeld(t, h, Spec{Path: path}, "killed")
		time.AfterFunc(10*time.Millisecond, resume)
		g, fresh := h.guest(h.open(Spec{Path: path})), noise(2, page)
		wantBytes(t, "the old write, by the time the volume is open", g.read(0, page), noise(1, page))
		check(t, g.do(transfer(blk.Write, 0, fresh)))
		_ = daemon.Wait()
		wantBytes(t, "the new write", g.read(0, page), fresh)
	})
}
