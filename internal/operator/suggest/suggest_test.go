package suggest

import (
	"fmt"
	"regexp"
	"strings"
	"testing"
	"time"

	"flubber/blk"
	"flubber/internal/daemon/config"
	"flubber/internal/daemon/control"
	"flubber/internal/operator/trace"
	"flubber/tapdisk"
)

func TestDemandIsThatOfTheBusyTimes(t *testing.T) {
	var now blk.Time
	var total tapdisk.Totals
	var demand control.Demand
	history := NewHistory(now)
	send := func(iops int64, length time.Duration) {
		for range length / traceInterval {
			now = now.Add(traceInterval)
			total.Requests[blk.Read] += 2 * iops
			demand = history.Observe(now, &total)
		}
	}
	send(100, 10*time.Minute)
	send(5000, traceInterval)
	send(1, time.Hour)
	send(0, 3*time.Hour)
	if demand.IOPS < 100 || demand.IOPS > 120 {
		t.Errorf("after a burst, a trickle and idle hours: %+v", demand)
	}
	if send(20, 30*time.Hour); demand.IOPS > 21 {
		t.Errorf("after days of lighter work: %+v", demand)
	}
	if fresh := NewHistory(now).Observe(now.Add(time.Millisecond), &tapdisk.Totals{Requests: [blk.Ops]int64{7}}); fresh.IOPS != 7 {
		t.Errorf("after one millisecond: %+v", fresh)
	}
}

// spindle is a VM that sends 50 IOPS of 8 KiB to a measured disk that gives 200.
func spindle(change func(*Load)) Load {
	cost := blk.TransferCost{Position: 5 * time.Millisecond, Rate: 150e6}
	l := Load{
		Disk:   control.Disk{Name: "d", VBC: "credit", VLC: "bdedf", Measured: true, Seeks: true, Model: control.NewCostModel(blk.CostModel{Read: cost, Write: cost})},
		Demand: control.Demand{IOPS: 50, BytesPerSecond: 50 * 8192, Share: 0.25, Depth: 0.3, DeviceTimeSeconds: 0.005, Requests: 3000, Seconds: 60},
	}
	if change != nil {
		change(&l)
	}
	return l
}

func TestSuggestions(t *testing.T) {
	for _, c := range []struct {
		want    string
		present blk.SLO
		change  func(*Load)
	}{
		{want: `--iops 60 --latency 25ms\[\]`},
		{want: `--iops 40 --latency 25ms`, change: func(l *Load) { l.Others = 0.6 }},
		{want: `--iops 46 --latency 25ms`, change: func(l *Load) { l.Rivals = []blk.Share{0.9, 0, 0.5} }},
		{want: `--iops 60 --latency 400ms`, change: func(l *Load) { l.Demand.Depth = 32 }},
		{want: `--iops 0 --bandwidth 6MB/s --latency 25ms`, present: blk.SLO{IOPS: 5}, change: func(l *Load) { l.Demand.BytesPerSecond, l.Demand.Large = 5e6, 1 }},
		{want: `db --iops 60 --latency`, change: func(l *Load) { l.Demand.BytesPerSecond, l.Demand.Large = 5e6, 0.6 }},
		{want: `db --iops 60 --latency`, change: func(l *Load) { l.Demand.BytesPerSecond, l.Demand.Large, l.Demand.Seconds = 5e6, 1, 2 }},
		{want: `db --bandwidth 490kB/s --latency 25ms`, change: func(l *Load) { l.Disk.VBC = "maxmin" }},
		{want: `--iops 50 --latency 100ms`, present: blk.SLO{MaxIOPS: 50}, change: func(l *Load) { l.Demand.Depth = 4 }},
		{want: `--iops 30 `, present: blk.SLO{MaxReadIOPS: 20, MaxWriteIOPS: 10}},
		{want: `--p99-latency 80ms --background=false`, present: blk.SLO{P99Latency: 1, Background: true}},
		{want: `only 12 requests`, change: func(l *Load) { l.Demand.Requests = 12 }},
		{want: `not measured yet`, change: func(l *Load) { l.Disk.Measured = false }},
		{want: `no room.*take 120%`, change: func(l *Load) { l.Others = 1.2 }},
		{want: `has sent nothing`, change: func(l *Load) { l.Demand = control.Demand{} }},
		{want: `no effect under`, change: func(l *Load) { l.Disk.VBC, l.Disk.VLC = "none", "fifo" }},
	} {
		s, err := For("db", c.present, []Load{spindle(c.change)})
		if got := fmt.Sprint(s.Command, s.Warnings, err); !regexp.MustCompile(c.want).MatchString(got) || config.CheckSLO(s.Target.SLO()) != nil {
			t.Errorf("got %s, want %s", got, c.want)
		}
	}
	if s, _ := For("db", blk.SLO{}, []Load{spindle(nil), spindle(nil)}); !strings.HasSuffix(s.Command, "--iops 120 --latency 25ms") {
		t.Errorf("on two disks: %s", s.Command)
	}
}

