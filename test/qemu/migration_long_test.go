//go:build migration

package qemu

import (
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"flubber/internal/daemon/control"
	"flubber/internal/serve/vhost/frontend"
	"flubber/internal/serve/vhost/wire"
	"flubber/test/internal/guest"
	"flubber/test/internal/rig"
)

const rounds = 20

var longJourneys = []journey{
	{"saved and restored", func(h *hosts) {
		file := filepath.Join(rig.Dir(h.t), "saved")
		h.begin("exec:cat >" + file)
		h.hurry("completed")
		h.guest.Quit()
		h.source.Restart()
		h.source, h.destination = h.destination, h.source
		h.arriving = h.launch(h.destination, "-incoming", "exec:cat "+file)
		h.arrive()
	}},
	{"paused, source restarted, migrated", func(h *hosts) {
		h.guest.QMP("stop", nil, nil)
		h.restart(h.source, h.guest)
		rig.Eventually(h.t, "the paused guest's rings to start", func() bool { return !*backports || volumeOf(h.source).Owner == control.OwnerHere })
		h.begin(h.prepare())
		h.hurry("completed")
		h.arriving.QMP("cont", nil, nil)
		left := h.arrive()
		h.expectRunning()
		left.Quit()
	}},
	{"canceled while copying", func(h *hosts) {
		h.begin(h.prepare())
		h.expectRunning()
		h.cancel()
	}},
	{"source restarted while copying", func(h *hosts) {
		h.begin(h.prepare())
		h.restartWhileCopying()
		h.hurry("completed")
		h.arrive().Quit()
	}},
	{"source restarted while copying, canceled", func(h *hosts) {
		h.begin(h.prepare())
		h.restartWhileCopying()
		h.cancel()
	}},
	{"source dead from the copying on", func(h *hosts) {
		h.begin(h.prepare())
		h.source.Kill()
		h.hurry("completed")
		h.expectNoLateWrite(h.arrive())
	}},
	{"source restarted late in the copy", func(h *hosts) {
		h.copyMost()
		h.restartWhileCopying()
		h.hurry("completed")
		h.arrive().Quit()
	}},
	{"source killed late in the copy", func(h *hosts) {
		h.copyMost()
		h.source.Kill()
		h.hurry("completed")
		h.expectNoLateWrite(h.arrive())
	}},
	{"source stopped late in the copy", func(h *hosts) {
		h.copyMost()
		h.source.Stop()
		h.hurry("completed")
		h.expectNoLateWrite(h.arrive())
	}},
	{"source killed late in the copy, canceled", func(h *hosts) {
		h.copyMost()
		h.source.Kill()
		h.cancel()
		h.source.Start()
	}},
	{"source killed while stopped", func(h *hosts) {
		h.reachSwitch()
		h.kill(h.source, h.guest)
		h.resumeSwitch()
		h.expectNoLateWrite(h.arrive())
	}},
	{"source restarted while stopped", func(h *hosts) {
		h.reachSwitch()
		h.restart(h.source, h.guest)
		h.resumeSwitch()
		left := h.arrive()
		h.kill(h.destination, left)
		h.expectNoLateWrite(left)
	}},
	{"source restarted while stopped, canceled", func(h *hosts) {
		h.reachSwitch()
		h.restart(h.source, h.guest)
		h.cancel()
		h.leaveStaleQEMU("requests wait")
	}},
	{"source dead while stopped, canceled", func(h *hosts) {
		h.reachSwitch()
		h.kill(h.source, h.guest)
		h.cancel()
		h.revive(h.source, h.guest)
		h.leaveStaleQEMU("has not reconnected")
	}},
	{"destination restarted while copying", func(h *hosts) {
		h.begin(h.prepare())
		h.restart(h.destination, h.arriving)
		h.hurry("completed")
		h.arrive().Quit()
		h.expectRunning()
		h.leaveStaleQEMU("at the next restart")
	}},
	{"destination dead from the copying on", func(h *hosts) {
		h.begin(h.prepare())
		h.kill(h.destination, h.arriving)
		h.hurry("completed")
		h.arrive().Quit()
		h.revive(h.source, h.guest)
		h.leaveStaleQEMU("has not reconnected")
	}},
	{"destination killed while stopped", func(h *hosts) {
		h.reachSwitch()
		h.restart(h.destination, h.arriving)
		h.resumeSwitch()
		h.arrive().Quit()
		h.expectRunning()
		h.leaveStaleQEMU("at the next restart")
	}},
	{"destination killed on arrival", func(h *hosts) {
		h.migrate()
		h.restart(h.source, h.guest)
	}},
	{"both dead at the switch", func(h *hosts) {
		h.begin(h.prepare())
		h.source.Kill()
		h.kill(h.destination, h.arriving)
		h.hurry("completed")
		h.arrive().Quit()
		h.destination.Start()
		h.revive(h.source, h.guest)
		h.leaveStaleQEMU("has not reconnected")
	}},
}

