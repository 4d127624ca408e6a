package outage

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"flubber/internal/nbd"
	"flubber/test/internal/rig"
)

func TestDepartedClientsWritesAreNotReplayed(t *testing.T) {
	t.Parallel()
	revert := func(s *server) {
		rig.Run(s.t, "qemu-img", "snapshot", "-a", "empty", s.image)
		s.start()
	}
	for name, story := range map[string]func(*testing.T, *rig.Daemon, *server){
		"it leaves first": func(t *testing.T, d *rig.Daemon, s *server) {
			c := attach(t, d, "a")
			c.do(write(block, fill(1)))
			c.leave()
			s.Stop()
			revert(s)
		},
		"the server leaves first, and the next client is early": func(t *testing.T, d *rig.Daemon, s *server) {
			c := attach(t, d, "a")
			c.do(write(block, fill(1)))
			s.Stop()
			c.post(write(2*block, fill(2)))
			awaitPending(t, d)
			c.leave()
			awaitDetached(t, d)
			attach(t, d, "a")
			revert(s)
		},
		"a vhost-user guest dies with a write waiting, and the next client is early": func(t *testing.T, d *rig.Daemon, s *server) {
			disk := attachVhost(t, d, "a")
			_, err := disk.WriteAt(fill(1), block)
			rig.Check(t, err)
			s.Stop()
			go func() { _, _ = disk.WriteAt(fill(2), 2*block) }()
			awaitPending(t, d)
			time.Sleep(700 * time.Millisecond) // until the daemon dials, and so looks, only now and then
			disk.Close()
			attach(t, d, "a")
			revert(s)
		},
		"the daemon is killed too": func(t *testing.T, d *rig.Daemon, s *server) {
			c := attach(t, d, "a")
			c.do(write(block, fill(1)))
			s.Stop()
			c.leave()
			rig.Eventually(t, "a warning", func() bool { return strings.Contains(d.Log(), "not sent again") })
			d.Kill()
			revert(s)
			d.Start()
		},
	} {
		t.Run(name, func(t *testing.T) {
			d := newDaemon(t)
			s := qemuNBD(t, d, "unix", "--persistent")
			s.Stop()
			rig.Run(t, "qemu-img", "snapshot", "-c", "empty", s.image)
			s.start()
			s.serve(d)
			story(t, d, s)
			c := attach(t, d, "a")
			c.expect(block, make([]byte, 2*block))
			c.do(write(0, fill(3)), flush())
		})
	}
}

func TestDepartedClientsMergedWritesAreNotTriedAgain(t *testing.T) {
	d := newDaemon(t)
	s := qemuNBD(t, d, "unix", "--persistent")
	d.Configure(fmt.Sprintf("[volume.a]\npath = %q\ndisk = 'slow'\n[disk.slow]\nread_position = '8ms'\nwrite_position = '8ms'\nwrite_overhead = '1ms'", s.uri()))
	d.Start()
	c := attach(t, d, "a")
	var writes []*request
	for i := range 32 {
		writes = append(writes, write(i*block, fill(1)))
	}
	s.stall()
	c.post(writes...)
	awaitPending(t, d)
	time.Sleep(700 * time.Millisecond) // until the disk's window lets the merged ones follow
	s.Kill()
	c.leave()
	awaitDetached(t, d)
	c = attach(t, d, "a")
	s.start()
	c.do(flush())
	c.expect(0, make([]byte, len(writes)*block))
}

// logged has nbdkit note its requests beside the image.
var logged = []string{"--filter=log", "logfile=IMAGE.log"}

func (s *server) awaitFlush() {
	s.t.Helper()
	rig.Eventually(s.t, "a flush", func() bool { return strings.Contains(rig.ReadFile(s.t, s.image+".log"), "...Flush") })
}

func TestDepartedClientsWritesAreFlushed(t *testing.T) {
	d := newDaemon(t)
	s := nbdkit(t, d, "unix", append(logged[:1:1], append(volatile, logged[1])...)...)
	s.serve(d)
	c := attach(t, d, "a")
	c.do(write(0, fill(1)))
	c.leave()
	s.awaitFlush()
	s.Kill()
	s.start()
	attach(t, d, "a").expect(0, fill(1))
}

func TestAttachedGuestIsNotMovedToAnotherImage(t *testing.T) {
	t.Parallel()
	fua := write(8*block, fill(1))
	fua.Flags = nbd.CmdFUA
	for name, c := range map[string]struct {
		before []*request
		other  byte // fills the image that takes its place
	}{
		"an unrelated one":        {nil, 9},
		"its past, after a flush": {[]*request{write(8*block, fill(1)), flush()}, 0},
		"its past, after FUA":     {[]*request{fua}, 0},
	} {
		t.Run(name, func(t *testing.T) {
			d := newDaemon(t)
			s := nbdkit(t, d, "unix", volatile...)
			s.serve(d)
			guest := attach(t, d, "a")
			guest.expect(0, fill(0))
			guest.do(append(c.before, write(block, fill(2)))...)
			s.Kill()
			rig.Check(t, os.Rename(s.image, s.image+".own"))
			other := strings.Repeat(string(c.other), size)
			rig.WriteFile(t, s.image, other)
			s.start()
			guest.post(flush())
			awaitProblem(t, d, "nbd-changed")
			if s.Stop(); rig.ReadFile(t, s.image) != other {
				t.Error("the other image was written")
			}

			rig.Check(t, os.Rename(s.image+".own", s.image))
			s.start()
			rig.Check(t, guest.await())
			guest.expect(block, fill(2))
			awaitHealth(t, d)
		})
	}
}

