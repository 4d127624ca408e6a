package outage

import (
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"flubber/internal/storage/health"
	"flubber/test/internal/rig"
)

// faults are the ways in which a server goes, by the problem that each shows as.
var faults = map[health.Kind]struct{ begin, end func(*server) }{
	"nbd-away":    {func(s *server) { s.Kill() }, (*server).start},
	"nbd-stalled": {(*server).stall, (*server).unstall},
}

// serveNeighbours puts the server's export "a" and the image "b" on one disk that seeks.
func serveNeighbours(t *testing.T) (*rig.Daemon, *server) {
	d := newDaemon(t)
	s := qemuNBD(t, d, "unix", "--persistent")
	rig.Image(t, d.Path("b.img"), size)
	d.Configure(fmt.Sprintf(`
		[vm.a]
		latency = "30ms"
		[vm.b]
		latency = "30ms"
		[volume.a]
		path = %q
		disk = "sata"
		[volume.b]
		path = "b.img"
		disk = "sata"
		[disk.sata]
		read_position = "8ms"
		write_position = "8ms"`, s.uri()))
	d.Start()
	return d, s
}

func TestTroubledServerFreezesNoNeighbour(t *testing.T) {
	t.Parallel()
	for kind, fault := range faults {
		t.Run(string(kind), func(t *testing.T) {
			d, s := serveNeighbours(t)
			a, b := attach(t, d, "a"), attach(t, d, "b")
			a.do(write(0, fill(1)))
			b.do(read(0, block))
			fault.begin(s)
			for i := range 100 {
				a.post(write((2*i+2)*block, fill(2)))
			}
			awaitPending(t, d)
			for !hasProblem(d, kind) {
				b.do(write(0, fill(3)), flush())
				time.Sleep(50 * time.Millisecond)
			}
			b.do(write(0, fill(3)), flush())
			if status := d.Ctl("status"); !strings.Contains(status, string(kind)) {
				t.Errorf("the status is:\n%s", status)
			}

			fault.end(s)
			rig.Check(t, a.await())
			a.expect(0, fill(1))
			a.expect(200*block, fill(2))
			awaitHealth(t, d)
		})
	}
}

func TestRemovalDoesNotWaitForATroubledServer(t *testing.T) {
	t.Parallel()
	for kind, fault := range faults {
		t.Run(string(kind), func(t *testing.T) {
			d, s := serveNeighbours(t)
			disk := attachVhost(t, d, "a")
			_, err := disk.WriteAt(fill(1), 0)
			rig.Check(t, err)
			fault.begin(s)
			go func() { _, _ = disk.WriteAt(fill(2), block) }()
			a := attach(t, d, "a")
			for i := range 100 {
				a.post(read(2*i*block, block))
			}
			awaitPending(t, d)
			if removed := d.TryCtl("volume", "remove", "a", "--force"); !strings.Contains(removed.Stderr, "may lack recent writes") {
				t.Errorf("volume remove said %+v", removed)
			}
			if volumes := d.Status().Volumes; len(volumes) != 1 {
				t.Errorf("the volumes are %+v", volumes)
			}
			attach(t, d, "b").do(write(0, fill(3)), flush())
		})
	}
}

func TestSIGTERMDoesNotWaitForATroubledServer(t *testing.T) {
	t.Parallel()
	for kind, fault := range faults {
		t.Run(string(kind), func(t *testing.T) {
			d, s := serveNeighbours(t)
			disk := attachVhost(t, d, "a")
			fault.begin(s)
			written := make(chan error, 1)
			go func() {
				_, err := disk.WriteAt(fill(1), 0)
				written <- err
			}()
			awaitPending(t, d)
			promptly(t, "a restart", func() {
				rig.Check(t, syscall.Kill(d.Pid(), syscall.SIGTERM))
				rig.Eventually(t, "the daemon to exit", func() bool { return syscall.Kill(d.Pid(), 0) != nil })
				d.Start()
				attach(t, d, "b").do(flush())
			})

			// The guest's write was left for the next daemon, and not failed.
			fault.end(s)
			rig.Check(t, <-written)
			rig.Check(t, disk.Flush())
			attach(t, d, "a").expect(0, fill(1))
		})
	}
}

func TestCheckPassesWhenAServedImageHasGone(t *testing.T) {
	t.Parallel()
	for name, harm := range map[string]func(string) error{
		"removed":   os.Remove,
		"emptied":   func(path string) error { return os.Truncate(path, 0) },
		"cut short": func(path string) error { return os.Truncate(path, block) },
	} {
		t.Run(name, func(t *testing.T) {
			d := newDaemon(t)
			image := rig.Image(t, d.Path("a.img"), size)
			const volume = "[volume.a]\npath = \"a.img\"\nsize = \"1MiB\"\n"
			d.Configure(volume)
			d.Start()
			d.Configure(strings.Replace(volume, "1MiB", "1GiB", 1))
			if checked := check(t, d); checked.Status == 0 {
				t.Errorf("of a slice that is too long, --check said %+v", checked)
			}

			rig.Check(t, harm(image))
			d.Configure(volume)
			if checked := check(t, d); checked.Status != 0 || !strings.Contains(checked.Stderr, "warning") {
				t.Errorf("--check said %+v", checked)
			}
			d.Configure(volume + "[volume.new]\npath = \"typo.img\"")
			if checked := check(t, d); checked.Status == 0 {
				t.Errorf("of a new volume with no image, --check said %+v", checked)
			}
		})
	}
}

func TestPausedCopyIsNotDropped(t *testing.T) {
	d := newDaemon(t)
	const large = 512 << 20
	rig.Image(t, d.Path("a.img"), large)
	d.Configure("[vm.a]\nmax_iops = 1\n[volume.a]\npath = \"a.img\"")
	d.Start()
	copying := rig.Start(t, "nbdcopy", "-C8", "-T8", "--no-extents", "--request-size=1048576", "--queue-size=33554432", d.NBDURI("a"), "null:")
	rig.Eventually(t, "the buffers to fill", func() bool { return d.VM("a").Pending > 64 })
	copying.Signal(syscall.SIGSTOP)
	d.Ctl("slo", "set", "a", "--max-iops", "1000000")
	time.Sleep(8 * time.Second)
	copying.Signal(syscall.SIGCONT)
	copying.Succeed()
}
