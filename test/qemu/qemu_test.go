// Package qemu tests flubberd under real QEMU and Linux guests.
package qemu

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"flubber/test/internal/guest"
	"flubber/test/internal/rig"
)

const mib = 1 << 20

// reorderingDisk is modelled with command queuing, so requests complete out of order.
const reorderingDisk = `
	[volume.guest]
	path = "guest.img"
	disk = "sata"
	[disk.sata]
	model = "hdd-ncq"`

// serve starts a daemon on config, after making each image of the given name with 64 MiB.
func serve(t *testing.T, config string, images ...string) *rig.Daemon {
	t.Helper()
	d := rig.NewDaemon(t)
	for _, name := range images {
		rig.Image(t, d.Path(name), 64*mib)
	}
	d.Configure(config)
	d.Start()
	return d
}

// expect checks the output of a script in the guest.
func expect(t testing.TB, g *guest.Guest, script, want string) {
	t.Helper()
	if got := g.Run(script); got != want {
		t.Errorf("%s gave %q in the guest, want %q", script, got, want)
	}
}

// expectQuietKernel checks that the guest's kernel has no complaint about a disk.
func expectQuietKernel(t testing.TB, g *guest.Guest) {
	t.Helper()
	expect(t, g, `dmesg | grep -E 'I/O error|EXT4-fs error|is not a head|out of range' || true`, "")
}

// shellWords returns the arguments that a shell makes of text.
func shellWords(t *testing.T, text string) []string {
	t.Helper()
	words := rig.Run(t, "sh", "-ec", `printf '%s\0' `+strings.TrimSpace(text))
	return strings.Split(strings.TrimSuffix(words, "\x00"), "\x00")
}

func churnProgram(t testing.TB) string {
	t.Helper()
	return rig.Build(t, "test/qemu/churn")
}

// shell is a guest's, under QEMU or libvirt.
type shell interface{ Run(script string) string }

// startChurn has the guest write and verify a disk until stop is called.
func startChurn(t *testing.T, g *guest.Guest, disk string, depth int) (stop func() (overtaken int)) {
	t.Helper()
	beginChurn(g, disk, depth)
	return func() int { return endChurn(t, g, disk) }
}

func churnFiles(disk string) string { return "/tmp/churn-" + filepath.Base(disk) }

func beginChurn(g shell, disk string, depth int) {
	g.Run(fmt.Sprintf(`
		rm -f %[1]s.*
		(set +e; churn -depth %[2]d %[3]s & echo $! >%[1]s.pid; wait $!; echo $? >%[1]s.status) >%[1]s.log 2>&1 &
		until [ -s %[1]s.status ] || [ $(awk '{print $1 + $2}' /sys/block/%[4]s/inflight) -gt 0 ]; do sleep 0.05; done`,
		churnFiles(disk), depth, disk, filepath.Base(disk)))
}

// endChurn fails if the guest saw a fault, and returns how many requests were overtaken.
func endChurn(t testing.TB, g shell, disk string) (overtaken int) {
	t.Helper()
	summary := g.Run(fmt.Sprintf(`
		kill $(cat %[1]s.pid) || true
		until [ -s %[1]s.status ]; do sleep 0.05; done
		cat %[1]s.log; exit $(cat %[1]s.status)`, churnFiles(disk)))
	t.Logf("%s: %s", disk, summary)
	var requests int
	_, err := fmt.Sscanf(summary, "%d requests, %d overtaken", &requests, &overtaken)
	rig.Check(t, err)
	return overtaken
}

// awaitProgress waits until the daemon has completed n more of the guest's requests.
func awaitProgress(t testing.TB, d *rig.Daemon, n int64) {
	t.Helper()
	awaitTotal(t, d, d.VM("guest").Total.Requests.Sum()+n)
}

func awaitTotal(t testing.TB, d *rig.Daemon, total int64) {
	t.Helper()
	rig.Eventually(t, "the guest's requests to complete", func() bool { return d.VM("guest").Total.Requests.Sum() >= total })
}
