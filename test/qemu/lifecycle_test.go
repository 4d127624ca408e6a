package qemu

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"flubber/test/internal/guest"
	"flubber/test/internal/rig"
)

const (
	// backlog requests, at a cap of one a second, would take minutes to drain.
	backlog   = 200
	deepQueue = "queue-size=256"
	// dimms are more than the eight regions of the original memory table.
	dimms = 10
)

func TestPauseHotplugAndResetUnderLoad(t *testing.T) {
	t.Parallel()
	lifecycle(t, false)
}

func TestPauseHotplugAndResetWithDeepCappedBacklog(t *testing.T) {
	t.Parallel()
	lifecycle(t, true)
}

func lifecycle(t *testing.T, capped bool) {
	t.Helper()
	d := serve(t, reorderingDisk, "guest.img")
	g := guest.Boot(t, guest.Options{
		Programs: []string{churnProgram(t)},
		Kernel:   "memhp_default_state=offline",
		Args: slices.Concat(guest.VhostDisk("disk", d.Vhost("guest"), deepQueue),
			[]string{"-m", fmt.Sprintf("slots=%d,maxmem=4G", dimms)}),
	})
	m := machine{t: t, d: d, g: g, disk: "/dev/vda", capped: capped}

	stop := m.load()
	if capped {
		m.remapUnderACap()
	}
	m.pauseAndResume()
	m.plugMemory()
	m.unplugMemory()
	stop()
	m.useLastDIMM()
	m.reset()
}

// machine is a guest whose VM is named "guest", and the daemon that serves it.
type machine struct {
	t      *testing.T
	d      *rig.Daemon
	g      *guest.Guest
	disk   string
	capped bool // each event meets a deep backlog behind a cap
}

func (m machine) load() (stop func() int) {
	if m.capped {
		return startChurn(m.t, m.g, m.disk, backlog)
	}
	return startChurn(m.t, m.g, m.disk, 32)
}

// during runs an event under load. If the VM is capped, the event must not wait for the cap.
func (m machine) during(name string, event func()) {
	m.t.Helper()
	awaitProgress(m.t, m.d, 50)
	if !m.capped {
		event()
		return
	}
	m.d.Ctl("slo", "set", "guest", "--max-iops", "1")
	// The guest may merge a few neighbouring requests.
	rig.Eventually(m.t, "a backlog", func() bool { return m.pending() > backlog*3/4 })
	start := time.Now()
	event()
	if took := time.Since(start); took > backlog*time.Second/2 {
		m.t.Fatalf("%s took %v: it waited for the cap", name, took)
	}
	m.d.Ctl("slo", "clear", "guest")
}

func (m machine) pending() int { return m.d.VM("guest").Pending }

// remapUnderACap has the guest switch a range of its memory off and on in the q35 host bridge.
func (m machine) remapUnderACap() {
	const limit = 20
	m.d.Ctl("slo", "set", "guest", "--max-iops", fmt.Sprint(limit))
	began, before := time.Now(), m.d.VM("guest").Total.Requests.Sum()
	m.g.Run(`for i in $(seq 20); do for value in '\000' '\063'; do
		printf $value | dd of=/sys/bus/pci/devices/0000:00:00.0/config bs=1 seek=148 status=none
	done; done`)
	// A backlog may have been released before the cap was set.
	if moved := m.d.VM("guest").Total.Requests.Sum() - before; float64(moved) > backlog+limit*(time.Since(began).Seconds()+1) {
		m.t.Errorf("%d requests completed in %v under a cap of %d a second", moved, time.Since(began), limit)
	}
	m.d.Ctl("slo", "clear", "guest")
}

func (m machine) pauseAndResume() {
	m.during("pausing", func() {
		m.g.QMP("stop", nil, nil)
		if n := m.pending(); n != 0 {
			m.t.Fatalf("the paused guest has %d requests pending", n)
		}
		m.g.QMP("cont", nil, nil)
	})
}

func (m machine) plugMemory() {
	m.during("adding memory", func() {
		for i := range dimms {
			id := fmt.Sprint("dimm", i)
			m.g.QMP("object-add", guest.Arguments{"qom-type": "memory-backend-memfd", "id": id + "-ram", "size": 128 * mib, "share": true}, nil)
			m.g.QMP("device_add", guest.Arguments{"driver": "pc-dimm", "id": id, "memdev": id + "-ram"}, nil)
		}
		m.g.Run(fmt.Sprintf("until [ $(grep -l offline /sys/devices/system/memory/memory*/state | wc -l) = %d ]; do sleep 0.1; done", dimms))
	})
}

func (m machine) unplugMemory() {
	m.during("removing memory", func() {
		m.g.QMP("device_del", guest.Arguments{"id": "dimm0"}, nil)
		rig.Eventually(m.t, "the guest to give up a DIMM", func() bool {
			var plugged []struct{}
			m.g.QMP("query-memory-devices", nil, &plugged)
			return len(plugged) == dimms-1
		})
	})
}

// useLastDIMM puts I/O buffers in the last DIMM: Linux gives processes movable memory first.
func (m machine) useLastDIMM() {
	m.g.Run(`
		last=$(ls /sys/devices/system/memory | sed -n 's/^memory//p' | sort -n | tail -n 1)
		echo online_movable >/sys/devices/system/memory/memory$last/state`)
	stop := startChurn(m.t, m.g, m.disk, 32)
	awaitProgress(m.t, m.d, 200)
	expect(m.t, m.g, `awk '/^Node/ {zone = $4} zone == "Movable" && /nr_zone_.*_anon/ {pages += $2} END {print (pages > 0)}' /proc/zoneinfo`, "1")
	stop()
	expectQuietKernel(m.t, m.g)
}

// reset presses the reset button under load, and checks that the disk is whole and works afterwards.
func (m machine) reset() {
	const beyondChurn = "bs=1M skip=32 count=1 iflag=direct status=none | md5sum"
	m.g.Run("dd if=/dev/urandom of=" + m.disk + " bs=1M seek=32 count=1 conv=fsync")
	sum := m.g.Run("dd if=" + m.disk + " " + beyondChurn)

	m.load()
	m.during("resetting", func() {
		m.g.QMP("system_reset", nil, nil)
		// The firmware may already have sent a request of its own.
		rig.Eventually(m.t, "the old requests to drain", func() bool { return m.pending() <= 1 })
	})
	m.g.AwaitBoot()

	expect(m.t, m.g, "dd if="+m.disk+" "+beyondChurn, sum)
	stop := startChurn(m.t, m.g, m.disk, 32)
	awaitProgress(m.t, m.d, 200)
	stop()
	expectQuietKernel(m.t, m.g)
}
