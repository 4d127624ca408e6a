package top

import (
	"regexp"
	"strings"
	"testing"

	"flubber/internal/daemon/control"
	"flubber/internal/operator/columns"
	"flubber/tapdisk"
)

func vm(name string, target control.SLO, actual control.Actual, miss tapdisk.Miss, disks ...string) control.VM {
	v := control.VM{Name: name, Target: target, Usage: control.Usage{Actual: actual}, Miss: miss}
	for _, disk := range disks {
		v.Disks = append(v.Disks, control.VMDisk{Disk: disk, Usage: v.Usage, Miss: miss})
	}
	return v
}

// busyHost has every column at its widest.
func busyHost() control.Status {
	usual := control.Actual{IOPS: 98.4, BytesPerSecond: 1.6e6, LatencySeconds: 0.0816, P99Seconds: 1.24, QueueWaitSeconds: 0.08, DeviceTimeSeconds: 0.0016, Share: 0.5}
	fast := control.Actual{IOPS: 654321, BytesPerSecond: 2.68e9, LatencySeconds: 999e-6, P99Seconds: 0.9999e-3, QueueWaitSeconds: 0.999, DeviceTimeSeconds: 120e-6, Share: 1}
	status := control.Status{
		Disks: []control.Disk{
			{Name: "nvme", Responding: true, Busy: 1, InFlight: 32, VBC: "credit", VLC: "bdedf"},
			{Name: "sata", Responding: true, Busy: 0.97, Promised: 1.3, InFlight: 2, VBC: "credit", VLC: "bdedf", Background: control.Usage{Pending: 1}},
			{Name: "usb", Responding: true, StalledSeconds: 12, InFlight: 1},
		},
		VMs: []control.VM{
			vm("\x1b[2J", control.SLO{}, control.Actual{}, "", "sata"),
			vm("analytics-warehouse-07", control.SLO{IOPS: 99999, BytesPerSecond: 12e9, LatencySeconds: 100e-6}, fast, tapdisk.BelowDevice, "nvme"),
			vm("db", control.SLO{IOPS: 120, LatencySeconds: 0.06}, usual, tapdisk.Overbooked, "sata"),
			vm("日本語の長い名前", control.SLO{IOPS: 50}, usual, "", "nvme", "sata"),
		},
	}
	status.VMs[2].Advice = "disk sata is overbooked, as the targets need more than it has: lower a target, or move a VM"
	return status
}

func TestEverythingFitsIn80Columns(t *testing.T) {
	s := &screen{status: busyHost(), width: 80, height: 19}
	var got strings.Builder
	for _, l := range s.lines() {
		if got.WriteString(strings.TrimRight(l.text, " ") + "\n"); columns.Width(l.text) > 80 {
			t.Errorf("too wide: %s", l.text)
		}
	}
	if got.String() != busyScreen {
		t.Errorf("got\n%s", &got)
	}
}

func TestAP99TargetStandsBesideTheP99(t *testing.T) {
	status := busyHost()
	status.VMs[2].Target.P99Seconds = 0.25
	for width, want := range map[int]string{80: "1.2s 250ms  80ms  50% overbooked", widthOfAll: "1.2s 250ms  80ms 1.6ms  50% overbooked"} {
		var got strings.Builder
		for _, l := range newTable(status, width).body {
			if got.WriteString(l.text + "\n"); columns.Width(l.text) > width {
				t.Errorf("wider than %d: %s", width, l.text)
			}
		}
		if !strings.Contains(got.String(), want) {
			t.Errorf("in %d columns, want %q in\n%s", width, want, &got)
		}
	}
}

func TestASmallScreenIsNeverOverrun(t *testing.T) {
	for _, size := range [][2]int{{1, 1}, {20, 3}, {40, 5}, {200, 60}} {
		s := &screen{status: busyHost(), width: size[0], height: size[1]}
		for _, key := range []string{"k", " ", " ", "\x1b[B", "b"} {
			var frame strings.Builder
			if s.press(key) || s.draw(&frame) != nil {
				t.Fatalf("%q ended the view", key)
			}
			lines := strings.Split(controlSequence.ReplaceAllString(frame.String(), ""), "\r\n")
			for _, text := range lines {
				if len(lines) != s.height || columns.Width(text) > s.width || strings.Contains(text, "\x1b") {
					t.Fatalf("%v: %d lines, with %q", size, len(lines), text)
				}
			}
		}
	}
}

var controlSequence = regexp.MustCompile(`\x1b\[(H|2K|[0-9;]*m)`)

const busyScreen = `4 VMs on 3 disks, 2 missing a target
VM          IOPS   SLO MB/s  SLO  MEAN   SLO   P99 QUEUE   DEV DISK MISS
disk usb: STALLED for 12s with 1 in flight
disk nvme: 100% busy, 0% promised, 32 in flight, credit + bdedf
analy~e-07  654k 99999 2680  12k 999us 100us   1ms 999ms 120us 100% below-device
日本~名前     98     -  1.6    -  82ms     -  1.2s  80ms 1.6ms  50%
disk sata: 97% busy, 130% promised (overbooked), 2 in flight, credit + bdedf
db            98   120  1.6    -  82ms  60ms  1.2s  80ms 1.6ms  50% overbooked
日本~名前     98     -  1.6    -  82ms     -  1.2s  80ms 1.6ms  50%
(bg jobs)      0     -    0    -     -     -     -     -     -   0%
\x1b[2J        0     -    0    -     -     -     -     -     -   0%
VMs on several disks, in total
日本~名前     98    50  1.6    -  82ms     -  1.2s  80ms 1.6ms  50%

db: disk sata is overbooked, as the targets need more than it has: lower a
  target, or move a VM


q quits
`
