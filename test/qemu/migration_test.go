package qemu

import (
	"testing"
	"time"

	"flubber/test/internal/guest"
	"flubber/test/internal/libvirt"
	"flubber/test/internal/rig"
)

// reordering makes a volume's requests complete out of order, and soon.
const reordering = `
	disk = "sata"
	[disk.sata]
	model = "hdd-ncq"
	model_seek = "1ms"`

// journey is something that befalls a running guest. Afterwards both daemons run, and the guest on h.source.
type journey struct {
	name string
	make func(h *hosts)
}

var journeys = []journey{
	{"dirty rate measured", func(h *hosts) { measureDirtyRate(h.t, h.guest) }},
	{"canceled while stopped", func(h *hosts) {
		h.reachSwitch()
		h.cancel()
	}},
	{"source restarted once the guest has left", func(h *hosts) {
		h.begin(h.prepare())
		h.hurry("completed")
		left := h.arrive()
		h.kill(h.destination, left)
		h.expectNoLateWrite(left)
	}},
	{"source dead throughout", func(h *hosts) {
		uri := h.prepare()
		h.kill(h.source, h.guest)
		h.begin(uri)
		h.hurry("completed")
		h.arrive().Quit()
		h.destination.Start()
	}},
}

// reachSwitch takes a migration to where the guest has stopped and not yet left.
func (h *hosts) reachSwitch() {
	h.t.Helper()
	h.haltBeforeSwitch(true)
	h.begin(h.prepare())
	h.hurry("pre-switchover")
}

// expectNoLateWrite starts the dead daemon that the guest has left, and lets the
// old QEMU reconnect. The guest is paused meanwhile, so that no lock is in the way.
func (h *hosts) expectNoLateWrite(left *guest.Guest) {
	h.t.Helper()
	h.awaitRequests()
	h.guest.QMP("stop", nil, nil)
	old := h.destination
	h.revive(old, left)
	measureDirtyRate(h.t, left) // which takes a second, and may end the logging for a moment
	left.Quit()
	if total := old.VM("guest").Total; total.Requests.Write > 0 {
		h.t.Fatalf("the source made %d writes after its guest had left", total.Requests.Write)
	}
	h.guest.QMP("cont", nil, nil)
}

func measureDirtyRate(t testing.TB, g *guest.Guest) {
	t.Helper()
	mode := "dirty-bitmap"
	if !*backports {
		mode = "page-sampling" // without KVM the other crashes QEMU 7.2, even one that has no disk
	}
	g.QMP("calc-dirty-rate", guest.Arguments{"calc-time": 1, "mode": mode}, nil)
	rig.Eventually(t, "the dirty rate", func() bool {
		var rate struct{ Status string }
		g.QMP("query-dirty-rate", nil, &rate)
		return rate.Status == "measured"
	})
}

// travel takes a guest that verifies its disk at depth 32 through the journeys.
func (h *hosts) travel(journeys ...journey) {
	h.t.Helper()
	h.boot()
	beginChurn(h.guest, "/dev/vda", 32)
	for _, j := range journeys {
		h.expectRunning()
		began := time.Now()
		h.t.Log(j.name)
		j.make(h)
		h.t.Logf("took %v", time.Since(began).Round(time.Millisecond))
	}
	h.expectRunning()
	endChurn(h.t, h.guest, "/dev/vda")
	expectQuietKernel(h.t, h.guest)
}

func TestGuestSurvivesMigrationsCancelsAndKills(t *testing.T) {
	t.Parallel()
	twoHosts(t, sharedFile(t), reordering).travel(journeys...)
}

func TestManagedSaveAndStartUnderLibvirt(t *testing.T) {
	t.Parallel()
	d := serve(t, "[volume.guest]\npath = \"guest.img\"\nsocket_group = \""+libvirt.Group+"\"\n"+reordering, "guest.img")
	libvirt.Share(t, d.Dir)
	host := libvirt.Start(t)
	domain := host.Define("guest", libvirt.Options{
		Guest: guest.Options{Programs: []string{churnProgram(t)}}, Elements: libvirt.SharedMemory, Devices: libvirt.VhostDisk("vda", d.Vhost("guest")),
	})
	domain.Start()
	beginChurn(domain, "/dev/vda", 32)
	awaitProgress(t, d, 100)
	host.Virsh("managedsave", domain.Name)
	d.Restart()
	domain.Resume()
	awaitProgress(t, d, 100)
	endChurn(t, domain, "/dev/vda")
}