func TestChangedExportCanBeAccepted(t *testing.T) {
	d := newDaemon(t)
	s := nbdkit(t, d, "unix", "memory", fmt.Sprint(size))
	s.serve(d)
	disk := attachVhost(t, d, "a")
	_, err := disk.WriteAt(fill(1), 0)
	rig.Check(t, errors.Join(err, disk.Flush()))
	s.Kill()
	s.start()
	awaitProblem(t, d, "nbd-changed")
	d.Ctl("volume", "accept", "a")
	_, err = disk.WriteAt(fill(2), 0)
	rig.Check(t, errors.Join(err, disk.Flush()))
}

func TestRestartedDaemonFlushesWhatTheLastOneLeft(t *testing.T) {
	t.Parallel()
	for _, network := range []string{"unix", "tcp"} {
		t.Run(network, func(t *testing.T) {
			d := newDaemon(t)
			s := nbdkit(t, d, network, append(logged[:1:1], append(volatile, logged[1])...)...)
			s.serve(d)
			attach(t, d, "a").do(write(0, fill(1)), write(100, fill(2)[:1000]))
			d.Restart()
			s.awaitFlush()
			c := attach(t, d, "a")
			c.expect(100, fill(2)[:1000])
			s.Kill()
			s.start()
			c.do(flush())
			c.expect(0, fill(1)[:100])
		})
	}
}

func TestFlushFailsIfDaemonAndServerDieTogether(t *testing.T) {
	t.Parallel()
	for _, network := range []string{"unix", "tcp"} {
		t.Run(network, func(t *testing.T) {
			d := newDaemon(t)
			s := qemuNBD(t, d, network, "--persistent")
			// On a very slow machine the daemon may flush by itself first.
			for at, lost := 0, false; !lost; at += 1 << 20 {
				s.serve(d)
				attach(t, d, "a").do(write(at, fill(1)))
				d.Kill()
				s.Kill()
				lost = rig.Exec(t, "qemu-io", "-r", "-c", fmt.Sprintf("read -P 0 %d 512", at), s.image).Status == 0
				s.start()
			}
			d.Start()
			awaitProblem(t, d, "flush-failed")
			d.Restart() // no guest has been told yet
			c := attach(t, d, "a")
			for range 2 {
				if c.try(flush()) == nil {
					t.Error("a flush succeeded, and the write is gone")
				}
			}
			d.Ctl("volume", "accept", "a")
			attach(t, d, "a").do(write(0, fill(2)), flush())
		})
	}
}

// holding is a server that holds the first write until IMAGE.go exists, and then makes IMAGE.landed.
var holding = []string{
	"eval", "thread_model=echo parallel", fmt.Sprint("get_size=echo ", size), "flush=true",
	"pread=dd if=IMAGE skip=$4 count=$3 iflag=skip_bytes,count_bytes status=none",
	`pwrite=cat >$tmpdir/$$
	if mkdir IMAGE.held 2>/dev/null; then first=1; until [ -e IMAGE.go ]; do sleep 0.02; done; fi
	dd if=$tmpdir/$$ of=IMAGE seek=$4 oflag=seek_bytes conv=notrunc status=none
	[ -z "$first" ] || touch IMAGE.landed`,
}

func TestKilledDaemonsWriteCannotUndoItsSuccessors(t *testing.T) {
	t.Parallel()
	for _, network := range []string{"unix", "tcp"} {
		t.Run(network, func(t *testing.T) {
			d := newDaemon(t)
			s := nbdkit(t, d, network, holding...)
			s.serve(d)
			attach(t, d, "a").post(write(0, fill(1)))
			rig.Eventually(t, "the write to be held", func() bool { return exists(s.image + ".held") })
			d.Restart()
			d.Restart() // the wait itself survives a kill
			c := attach(t, d, "a")
			c.post(write(0, fill(2)))
			if network == "unix" { // where it lasts as long as it must
				awaitProblem(t, d, "nbd-stalled")
			} else {
				time.Sleep(500 * time.Millisecond)
			}
			rig.WriteFile(t, s.image+".go", "")
			rig.Check(t, c.await())
			c.do(flush())
			rig.Eventually(t, "the old write to land", func() bool { return exists(s.image + ".landed") })
			c.expect(0, fill(2))
		})
	}
}

func TestStalledTCPServerIsKept(t *testing.T) {
	d := newDaemon(t)
	s := nbdkit(t, d, "tcp", "file", "IMAGE")
	s.serve(d)
	c := attach(t, d, "a")
	s.stall()
	c.post(write(0, make([]byte, 16<<20)))
	awaitProblem(t, d, "nbd-stalled")
	if *long {
		time.Sleep(time.Minute)
	}
	s.unstall()
	rig.Check(t, c.await())
	awaitHealth(t, d)
	if strings.Contains(d.Log(), "lost the NBD server") {
		t.Error("the connection was dropped")
	}
}
