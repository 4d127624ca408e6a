package qemu

import (
	"flag"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"flubber/internal/daemon/control"
	"flubber/test/internal/guest"
	"flubber/test/internal/rig"
)

var backports = flag.Bool("backports", false, "migrate under the QEMU of Debian's backports")

// Speeds of copying, in bytes a second. The slow one keeps a migration going for minutes.
const slowCopy, fastCopy = 64 << 10, 4 << 30

// memory is 192 MiB and two pages. Without KVM, QEMU 7.2 misses some of a guest's
// own writes while it copies memory whose size is a multiple of 64 pages.
const memory = "196616K"

// stuckAfter is when a guest that should be busy is asked why it is not.
const stuckAfter = time.Minute

// hosts are two daemons that list one volume, and a guest that runs on one of them.
type hosts struct {
	t                   testing.TB
	source, destination *rig.Daemon
	guest, arriving     *guest.Guest // QEMU on each; the latter only during a migration

	qemu    string
	machine []string
	socket  func(*rig.Daemon) string
}

// twoHosts starts the daemons on storage. config follows the volume's path.
func twoHosts(t testing.TB, storage, config string) *hosts {
	t.Helper()
	config = fmt.Sprintf("[volume.guest]\npath = %q\nmigration = true\n%s", storage, config)
	h := &hosts{
		t: t, source: rig.StartDaemon(t, config), destination: rig.StartDaemon(t, config), qemu: guest.QEMU,
		socket: func(d *rig.Daemon) string { return d.Vhost("guest") },
	}
	if *backports {
		h.qemu = guest.BackportedQEMU(t)
	}
	return h
}

func sharedFile(t testing.TB) string {
	t.Helper()
	return rig.Image(t, filepath.Join(rig.Dir(t), "guest.img"), 64*mib)
}

func (h *hosts) boot() {
	h.t.Helper()
	h.machine = slices.Concat(
		[]string{"-machine", "q35,memory-backend=ram", "-m", memory, "-object", "memory-backend-memfd,id=ram,share=on,size=" + memory},
		guest.DirectBoot(h.t, guest.Options{Programs: []string{churnProgram(h.t)}}))
	h.guest = h.launch(h.source)
	h.guest.AwaitBoot()
}

func (h *hosts) launch(d *rig.Daemon, args ...string) *guest.Guest {
	h.t.Helper()
	return guest.LaunchWith(h.t, h.qemu, slices.Concat(h.machine, guest.VhostDisk("disk", h.socket(d), deepQueue), args)...)
}

// prepare starts the QEMU that awaits the guest, and returns where.
func (h *hosts) prepare() (uri string) {
	h.t.Helper()
	socket := filepath.Join(rig.Dir(h.t), "incoming")
	h.arriving = h.launch(h.destination, "-incoming", "unix:"+socket)
	rig.AwaitSocket(h.t, socket)
	return "unix:" + socket
}

// begin starts to copy the guest's memory, too slowly to finish.
func (h *hosts) begin(uri string) {
	h.t.Helper()
	h.guest.QMP("migrate-set-parameters", guest.Arguments{"max-bandwidth": slowCopy}, nil)
	h.guest.QMP("migrate", guest.Arguments{"uri": uri}, nil)
	h.awaitMigration("active")
}

// hurry lets the copy go on until the migration has a status.
func (h *hosts) hurry(status string) migration {
	h.t.Helper()
	h.guest.QMP("migrate-set-parameters", guest.Arguments{"max-bandwidth": fastCopy}, nil)
	return h.awaitMigration(status)
}

type migration struct {
	Status   string
	Downtime int // milliseconds
	RAM      struct{ Total, Remaining int }
}

func (h *hosts) awaitMigration(status string) (m migration) {
	h.t.Helper()
	rig.Eventually(h.t, "the migration to be "+status, func() bool {
		if h.guest.QMP("query-migrate", nil, &m); m.Status != status && (m.Status == "failed" || m.Status == "completed") {
			h.t.Fatalf("the migration has %s, and was to be %s", m.Status, status)
		}
		return m.Status == status
	})
	return m
}