// copyMost takes a migration to where the daemon has written to pages that were
// already copied. Only marks that QEMU has yet to read tell of them.
func (h *hosts) copyMost() {
	h.t.Helper()
	h.begin(h.prepare())
	h.guest.QMP("migrate-set-parameters", guest.Arguments{"max-bandwidth": 16 * mib}, nil)
	rig.Eventually(h.t, "most memory to be copied", func() bool {
		ram := h.awaitMigration("active").RAM
		return ram.Remaining < ram.Total/8
	})
	h.guest.QMP("migrate-set-parameters", guest.Arguments{"max-bandwidth": slowCopy}, nil)
	awaitProgress(h.t, h.source, 200)
}

// restartWhileCopying is restart for a source whose socket is kept open for a while by its stand-in.
func (h *hosts) restartWhileCopying() {
	h.t.Helper()
	h.source.Restart()
	rig.Eventually(h.t, "the guest's rings to start", func() bool { return h.source.VM("guest").Total.Requests.Sum() > 0 })
}

// leaveStaleQEMU is for QEMU 7.2, which never recovers from losing its daemon while
// the rings are stopped. Status must say so, and a migration must bring the disk back.
func (h *hosts) leaveStaleQEMU(warning string) {
	h.t.Helper()
	if !*backports {
		rig.Eventually(h.t, "status to say: "+warning, func() bool { return strings.Contains(h.source.Ctl("status"), warning) })
		h.migrate()
	}
}

var backAndForth = slices.Repeat([]journey{{"migrated", (*hosts).migrate}}, 2*rounds)

func TestMigrationBackAndForth(t *testing.T) {
	twoHosts(t, sharedFile(t), reordering).travel(backAndForth...)
}

// The daemons are given a log that QEMU never reads.
func TestMigrationCorruptsTheGuestIfPagesAreNotMarked(t *testing.T) {
	h := twoHosts(t, sharedFile(t), reordering)
	tapSockets(h).onRequest(func(m *wire.Message) {
		if m.Code == wire.SetLogBase {
			m.Close()
			decoy, _ := unix.MemfdCreate("decoy", unix.MFD_CLOEXEC) // a failure shows when the daemon maps it
			_ = unix.Ftruncate(decoy, 64*mib)
			m.Files = []int{decoy}
		}
	})
	h.boot()
	beginChurn(h.guest, "/dev/vda", 32)
	for i, j := range backAndForth {
		j.make(h)
		before := h.source.VM("guest").Total.Requests.Sum()
		var complaint string
		rig.Eventually(t, "the guest to go on or complain", func() bool {
			complaint = h.guest.Run("cat /tmp/churn-vda.log; dmesg | grep -E 'I/O error|not a head' || true")
			return complaint != "" || h.source.VM("guest").Total.Requests.Sum() > before+2000
		})
		if complaint != "" {
			t.Logf("after migration %d: %s", i+1, rig.Tail(complaint, 1))
			return
		}
	}
	t.Error("the guest noticed nothing, so the migrations that pass prove little")
}

func TestMigrationThroughKillsAtEveryStage(t *testing.T) {
	twoHosts(t, sharedFile(t), reordering).travel(longJourneys...)
}

// The daemon is killed as QEMU sends it a message of the switch.
func TestMigrationThroughKillsWithinTheSwitch(t *testing.T) {
	h := twoHosts(t, sharedFile(t), reordering)
	p := tapSockets(h)
	killAt := func(code wire.Code, victim func() *rig.Daemon) func(*hosts) {
		return func(h *hosts) {
			h.begin(h.prepare())
			d, killed := victim(), make(chan struct{})
			pid := d.Pid()
			p.onRequest(func(m *wire.Message) {
				if m.Code == code && pid != 0 {
					_ = syscall.Kill(pid, syscall.SIGKILL)
					pid = 0
					close(killed)
				}
			})
			h.hurry("completed")
			<-killed
			h.arrive().Quit()
			if d != h.source {
				d.Start()
				return
			}
			h.revive(d, h.guest)
			if !*backports {
				h.migrate() // the start may have failed, which leaves this QEMU stale
			}
		}
	}
	source, destination := func() *rig.Daemon { return h.source }, func() *rig.Daemon { return h.destination }
	h.travel(
		journey{"source killed at SET_VRING_ENABLE", killAt(wire.SetVringEnable, source)},
		journey{"source killed at GET_VRING_BASE", killAt(wire.GetVringBase, source)},
		journey{"destination killed at GET_INFLIGHT_FD", killAt(wire.GetInflightFD, destination)},
		journey{"destination killed at SET_VRING_KICK", killAt(wire.SetVringKick, destination)},
	)
}

