package backup_test

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"flubber/blk"
	"flubber/internal/operator/backup"
	"flubber/internal/serve/vhost/frontend"
	"flubber/internal/testkit/nbdtest"
	"flubber/test/internal/rig"
)

// expectImage checks that qemu-img alone reads an image of a point as its volume is now.
func (h *host) expectImage(image backup.Image, full bool) {
	h.t.Helper()
	if full != (image.Parent == "") {
		h.t.Fatalf("the backup is %+v, and should be full: %t", image, full)
	}
	rig.Run(h.t, "qemu-img", "compare", "-f", "qcow2", "-F", "raw", filepath.Join(h.dir, image.File), h.BackgroundURI(image.Volume))
}

func TestEveryPointOfAChainComesBack(t *testing.T) {
	t.Parallel()
	h := newHost(t)
	h.Configure(h.raw("a", 8*blk.MiB+100) + h.qcow2("b", 8*blk.MiB))
	h.Start()
	for number, commands := range [][]string{
		{"write -P 1 0 3M", "write -P 2 7M 1M"},
		{"write -P 3 1000 5000", "discard 1M 1M", "write -z 7M 64k"},
		{"write -P 4 8M 1M"},
		{"flush"},
	} {
		for _, volume := range volumeNames {
			if number == 2 {
				h.Ctl("volume", "resize", volume, "10MiB")
			}
			h.io(volume, commands...)
			rig.Run(t, "nbdcopy", h.BackgroundURI(volume), h.Path(fmt.Sprint(volume, number+1)))
		}
		for _, image := range h.backUp().Images {
			h.expectImage(image, number == 0)
			if number == 3 && image.Copied != 0 {
				t.Errorf("an increment with no change copied %d bytes", image.Copied)
			}
		}
	}
	if list := h.checkpoints(); len(list) != 1 || list[0].ScratchBytes != 0 {
		t.Errorf("the backups have left %+v", list)
	}

	// The chain must not depend on where it lies.
	rig.Check(t, os.Rename(h.dir, h.dir+": moved"))
	h.dir += ": moved"
	for _, number := range []string{"2", "4", "1"} {
		h.Ctl("restore", "db", h.dir, "--point", number)
		for _, volume := range volumeNames {
			rig.Run(t, "qemu-img", "compare", "-f", "raw", "-F", "raw", h.Path(volume+number), h.BackgroundURI(volume))
		}
	}
	for _, image := range h.backUp().Images {
		h.expectImage(image, false)
	}
	h.expectImage(h.backUp("--full").Images[0], true)
}

func TestRestoreRefusesBeforeItWrites(t *testing.T) {
	t.Parallel()
	h := serve(t, "", blk.MiB, "a", "b")
	h.io("b", "write -P 1 0 1M")
	h.backUp()
	h.io("a", "write -P 2 0 1M")

	guest := mustConnect(t, h.NBDURI("b"))
	h.refused("a guest is attached to volume b", "restore", "db", h.dir)
	guest.Disconnect()
	h.awaitDetached()
	h.refused("its points are 1 to 1", "restore", "db", h.dir, "--point", "2")
	h.refused("holds no backup", "restore", "db", h.Dir)
	h.Ctl("volume", "add", "small", rig.Image(t, h.Path("small.img"), 4096))
	h.refused("smaller than its backup", "restore", "small", h.dir, "--volume", "a=small")
	h.refused("a directory of its own", "backup", "small", h.dir)
	qemuIO(t, "qcow2", filepath.Join(h.dir, "b.0001.qcow2"), "write -P 9 0 512")
	h.refused("has changed since it was written", "restore", "db", h.dir)
	if images := h.backUp().Images; images[0].Parent == "" || images[1].Parent != "" {
		t.Errorf("after a file of b was written to, the backup is %+v", images)
	}
	rig.WriteFile(t, filepath.Join(h.dir, "backup.json"), `{"version": 2}`)
	h.refused("has format 2", "restore", "db", h.dir)
	h.io("a", "read -P 2 0 1M")
}

func (h *host) files() map[string]string {
	files := map[string]string{}
	entries, err := os.ReadDir(h.dir)
	rig.Check(h.t, err)
	for _, entry := range entries {
		files[entry.Name()] = rig.ReadFile(h.t, filepath.Join(h.dir, entry.Name()))
	}
	return files
}

