package operator

import (
	"context"
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"flubber/blk"
	"flubber/internal/serve/vhost/frontend"
	"flubber/internal/testkit/slowfile"
	"flubber/test/internal/rig"
)

// startWithImage serves one image as volume a, with more config after its table.
func startWithImage(t *testing.T, more string) *rig.Daemon {
	t.Helper()
	d := rig.NewDaemon(t)
	rig.Image(t, d.Path("a.img"), 64<<20)
	d.Configure("[volume.a]\npath = 'a.img'\n" + more)
	d.Start()
	return d
}

func attach(t *testing.T, d *rig.Daemon, volume string) *frontend.Disk {
	t.Helper()
	rig.AwaitSocket(t, d.Vhost(volume))
	disk, err := frontend.Dial(t.Context(), d.Vhost(volume), frontend.Options{})
	rig.Check(t, err)
	t.Cleanup(disk.Close)
	return disk
}

func load(t *testing.T, disk *frontend.Disk, op blk.Op, depth int) *frontend.Run {
	t.Helper()
	run, err := disk.Queue(0).Start(frontend.Load{Op: op, Depth: depth, Random: true})
	rig.Check(t, err)
	return run
}

// expectCap measures from two seconds on. The cap may never be passed, but a
// busy machine may keep a guest under it, so reaching it is waited for.
func expectCap(t *testing.T, run *frontend.Run, limit blk.IOPS) {
	t.Helper()
	time.Sleep(2 * time.Second)
	run.Window()
	rig.Eventually(t, "the guest to reach its cap", func() bool {
		time.Sleep(2 * time.Second)
		rate := run.Window().IOPS()
		t.Logf("%.1f IOPS under a cap of %v", rate, limit)
		if rate > 1.05*limit {
			t.Fatal("that is over the cap")
		}
		return rate >= 0.95*limit
	})
}

func TestCapChangedUnderLoadHoldsAndOutlastsARestart(t *testing.T) {
	t.Parallel()
	d := startWithImage(t, "[vm.a]\nmax_iops = 2000\n")
	run := load(t, attach(t, d, "a"), blk.Read, 8)
	rig.Eventually(t, "the load to begin", func() bool { return d.VM("a").Total.Requests.Read > 500 })
	d.Ctl("slo", "set", "a", "--max-iops", "400")
	expectCap(t, run, 400)
	rig.Check(t, run.Stop())
	d.Restart()
	expectCap(t, load(t, attach(t, d, "a"), blk.Read, 8), 400)
}

func TestSIGTERMCompletesACappedBacklog(t *testing.T) {
	t.Parallel()
	const depth = 64 // which the cap would take ten minutes over
	d := startWithImage(t, "[vm.a]\nmax_iops = 0.1\n")
	disk := attach(t, d, "a")
	data, err := disk.Alloc(blk.Sector)
	rig.Check(t, err)
	copy(data, "written")
	queue := disk.Queue(0)
	for i := range depth {
		rig.Check(t, queue.Add(frontend.Request{Op: blk.Write, Offset: blk.Bytes(i) * blk.Sector, Length: blk.Sector, Data: data}))
	}
	queue.Kick()
	rig.Eventually(t, "the backlog to be logged", func() bool { return strings.Contains(d.Log(), "VM a has a long backlog") })
	d.Stop()

	completed, err := queue.Reap()
	rig.Check(t, err)
	if written := strings.Count(rig.ReadFile(t, d.Path("a.img")), "written"); len(completed) != depth || written != depth {
		t.Errorf("of %d writes, %d were completed and %d are in the image", depth, len(completed), written)
	}
}