// haltBeforeSwitch says whether a migration waits for resumeSwitch once the source's guest has stopped.
func (h *hosts) haltBeforeSwitch(on bool) {
	h.t.Helper()
	h.guest.QMP("migrate-set-capabilities", guest.Arguments{"capabilities": []guest.Arguments{{"capability": "pause-before-switchover", "state": on}}}, nil)
}

func (h *hosts) resumeSwitch() {
	h.t.Helper()
	h.guest.QMP("migrate-continue", guest.Arguments{"state": "pre-switchover"}, nil)
	h.awaitMigration("completed")
}

func (h *hosts) cancel() {
	h.t.Helper()
	h.guest.QMP("migrate_cancel", nil, nil)
	h.awaitMigration("cancelled")
	h.arriving.Quit()
	h.haltBeforeSwitch(false)
}

// arrive follows the guest, so that the hosts change roles. It returns the QEMU that is left behind.
func (h *hosts) arrive() (left *guest.Guest) {
	h.t.Helper()
	left, h.guest, h.arriving = h.guest, h.arriving, nil
	h.source, h.destination = h.destination, h.source
	rig.Eventually(h.t, "the guest to run", func() bool {
		var state struct{ Running bool }
		h.guest.QMP("query-status", nil, &state)
		return state.Running
	})
	return left
}

// migrate moves the guest at full speed.
func (h *hosts) migrate() {
	h.t.Helper()
	h.begin(h.prepare())
	h.hurry("completed")
	h.arrive().Quit()
}

// awaitRequests waits until the guest's disk works. A guest that has found a wrong byte is asked for it.
func (h *hosts) awaitRequests() {
	h.t.Helper()
	requests := func() int64 { return h.source.VM("guest").Total.Requests.Sum() }
	before, began := requests(), time.Now()
	rig.Eventually(h.t, "the guest's requests to complete", func() bool {
		if time.Since(began) > stuckAfter {
			h.t.Fatalf("the guest has stopped sending:\n%s\n%s", h.source.Ctl("status"),
				h.guest.Run("cat "+churnFiles("/dev/vda")+".log /sys/block/vda/inflight; dmesg | tail"))
		}
		return requests() >= before+100
	})
}

// expectRunning waits until the guest's disk works, on a host that says that it owns it.
func (h *hosts) expectRunning() {
	h.t.Helper()
	h.awaitRequests()
	if here, there := volumeOf(h.source).Owner, volumeOf(h.destination).Owner; here != control.OwnerHere || there == control.OwnerHere {
		h.t.Fatalf("the owner is %q on the guest's host, and %q on the other", here, there)
	}
}

func volumeOf(d *rig.Daemon) control.Volume { return d.Status().Volumes[0] }

// kill kills a daemon, and waits until its QEMU has seen that.
func (h *hosts) kill(d *rig.Daemon, g *guest.Guest) {
	h.t.Helper()
	d.Kill()
	h.awaitSocket(g, false)
}

// revive starts a daemon, and waits until its QEMU has reconnected.
func (h *hosts) revive(d *rig.Daemon, g *guest.Guest) {
	h.t.Helper()
	d.Start()
	h.awaitSocket(g, true)
}

func (h *hosts) restart(d *rig.Daemon, g *guest.Guest) {
	h.t.Helper()
	h.kill(d, g)
	h.revive(d, g)
}

func (h *hosts) awaitSocket(g *guest.Guest, connected bool) {
	h.t.Helper()
	rig.Eventually(h.t, fmt.Sprint("QEMU's being connected to be ", connected), func() bool {
		var devices []struct{ Label, Filename string }
		g.QMP("query-chardev", nil, &devices)
		return slices.ContainsFunc(devices, func(d struct{ Label, Filename string }) bool {
			return d.Label == "disk" && strings.HasPrefix(d.Filename, "disconnected") != connected
		})
	})
}