func TestAFailedRunLeavesTheChainAsItWas(t *testing.T) {
	t.Parallel()
	h := serve(t, `scratch_size = "64KiB"`, 4*blk.MiB, "a")
	h.io("a", "write -P 1 0 4M")
	h.backUp()
	h.io("a", "write -P 2 0 1M")
	before, thawed := h.files(), h.Path("thawed")
	expectUntouched := func(after string) {
		t.Helper()
		if !maps.Equal(before, h.files()) {
			t.Fatalf("the chain has changed after %s", after)
		}
	}

	h.refused("the freeze command failed", "backup", "db", h.dir, "--freeze", "false", "--thaw", "echo $FLUBBER_VM >"+thawed)
	if rig.ReadFile(t, thawed) != "db\n" {
		t.Error("the guest was not thawed")
	}
	h.refused("may still be frozen", "backup", "db", h.dir, "--thaw", "false")
	h.refused("give --thaw too", "backup", "db", h.dir, "--freeze", "true")
	h.refused("raise scratch_size", "backup", "db", h.dir, "--thaw", "qemu-io -f raw -c 'write -P 3 2M 1M' "+h.NBDURI("a"))
	expectUntouched("failures around the instant")

	// A qemu-nbd that never listens holds a run once it has made its file.
	rig.WriteFile(t, h.Path("stuck/qemu-nbd"), "#!/bin/sh\ntouch $0.ran\nexec sleep 600\n")
	rig.Check(t, os.Chmod(h.Path("stuck/qemu-nbd"), 0o755))
	for _, signal := range []syscall.Signal{syscall.SIGINT, syscall.SIGKILL} {
		run := rig.Start(t, "env", "PATH="+h.Path("stuck")+":"+os.Getenv("PATH"), "TMPDIR="+h.Dir, h.Binary("flubberctl"), "--run-dir", h.RunDir, "backup", "db", h.dir)
		rig.Eventually(t, "the run to begin its copy", func() bool { return os.Remove(h.Path("stuck/qemu-nbd.ran")) == nil })
		h.refused("another backup", "backup", "db", h.dir)
		if run.Signal(signal); run.Wait() == 0 {
			t.Fatalf("the run succeeded after %v", signal)
		}
		if signal == syscall.SIGINT {
			expectUntouched("an interrupt")
		}
	}

	point := h.backUp()
	h.expectImage(point.Images[0], false)
	if point.Number != 2 || len(h.files()) != 3 || len(h.checkpoints()) != 1 {
		t.Errorf("point %d has left %d files and the checkpoints %+v", point.Number, len(h.files()), h.checkpoints())
	}
}

// storage is a kind of volume, and how a stranger writes to it.
type storage struct {
	table, format, path string
}

func (h *host) storage(kind string) storage {
	path := h.Path("a.img")
	if kind == "qcow2" {
		return storage{h.qcow2("a", 4*blk.MiB), "qcow2", path}
	}
	if file := h.raw("a", 4*blk.MiB); kind == "file" {
		return storage{file, "raw", path}
	}
	device := strings.TrimSpace(rig.Run(h.t, "losetup", "--find", "--show", path))
	h.t.Cleanup(func() { rig.Run(h.t, "losetup", "--detach", device) })
	return storage{table("a", device), "raw", device}
}

func TestOnlyAWriteThatMayHaveBeenMissedMakesTheNextBackupFull(t *testing.T) {
	for _, kind := range []string{"file", "device", "qcow2"} {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			h := newHost(t)
			s := h.storage(kind)
			h.Configure(s.table)
			h.Start()
			h.backUp()
			kill := func() {
				if h.Kill(); kind == "qcow2" {
					rig.Run(t, "flock", h.Path("run/qcow2/a.lock"), "true")
				}
			}
			stranger := func() { qemuIO(t, s.format, s.path, "write -P 200 3M 512", "write -z 0 512") }
			reboot := func() { rig.Check(t, os.RemoveAll(h.RunDir)) }
			for i, c := range []struct {
				name    string
				between []func()
				full    bool
			}{
				{"a kill", []func(){kill}, false},
				{"a reboot", []func(){h.Stop, reboot}, false},
				{"a crash of the host", []func(){kill, reboot}, true},
				{"a crash that left run_dir", []func(){kill, h.changeBoot}, true},
				{"a stranger after a kill", []func(){kill, stranger}, true},
				{"a stranger after a stop", []func(){h.Stop, stranger}, true},
			} {
				t.Log("after", c.name)
				// With no flush, a qcow2 image's server writes after the daemon has gone.
				rig.Check(t, mustConnect(t, h.NBDURI("a")).write(blk.Bytes(i)*300*blk.KiB, []byte(c.name)))
				for _, step := range c.between {
					step()
				}
				h.Start()
				h.expectImage(h.backUp().Images[0], c.full)
			}
			if kind == "qcow2" {
				return // its lock keeps QEMU's tools out
			}
			rig.Run(t, "dd", "if=/dev/urandom", "of="+s.path, "bs=4k", "seek=9", "count=1", "conv=notrunc,fsync")
			h.io("a", "write -P 7 2M 4k")
			h.expectImage(h.backUp().Images[0], true)
			h.expectImage(h.backUp().Images[0], false)
		})
	}
}