func TestMigrationOnABlockDevice(t *testing.T) {
	device := strings.TrimSpace(rig.Run(t, "losetup", "--find", "--show", sharedFile(t)))
	t.Cleanup(func() { rig.Run(t, "losetup", "--detach", device) })
	twoHosts(t, device, "").travel(slices.Concat(backAndForth[:2], journeys)...)
}

func TestMigrationOnAnNBDServer(t *testing.T) {
	dir := rig.Dir(t)
	image, socket := filepath.Join(dir, "guest.qcow2"), filepath.Join(dir, "socket")
	rig.Run(t, "qemu-img", "create", "-f", "qcow2", image, "64M")
	rig.Start(t, "qemu-nbd", "--format=qcow2", "--shared=4", "--persistent", "--socket="+socket, image)
	rig.AwaitSocket(t, socket)
	twoHosts(t, "nbd+unix:///?socket="+socket, "").travel(slices.Concat(backAndForth[:2], journeys, backAndForth[:2])...)
}

// BenchmarkDowntime reports the longest that both QEMUs together wait for their
// daemons during a switch, and the longest downtime by QEMU's own account.
func BenchmarkDowntime(b *testing.B) {
	const spinning = "disk = \"sata\"\n[disk.sata]\nmodel = \"hdd\"\n[vm.guest]\niops = 50"
	for _, c := range []struct {
		name, config string
		busy         bool
	}{
		{"capped on this disk", "[vm.guest]\nmax_iops = 50", false},
		{"capped on a modelled SSD", "disk = \"ssd\"\n[disk.ssd]\nmodel = \"ssd\"\n[vm.guest]\nmax_iops = 50", false},
		{"on a busy modelled spinning disk", spinning, true},
		{"there with a latency target", spinning + "\nlatency = \"100ms\"", true},
	} {
		b.Run(c.name, func(b *testing.B) {
			h := twoHosts(b, sharedFile(b), c.config)
			p := tapSockets(h)
			h.boot()
			if c.busy {
				keepBusy(b, h.source)
				keepBusy(b, h.destination)
			}
			beginChurn(h.guest, "/dev/vda", backlog+backlog/10)
			var waits, downtimes, rates []float64
			for b.Loop() {
				h.begin(h.prepare())
				time.Sleep(3 * time.Second)
				rates = append(rates, h.source.VM("guest").Actual.IOPS)
				// An emulated guest may be too slow to build a backlog unaided.
				h.source.Ctl("slo", "set", "guest", "--iops", "1", "--max-iops", "1")
				rig.Eventually(b, "a backlog", func() bool { return h.source.VM("guest").Pending >= backlog+backlog/20 })
				h.source.Ctl("slo", "clear", "guest")
				p.onRequest(nil)
				downtimes = append(downtimes, float64(h.hurry("completed").Downtime))
				left := h.arrive()
				waits = append(waits, p.waiting().Seconds()*1000)
				left.Quit()
			}
			endChurn(b, h.guest, "/dev/vda")
			b.Logf("waits in ms: %.1f; downtimes: %v; IOPS while copying: %.0f", waits, downtimes, rates)
			b.ReportMetric(slices.Max(waits), "ms-waited")
			b.ReportMetric(slices.Max(downtimes), "ms-downtime")
			b.ReportMetric(slices.Min(rates), "IOPS-while-copying")
		})
	}
}

// keepBusy adds a neighbour that reads at random, 32 at once.
func keepBusy(t testing.TB, d *rig.Daemon) {
	t.Helper()
	d.Ctl("volume", "add", "neighbour", rig.Image(t, d.Path("neighbour.img"), 100<<30), "--disk", "sata")
	disk, err := frontend.Dial(t.Context(), d.Vhost("neighbour"), frontend.Options{})
	rig.Check(t, err)
	t.Cleanup(disk.Close)
	_, err = disk.Queue(0).Start(frontend.Load{Depth: 32, Random: true})
	rig.Check(t, err)
}
