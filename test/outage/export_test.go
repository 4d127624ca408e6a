package outage

import (
	"fmt"
	"net"
	"os"
	"strings"
	"testing"

	"flubber/test/internal/rig"
)

func TestSlicesThatMeetInABlockKeepEachOthersWrites(t *testing.T) {
	const meet, sector = 1<<20 + 512, 512
	d := newDaemon(t)
	s := nbdkit(t, d, "unix", append([]string{"--filter=blocksize-policy"}, append(volatile, "blocksize-minimum=4096", "blocksize-error-policy=error")...)...)
	d.Configure(fmt.Sprintf("[volume.a]\npath = %q\nsize = %d\n[volume.b]\npath = %[1]q\noffset = %[2]d", s.uri(), meet))
	d.Start()
	a, b := attach(t, d, "a"), attach(t, d, "b")
	for n := range byte(100) {
		a.post(write(meet-sector, fill(n)[:sector]))
		b.post(write(0, fill(n)[:sector]))
		rig.Check(t, a.await())
		rig.Check(t, b.await())
		a.expect(meet-sector, fill(n)[:sector])
		if b.expect(0, fill(n)[:sector]); t.Failed() {
			return
		}
	}

	// Nor may one's replay bring back what the other has replaced.
	a.do(write(meet-sector, fill(200)[:sector]))
	b.do(write(0, fill(201)[:sector]), flush())
	s.Kill()
	s.start()
	a.expect(meet-sector, fill(200)[:sector])
	b.expect(0, fill(201)[:sector])
}

func TestOneExportUnderTwoNamesIsRefused(t *testing.T) {
	t.Parallel()
	for name, alias := range map[string]func(*server) string{
		"unix symlink": func(s *server) string {
			rig.Check(s.t, os.Symlink(s.address, s.address+"2"))
			return s.uri() + "2"
		},
		"unix link": func(s *server) string {
			rig.Check(s.t, os.Link(s.address, s.address+"2"))
			return s.uri() + "2"
		},
		"tcp name": func(s *server) string {
			_, port, _ := net.SplitHostPort(s.address)
			return "nbd://localhost:0" + port
		},
	} {
		t.Run(name, func(t *testing.T) {
			d := newDaemon(t)
			s := nbdkit(t, d, strings.Fields(name)[0], "file", "IMAGE")
			other := alias(s)
			s.serve(d)
			if added := d.TryCtl("volume", "add", "b", other); !strings.Contains(added.Stderr, "overlaps volume a") {
				t.Fatalf("volume add said %+v", added)
			}
			both := fmt.Sprintf("[volume.a]\npath = %q\n[volume.b]\npath = %q", s.uri(), other)
			d.Configure(both)
			if checked := check(t, d); checked.Status == 0 || !strings.Contains(checked.Stderr, "overlaps volume a") {
				t.Errorf("--check said %+v", checked)
			}

			// Two that have each been served stay so, as an earlier release would have it.
			d.Stop()
			d.Configure(fmt.Sprintf("[volume.b]\npath = %q", other))
			d.Start()
			d.Stop()
			d.Configure(both)
			d.Start()
			attach(t, d, "a").do(flush())
			attach(t, d, "b").do(flush())
			rig.Eventually(t, "a warning", func() bool { return strings.Contains(d.Log(), "overlaps volume") })
		})
	}
}

func check(t *testing.T, d *rig.Daemon) rig.Result {
	return rig.Exec(t, d.Binary("flubberd"), "--config", d.ConfigPath, "--check")
}

func TestResizeDoesNotEndTheServer(t *testing.T) {
	t.Parallel()
	t.Run("that takes one client", func(t *testing.T) {
		d := newDaemon(t)
		s := qemuNBD(t, d, "unix")
		d.Configure(fmt.Sprintf("[volume.a]\npath = %q\nsize = \"8MiB\"", s.uri()))
		d.Start()
		d.Ctl("volume", "resize", "a", "16MiB")
		if resized := d.TryCtl("volume", "resize", "a", "1GiB"); !strings.Contains(resized.Stderr, "restart the server") {
			t.Errorf("volume resize said %+v", resized)
		}
		attach(t, d, "a").do(write(12<<20, fill(1)), flush())
	})
	t.Run("that takes more", func(t *testing.T) {
		d := newDaemon(t)
		s := nbdkit(t, d, "unix", logged[0], "file", "IMAGE", logged[1])
		s.serve(d)
		rig.Check(t, os.Truncate(s.image, 2*size))
		d.Ctl("volume", "resize", "a", fmt.Sprint(2*size))
		clients := 0
		for line := range strings.Lines(rig.ReadFile(t, s.image+".log")) {
			if strings.Contains(line, " Connect ") {
				clients++
			} else if clients -= strings.Count(line, " Disconnect "); clients == 0 && strings.Contains(line, " Disconnect ") {
				t.Error("the server was left without a client")
			}
		}
		attach(t, d, "a").do(write(size, fill(1)), flush())
	})
}

func TestServerWithoutFlushIsReported(t *testing.T) {
	d := newDaemon(t)
	nbdkit(t, d, "unix", "eval", fmt.Sprint("get_size=echo ", size), "pread=head -c $3 /dev/zero", "pwrite=cat >/dev/null").serve(d)
	awaitProblem(t, d, "no-flush")
	attach(t, d, "a").do(write(0, fill(1)), flush())
}

func TestFlushesThatFailForGoodAreReported(t *testing.T) {
	d := newDaemon(t)
	nbdkit(t, d, "unix", "eval", fmt.Sprint("get_size=echo ", size), "pread=head -c $3 /dev/zero", "pwrite=cat >/dev/null", "flush=echo EIO >&2; exit 1").serve(d)
	c := attach(t, d, "a")
	c.do(write(0, fill(1)))
	c.leave() // so no guest's flush ever meets the error
	awaitProblem(t, d, "flush-failed")
	if failure := d.Status().Volumes[0].Failure(); failure != "flush-failed" {
		t.Errorf("the volume's failure is %q", failure)
	}
}