func TestHungDiskStallsNeitherOtherDisksNorFlubberctl(t *testing.T) {
	t.Parallel()
	sick, err := slowfile.Mount(rig.Dir(t), slowfile.Options{Size: 64 * blk.MiB})
	rig.Check(t, err)
	t.Cleanup(func() { rig.Check(t, sick.Close()) })
	d := startWithImage(t, fmt.Sprintf("[volume.Sick]\npath = %q\n", sick.Path()))
	rig.Image(t, d.Path("b.img"), 1<<20)
	patient := attach(t, d, "Sick")
	resume := sync.OnceFunc(sick.Hang())
	t.Cleanup(resume)
	run := load(t, patient, blk.Write, 32)

	rig.Eventually(t, "status to warn of the stall", func() bool { return strings.Contains(d.Ctl("status"), "is stalled") })
	d.Ctl("slo", "set", "Sick", "--iops", "5")
	d.Ctl("volume", "add", "b", d.Path("b.img"))
	d.Reload()
	rig.Eventually(t, "the reload", func() bool { return strings.Contains(d.Log(), "reloaded the config") })
	for _, healthy := range []string{"a", "b"} {
		_, err := attach(t, d, healthy).WriteAt(make([]byte, 4096), 0)
		rig.Check(t, err)
	}
	resume()
	rig.Check(t, run.Stop())
	if got := run.Window(); got.Requests == 0 || got.Errors > 0 {
		t.Errorf("once its disk answered, the guest got %+v", got)
	}

	// Nor does a start wait for the disk, although its volume is the first by name.
	d.Stop()
	resume = sync.OnceFunc(sick.Hang())
	t.Cleanup(resume)
	d.Start()
	rig.Check(t, attach(t, d, "a").Flush())
	if status := d.Ctl("status"); !strings.Contains(status, "volume Sick is not being served: it is being opened") {
		t.Errorf("the status is:\n%s", status)
	}
	resume()
	rig.Check(t, attach(t, d, "Sick").Flush())
}

func TestStaleSocketsAreCleared(t *testing.T) {
	t.Parallel()
	d := startWithImage(t, "")
	d.Kill()
	d.Configure("[volume.renamed]\npath = 'a.img'\n")
	d.Start()
	rig.Check(t, attach(t, d, "renamed").Flush())
	for _, stale := range []string{d.Vhost("a"), d.NBD("a")} {
		if _, err := os.Stat(stale); err == nil {
			t.Errorf("%s is still there", stale)
		}
	}
}

func TestGuestCannotFloodTheLog(t *testing.T) {
	t.Parallel()
	d := startWithImage(t, "")
	for range 300 {
		for _, socket := range []string{d.Vhost("a"), d.NBD("a")} {
			conn, err := net.Dial("unix", socket)
			rig.Check(t, err)
			_, _ = conn.Write([]byte(strings.Repeat("garbage ", 8)))
			_, _ = io.Copy(io.Discard, conn) // until the daemon hangs up
			rig.Check(t, conn.Close())
		}
	}
	d.Stop()
	if warnings := strings.Count(d.Log(), `"level":"warn","volume":"a"`); warnings == 0 || warnings > 40 {
		t.Errorf("600 bad connections gave %d warnings", warnings)
	}
}

func TestSystemdIsToldOfReadinessReloadAndStop(t *testing.T) {
	t.Parallel()
	d := rig.NewDaemon(t)
	systemd, err := new(net.ListenConfig).ListenPacket(context.Background(), "unixgram", d.Path("notify"))
	rig.Check(t, err)
	defer systemd.Close()
	rig.Check(t, systemd.SetDeadline(time.Now().Add(rig.Timeout)))
	expect := func(prefix string) {
		t.Helper()
		message := make([]byte, 100)
		n, _, err := systemd.ReadFrom(message)
		if err != nil || !strings.HasPrefix(string(message[:n]), prefix) {
			t.Fatalf("got %q, %v; want %q", message[:n], err, prefix)
		}
	}
	d.Env = []string{"NOTIFY_SOCKET=" + d.Path("notify")}
	d.Configure("")
	d.Start()
	expect("READY=1")
	d.Reload()
	expect("RELOADING=1\nMONOTONIC_USEC=")
	expect("READY=1")
	d.Stop()
	expect("STOPPING=1")
}