// changeBoot makes the checkpoints seem to be from before the host last started.
func (h *host) changeBoot() {
	manifest, boot := h.Path("state/checkpoints/a/manifest.json"), strings.TrimSpace(rig.ReadFile(h.t, "/proc/sys/kernel/random/boot_id"))
	rig.WriteFile(h.t, manifest, strings.Replace(rig.ReadFile(h.t, manifest), boot, "earlier", 1))
}

func TestAnNBDServerThatWasAwayMakesTheNextBackupFull(t *testing.T) {
	t.Parallel()
	h := newHost(t)
	image, socket := rig.Image(t, h.Path("a.img"), 4<<20), h.Path("server.sock")
	start := func() *rig.Process {
		defer rig.AwaitSocket(t, socket)
		return rig.Start(t, "qemu-nbd", "-f", "raw", "-t", "-k", socket, image)
	}
	server := start()
	h.Configure(table("a", "nbd+unix:///?socket="+socket))
	h.Start()
	h.backUp()
	h.io("a", "write -P 1 1M 4k")
	h.expectImage(h.backUp().Images[0], false)

	server.Stop()
	qemuIO(t, "raw", image, "write -P 2 2M 4k")
	start()
	h.io("a", "read -P 2 2M 4k")
	h.expectImage(h.backUp().Images[0], true)
}

func TestANeighbourInTheSameFileIsNoStranger(t *testing.T) {
	t.Parallel()
	h := newHost(t)
	image := rig.Image(t, h.Path("both.img"), 2<<20)
	h.Configure(table("a", image) + "size = '1MiB'\n[volume.web]\npath = 'both.img'\noffset = '1MiB'")
	h.Start()
	h.backUp()
	for i, event := range []func(){
		h.Restart,
		func() { h.Stop(); h.Start() },
		func() { h.Ctl("volume", "remove", "web") },
	} {
		h.io("a", fmt.Sprintf("write -P %d 0 4k", i+1))
		h.io("web", "write 0 64k")
		event()
		h.expectImage(h.backUp().Images[0], false)
	}
	rig.Run(t, "dd", "if=/dev/urandom", "of="+image, "bs=4k", "count=1", "conv=notrunc,fsync")
	h.Ctl("volume", "add", "web")
	h.Ctl("volume", "remove", "web")
	h.expectImage(h.backUp().Images[0], true)
}

func TestABackupIsOfTheFileThatIsServed(t *testing.T) {
	t.Parallel()
	h := serve(t, "", blk.MiB, "a")
	h.backUp()
	qemuIO(t, "raw", rig.Image(t, h.Path("new.img"), 1<<20), "write -P 5 0 1M")
	rig.Check(t, os.Rename(h.Path("new.img"), h.Path("a.img")))
	image := h.backUp().Images[0]
	h.expectImage(image, true)
	rig.Run(t, "qemu-img", "compare", filepath.Join(h.dir, image.File), h.Path("a.img"))

	// A guest's image that was deleted by mistake can still be rescued.
	guest := mustConnect(t, h.NBDURI("a"))
	rig.Check(t, os.Remove(h.Path("a.img")))
	rig.Check(t, guest.write(0, []byte("rescued")))
	rig.Run(t, "qemu-img", "compare", filepath.Join(h.dir, h.backUp().Images[0].File), h.BackgroundURI("a"))
}

// The guest goes on writing after its return, which hides the other host's write in the image's change time.
func TestAGuestThatWasOnAnotherHostGetsAFullBackup(t *testing.T) {
	t.Parallel()
	here, there := newHost(t), newHost(t)
	volume := here.raw("a", blk.MiB) + "migration = true"
	for _, h := range []*host{here, there} {
		h.Configure(volume)
		h.Start()
	}
	runGuest := func(h *host, at int64, meanwhile func()) {
		disk, err := frontend.Dial(t.Context(), h.Vhost("a"), frontend.Options{})
		rig.Check(t, err)
		_, err = disk.WriteAt(nbdtest.Noise(1, 4096), at)
		rig.Check(t, err)
		meanwhile()
		disk.Close()
		h.awaitDetached()
	}
	runGuest(here, 0, func() {
		here.backUp()
		here.expectImage(here.backUp().Images[0], false)
	})
	runGuest(there, 8192, func() { here.refused("use the host that runs the guest", "backup", "db", here.dir) })
	runGuest(here, 16384, func() { here.expectImage(here.backUp().Images[0], true) })
}
