package operator

import (
	"bytes"
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"flubber/internal/daemon/control"
	"flubber/test/internal/rig"
)

func volumeAt(path string, migration bool) string {
	return fmt.Sprintf("[volume.a]\npath = %q\nmigration = %t", path, migration)
}

func expectRefusal(t *testing.T, result rig.Result, words string) {
	t.Helper()
	if said := result.Stdout + result.Stderr; result.Status == 0 || !strings.Contains(said, words) {
		t.Errorf("status %d, want a refusal with %q:\n%s", result.Status, words, said)
	}
}

func tryDaemon(t *testing.T, config string) rig.Result {
	t.Helper()
	d := rig.NewDaemon(t)
	d.Configure(config)
	return rig.Exec(t, d.Binary("flubberd"), "--config", d.ConfigPath)
}

func awaitStatus(t *testing.T, d *rig.Daemon, words string) {
	t.Helper()
	rig.Eventually(t, "status to say "+words, func() bool { return strings.Contains(d.Ctl("status"), words) })
}

func TestOnlyTheDaemonWithTheRunningGuestWrites(t *testing.T) {
	t.Parallel()
	image := rig.Image(t, filepath.Join(rig.Dir(t), "a.img"), 1<<20)
	one, other := rig.StartDaemon(t, volumeAt(image, true)), rig.StartDaemon(t, volumeAt(image, true))
	awaitStatus(t, one, "owned by no host: a")
	expectRefusal(t, tryDaemon(t, volumeAt(image, false)), "set that here too")
	expectRefusal(t, rig.Exec(t, "qemu-io", "-f", "raw", "-c", "write 0 512", image), "lock")
	expectRefusal(t, rig.Exec(t, "qemu-io", "-f", "raw", "-c", "write 0 512", other.NBDURI("a")), "ermission denied")
	expectRefusal(t, other.TryCtl("checkpoint", "create", "a", "first"), "not running here")

	first, second := bytes.Repeat([]byte{1}, 512), bytes.Repeat([]byte{2}, 512)
	guest := attach(t, one, "a")
	_, err := guest.WriteAt(first, 0)
	rig.Check(t, err)
	one.Ctl("checkpoint", "create", "a", "first")
	one.Ctl("volume", "resize", "a", "2MiB")
	awaitStatus(t, one, "owned by this host: a")
	awaitStatus(t, other, "owned by another host: a")

	twin, written := attach(t, other, "a"), make(chan error, 1)
	if twin.Size() != 2<<20 {
		t.Errorf("the other host serves %d bytes after a resize", twin.Size())
	}
	go func() {
		_, err := twin.WriteAt(second, 0)
		written <- err
	}()
	awaitStatus(t, other, "another flubberd owns the volume")
	if rig.ReadFile(t, image)[0] != first[0] {
		t.Fatal("a second guest wrote beside the first")
	}

	_, err = guest.Queue(0).Pause()
	rig.Check(t, err)
	rig.Check(t, <-written)
	if flushes := one.VM("a").Total.Requests.Flush; flushes != 1 || other.Status().Volumes[0].Owner != control.OwnerHere {
		t.Errorf("the first owner flushed %d times, and the other host's volume is %+v", flushes, other.Status().Volumes[0])
	}
	awaitStatus(t, one, "the next backup is full")
}

func TestMigrationIsRefusedWhereItCannotWork(t *testing.T) {
	t.Parallel()
	image := rig.Image(t, filepath.Join(rig.Dir(t), "a.img"), 1<<20)
	expectRefusal(t, tryDaemon(t, volumeAt(image, true)+"\nformat = 'qcow2'"), "qemu-nbd --shared")
	rig.StartDaemon(t, volumeAt(image, false))
	expectRefusal(t, tryDaemon(t, volumeAt(image, true)), "another flubberd")
}
