package xen

import (
	"fmt"
	"strings"
)

// load is the churn program, which writes and verifies one disk of a guest.
type load struct {
	guest *domU
	disk  string
}

func (u *domU) churn(disk string, depth int) *load {
	u.host.t.Helper()
	u.run(fmt.Sprintf(`rm -f /tmp/%[1]s.*
		(churn -pause 1s -depth %[2]d /dev/%[1]s & echo $! >/tmp/%[1]s.pid; wait $! && echo 0 >/tmp/%[1]s.end || echo 1 >/tmp/%[1]s.end) >/tmp/%[1]s.log 2>&1 &`,
		disk, depth))
	return &load{u, disk}
}

// until waits for a condition, and fails if the load ends first.
func (l *load) until(setup, condition string) {
	l.guest.host.t.Helper()
	l.guest.run(fmt.Sprintf(`cd /sys/block/%[1]s; %[2]s
		until [ -e /tmp/%[1]s.end ] || %[3]s; do sleep 0.3; done
		cat /tmp/%[1]s.log; [ ! -e /tmp/%[1]s.end ]`, l.disk, setup, condition))
}

func (l *load) awaitPending() { l.until("", "grep -q '[1-9]' inflight") }

// awaitProgress waits for more reads than can have been in flight.
func awaitProgress(loads ...*load) {
	for _, l := range loads {
		l.until("read before rest <stat", "{ read now rest <stat; [ $now -gt $((before + 40)) ]; }")
	}
}

// finish has the load verify all that it wrote, and returns what it printed.
func (l *load) finish() string {
	h := l.guest.host
	h.t.Helper()
	output := l.guest.run(fmt.Sprintf(`kill $(cat /tmp/%[1]s.pid)
		until [ -s /tmp/%[1]s.end ]; do sleep 0.3; done
		cat /tmp/%[1]s.log; exit $(cat /tmp/%[1]s.end)`, l.disk))
	h.expect("the guest's kernel log", l.guest.run("dmesg | grep -e 'I/O error' -e 'disabled for further use' || true"), "")
	h.t.Logf("%s of %s: %s", l.disk, l.guest.name, output[strings.LastIndex(output, "\n")+1:])
	return output
}
