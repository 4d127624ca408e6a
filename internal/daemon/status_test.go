package daemon

import (
	"strings"
	"testing"
	"time"

	"flubber/blk"
	"flubber/internal/daemon/config"
	"flubber/internal/daemon/control"
	"flubber/tapdisk"
	"flubber/vbc"
)

// viewOf is a daemon whose one VM, db, has the given statistics on disks a, b and so on.
func viewOf(slo blk.SLO, disks ...tapdisk.Stats) view {
	w := view{config: &config.Config{VMs: map[string]blk.SLO{"db": slo}, Disks: map[string]config.Disk{}}, vms: []string{"db"}}
	for i, stats := range disks {
		w.disks = append(w.disks, diskView{
			disk:   &disk{name: string(rune('a' + i)), background: 1},
			survey: survey{Stats: stats, names: map[blk.VMID]string{0: "db"}, answered: true},
		})
		w.volumes = append(w.volumes, control.Volume{VM: "db", Disk: w.disks[i].name})
	}
	return w
}

func getting(iops blk.IOPS, latency time.Duration, miss tapdisk.Miss) tapdisk.Stats {
	vm := tapdisk.VMStats{Recent: tapdisk.Recent{IOPS: iops, Latency: latency, P99: 2 * latency}, Miss: miss, Pending: 3}
	vm.Total.Requests[blk.Write] = int64(iops)
	return tapdisk.Stats{VMs: []tapdisk.VMStats{vm}}
}

func TestStatusAddsUpAVMsDisks(t *testing.T) {
	disks := []tapdisk.Stats{getting(300, 10*time.Millisecond, ""), getting(100, 50*time.Millisecond, tapdisk.Overbooked)}
	vm := viewOf(blk.SLO{IOPS: 400, Latency: 30 * time.Millisecond}, disks...).status().VMs[0]
	if a := vm.Actual; a.IOPS != 400 || a.LatencySeconds != 0.02 || a.P99Seconds != 0.1 || vm.Pending != 6 || vm.Total.Requests.Write != 400 {
		t.Errorf("the sum is %+v", vm.Usage)
	}
	if vm.Miss != "" || vm.Disks[1].Miss != tapdisk.Overbooked {
		t.Errorf("one disk makes up for the other, yet the VM is %+v", vm)
	}
	if vm := viewOf(blk.SLO{IOPS: 500}, disks...).status().VMs[0]; !strings.Contains(vm.Advice, "disk b is overbooked") {
		t.Errorf("the advice on a miss is %q", vm.Advice)
	}
}

func TestEachMissHasItsFix(t *testing.T) {
	for miss, fix := range map[tapdisk.Miss]string{
		tapdisk.Overbooked: "move a volume", tapdisk.Capped: "raise its max_iops", tapdisk.DeepQueue: "queue depth",
		tapdisk.BelowDevice: "faster disk", tapdisk.SlowDevice: "failing drive", tapdisk.Neighbour: "cap it", tapdisk.Starved: "give it a floor",
	} {
		if vm := viewOf(blk.SLO{IOPS: 100}, getting(50, time.Second, miss)).status().VMs[0]; vm.Miss != miss || !strings.Contains(vm.Advice, fix) {
			t.Errorf("%s gave %q: %q", miss, vm.Miss, vm.Advice)
		}
	}
}

func TestWarnings(t *testing.T) {
	for want, spoil := range map[string]func(*view){
		"":                               func(*view) {},
		"disk a is overbooked: 130%":     func(w *view) { w.disks[0].survey.Promised = 1.3 },
		"disk a is stalled":              func(w *view) { w.disks[0].survey.Stalled = 6 * time.Second },
		"disk a is not responding":       func(w *view) { w.disks[0].survey = survey{} },
		"VM db has a long backlog: 25s":  func(w *view) { w.disks[0].survey.VMs[0].Backlog = 25 * time.Second },
		"VM db has an override":          func(w *view) { w.config.VMs["db"] = blk.SLO{IOPS: 2, MaxIOPS: 1} },
		"VM db on disk a: iops has no e": func(w *view) { w.config.Disks["a"] = config.Disk{Scheduler: tapdisk.Config{VBC: vbc.MaxMin}} },
	} {
		w := viewOf(blk.SLO{IOPS: 100}, getting(100, time.Millisecond, ""))
		spoil(&w)
		if got := strings.Join(w.sloResult("db").Warnings, "\n"); !strings.HasPrefix(got, want) || want == "" && got != "" {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
