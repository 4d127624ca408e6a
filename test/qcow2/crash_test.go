package qcow2

import (
	"bytes"
	"encoding/binary"
	"flag"
	"math/rand/v2"
	"os"
	"strings"
	"sync/atomic"
	"testing"

	"flubber/test/internal/rig"
)

var kills = flag.Int("kills", 6, "how many times to kill the daemon or its qemu-nbd")

func TestWritesAndImageSurviveKillsOfEitherProcess(t *testing.T) {
	h := newHost(t)
	h.Start()
	disk := h.attach()
	var writes atomic.Int64
	var stop atomic.Bool
	failure := make(chan error, 1)
	go func() {
		random := rand.New(rand.NewPCG(1, 2))
		var err error
		for err == nil && !stop.Load() {
			n := writes.Add(1)
			err = h.write(disk, 512*random.IntN(imageSize/512-16), bytes.Repeat([]byte{byte(n), byte(n >> 8)}, 256*(1+random.IntN(16))))
			if err == nil && n%7 == 0 {
				err = disk.Flush()
			}
		}
		failure <- err
	}()
	for kill := range *kills {
		goal := writes.Load() + 10
		rig.Eventually(t, "the guest to write", func() bool { return writes.Load() > goal || len(failure) > 0 })
		if kill%2 == 0 {
			h.awaitServerAfter(h.killServer())
		} else {
			h.Restart()
		}
	}
	stop.Store(true)
	rig.Check(t, <-failure)
	rig.Check(t, disk.Flush())
	h.Stop()
	h.expectWhole()
}

// Only qemu-nbd's memory knows where a new cluster lies until it flushes or exits.
func TestKilledDaemonLeavesUnflushedWritesAndNoServer(t *testing.T) {
	h := newHost(t)
	h.Start()
	rig.Check(t, h.write(h.attach(), 1<<20, bytes.Repeat([]byte("new!"), 1024)))
	h.Kill()
	rig.Run(t, "flock", h.Path("run/qcow2/a.lock"), "true")
	h.expectWhole()
}

func TestLeakedClustersAreFreedAfterAKill(t *testing.T) {
	h := newHost(t)
	// A kill leaks what is counted and not yet mapped. Emptying the L1 table does the same for certain.
	rig.Run(t, "qemu-io", "-c", "write 0 64k", h.image)
	image := []byte(rig.ReadFile(t, h.image))
	clear(image[binary.BigEndian.Uint64(image[40:]):][:8])
	rig.WriteFile(t, h.image, string(image))
	const leaks = 3
	if r := rig.Exec(t, "qemu-img", "check", h.image); r.Status != leaks {
		t.Fatalf("the test's image has no leak: %+v", r)
	}
	h.Start()
	h.awaitServerAfter(h.killServer())
	h.Stop()
	h.expectWhole()
}

func TestServerIsNotRestartedOnAnotherFile(t *testing.T) {
	h := newHost(t)
	h.Start()
	disk := h.attach()
	rig.Check(t, h.write(disk, 0, bytes.Repeat([]byte("ours"), 1024)))
	rig.Check(t, os.Rename(h.image, h.Path("aside")))
	rig.Run(t, "qemu-img", "create", "-f", "qcow2", h.image, "16M")
	other := rig.ReadFile(t, h.image)
	h.killServer()
	rig.Eventually(t, "status to say why", func() bool {
		for _, p := range h.Status().Volumes[0].Problems {
			if p.Kind == "qcow2-down" {
				return true
			}
		}
		return false
	})
	if rig.ReadFile(t, h.image) != other {
		t.Error("the other file was written to")
	}
	rig.Check(t, os.Rename(h.Path("aside"), h.image))
	rig.Check(t, disk.Flush())
	h.Stop()
	h.expectWhole()
}

// virt-manager makes such images. After a kill they count too few clusters, until QEMU next opens them.
func TestLazyRefcountsAreRebuiltAfterAKill(t *testing.T) {
	h := newHost(t)
	rig.Run(t, "qemu-img", "amend", "-o", "lazy_refcounts=on", h.image)
	h.Start()
	disk := h.attach()
	for n := range 3 {
		rig.Check(t, h.write(disk, n<<20, bytes.Repeat([]byte{byte(n)}, 128<<10)))
		rig.Check(t, disk.Flush())
		if killed := h.killServer(); n < 2 {
			h.awaitServerAfter(killed)
		}
	}
	h.Stop()
	h.expectWhole()
	if strings.Contains(h.Log(), "qcow2-check") {
		t.Error("the daemon warned of a sound image")
	}
}

func TestResizeNamesTheFixForABitmapThatAKillSpoiled(t *testing.T) {
	h := newHost(t)
	rig.Run(t, "qemu-img", "bitmap", "--add", h.image, "nightly")
	h.Start()
	h.awaitServerAfter(h.killServer())
	if r := h.TryCtl("volume", "resize", "a", "+1MiB"); !strings.Contains(r.Stderr, "nightly") || !strings.Contains(r.Stderr, "qemu-img bitmap --remove") {
		t.Errorf("got %+v", r)
	}
	h.Stop()
	h.expectWhole()
}