func TestATraceIsPricedOnTheVMsDisk(t *testing.T) {
	w := &trace.Workload{Duration: 20 * time.Second, Timed: trace.Timed{Requests: 1, Latency: 100_000, DeviceTime: 100_000, DiskTime: 100_000}}
	for i := range 4001 {
		w.Requests = append(w.Requests, trace.Request{At: time.Duration(i) * 5 * time.Millisecond, Offset: blk.Bytes(i) * blk.MiB, Length: 4096})
	}
	expect := func(on Load, want string) {
		t.Helper()
		load, _ := FromTrace(w, on)
		if s, err := For("db", blk.SLO{}, []Load{load}); err != nil || !strings.HasSuffix(s.Command, want) {
			t.Errorf("got %+v and %v, want %s", s, err, want)
		}
	}
	expect(Unplaced(), "--iops 240 --latency 2ms")
	expect(spindle(nil), "--iops 99 --latency 30ms")
	w.Timed = trace.Timed{}
	expect(Unplaced(), "--iops 240")
	if _, err := FromTrace(&trace.Workload{Requests: w.Requests[:1]}, Unplaced()); err == nil {
		t.Error("one request has a rate")
	}
}

func TestDoubts(t *testing.T) {
	const ms = time.Millisecond
	fresh := func(l *Load) { *l = Load{Disk: control.Disk{Name: "d", Rotational: true}} }
	deep := func(l *Load) { l.Demand.Depth = 32 }
	for _, c := range []struct {
		slo    blk.SLO
		change func(*Load)
		want   string
	}{
		{blk.SLO{IOPS: 60, Latency: 25 * ms, P99Latency: 80 * ms}, nil, `^$`},
		{blk.SLO{IOPS: 5000, Latency: ms}, fresh, `^the floor .* spins.* 160 IOPS.*\nlatency 1ms .* 6.03ms`},
		{blk.SLO{Bandwidth: 1e9}, fresh, `^the floor .* 150MB/s`},
		{blk.SLO{IOPS: 100, Latency: 50 * ms}, fresh, `^$`},
		{blk.SLO{IOPS: 5000, Latency: ms}, func(l *Load) { *l = Load{} }, `^$`},
		{blk.SLO{P99Latency: 2 * ms}, nil, `^p99_latency 2ms .* disk d takes about 5ms`},
		{blk.SLO{Latency: 2 * ms}, func(l *Load) { l.Demand.Share = 0.01 }, `^$`},
		{blk.SLO{Latency: 20 * ms}, deep, `32 requests outstanding: that needs 1600 IOPS, and disk d gives about 200`},
		{blk.SLO{Latency: 400 * ms, MaxIOPS: 40}, deep, `needs 80 IOPS, and its caps allow 40`},
		{blk.SLO{Latency: 80 * ms, P99Latency: 25 * ms}, nil, `swapped`},
	} {
		if got := strings.Join(Doubts(c.slo, []Load{spindle(c.change)}), "\n"); !regexp.MustCompile(c.want).MatchString(got) {
			t.Errorf("%+v: got %q, want %s", c.slo, got, c.want)
		}
	}
}
