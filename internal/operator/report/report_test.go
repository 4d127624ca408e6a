package report

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"flubber/blk"
	"flubber/blktrace"
	"flubber/internal/operator/trace"
	"flubber/internal/sim"
	"flubber/internal/sim/diskmodel"
	"flubber/tapdisk"
)

const ms = time.Millisecond

// serve gives a collector one request, which starts at start and waits for half its latency.
func serve(c *Collector, vm blk.VMID, start, latency time.Duration, address blk.Address) {
	for step, kind := range []blk.EventKind{blk.Queued, blk.Dispatched, blk.Completed} {
		c.Record(blk.Event{Kind: kind, VM: vm, At: blk.Time(start + time.Duration(step)*latency/2), Address: address, Length: 4096})
	}
}

func near[F ~float64](got, want F) bool { return math.Abs(float64(got-want)) <= 0.01*float64(want) }

func TestFiguresEqualWhatSimulatedGuestsSaw(t *testing.T) {
	spec, _ := diskmodel.Preset("hdd")
	world, c := sim.New(1), NewCollector("run")
	host := world.AddDisk(diskmodel.New(spec)).AddHost(tapdisk.Config{})
	host.Scheduler.Trace(c)
	var guests []*sim.Guest
	for i, load := range []sim.Workload{
		{Block: 16 * blk.KiB, Depth: 16},
		{Block: 4 * blk.KiB, Depth: 4, Random: true, Writes: 0.5, FlushEvery: 8},
		{Block: 4 * blk.MiB, Depth: 2},
		{Block: 4 * blk.KiB, Think: ms / 10},
	} {
		slo := blk.SLO{IOPS: 2, Latency: time.Second}
		guests = append(guests, host.AddGuest(slo, blk.Address(i)<<35, load))
		c.Describe(guests[i].ID, fmt.Sprint("vm", i), slo)
	}
	world.Run(10 * time.Second)
	run, stats := c.Finish(), host.Scheduler.Stats(world.Now())
	for i, g := range guests {
		saw, vm := g.Take(), run.VMs[i]
		if vm.Requests.Sum() != int64(saw.Requests) || !near(vm.IOPS, saw.IOPS) || !near(vm.Bandwidth, saw.Bandwidth) ||
			!near(vm.LatencySeconds, saw.Mean.Seconds()) || vm.Waits.Paid != stats.VMs[i].Total.WaitsPaid {
			t.Errorf("the guest saw %+v; the report has %+v, %v, %v s, %+v", saw, vm.Requests, vm.Bandwidth, vm.LatencySeconds, vm.Waits)
		}
		var charted int64
		for _, s := range vm.timeline {
			charted += s.requests
		}
		if charted != vm.Requests.Sum() {
			t.Errorf("%s: %d of %d requests are on the timeline", vm.Name, charted, vm.Requests.Sum())
		}
	}
}

func TestPercentiles(t *testing.T) {
	c := NewCollector("run")
	for i := range 1000 {
		serve(c, 0, time.Duration(i)*time.Second, time.Duration(i+1)*ms/10, 0)
	}
	vm := c.Finish().VMs[0]
	got := []float64{vm.P50Seconds, vm.P90Seconds, vm.P99Seconds, vm.P999Seconds, vm.MaxSeconds, vm.QueueWaitSeconds, vm.DeviceTimeSeconds}
	if want := []float64{0.05, 0.09, 0.099, 0.0999, 0.1, 0.025, 0.025}; !slices.EqualFunc(got, want, near) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestOnlyAVMThatAsksCanMissItsFloor(t *testing.T) {
	for name, c := range map[string]struct {
		slo            blk.SLO
		start, latency time.Duration // of requests 10 ms apart
		want           Missed
	}{
		"hungry":      {blk.SLO{IOPS: 200, Bandwidth: 1e6}, 0, 10 * ms, Missed{IOPS: true, Bandwidth: true}},
		"asks less":   {blk.SLO{IOPS: 200, Latency: 5 * ms}, 0, 5 * ms, Missed{}},
		"starts late": {blk.SLO{IOPS: 100}, time.Minute, 10 * ms, Missed{}},
		"slow":        {blk.SLO{Latency: 4 * ms}, 0, 5 * ms, Missed{Latency: true}},
	} {
		collector := NewCollector("run")
		collector.Describe(0, "a", c.slo)
		serve(collector, 1, 0, 0, 0)
		for i := range 100 {
			serve(collector, 0, c.start+time.Duration(i)*10*ms, c.latency, 0)
		}
		if vms := collector.Finish().VMs; vms[1].Name != "a" || vms[1].Missed != c.want {
			t.Errorf("%s: %s has %+v", name, vms[1].Name, vms[1].Missed)
		}
	}
}

func TestTextSetsRunsSideBySide(t *testing.T) {
	var runs []*Run
	for i, name := range []string{"/traces/before", "/traces/after"} {
		c := NewCollector(name)
		c.Describe(0, "\x1b[2Jweb", blk.SLO{})
		c.Describe(1, "db", blk.SLO{IOPS: 1, Latency: 60 * ms})
		serve(c, 1, 0, 100*ms>>i, 0)
		serve(c, 1, 200*ms, 100*ms>>i, 4096)
		serve(c, 0, 990*ms, 10*ms, 1<<40>>(10*i))
		c.Record(blk.Event{Kind: blk.WaitFailed - blk.EventKind(i), VM: 1})
		runs = append(runs, c.Finish())
	}
	var got strings.Builder
	if err := WriteText(&got, runs); err != nil || got.String() != sideBySide {
		t.Errorf("%v:\n%s", err, &got)
	}
}

const sideBySide = `/traces/before: 3 requests in 1s
/traces/after: 3 requests in 1s

Seek distance (near is up to 5e7 sectors, or 25.6 GB)
TRACE   SEEKS    ZERO    NEAR  ZERO+NEAR     FAR   WAITS PAID
before      2  50.00%   0.00%     50.00%  50.00%    0.0% of 1
after       2  50.00%  50.00%    100.00%   0.00%  100.0% of 1

Throughput
VM          TRACE   REQUESTS  IOPS  TARGET  BANDWIDTH  TARGET
db          before         2     2       1   8.19kB/s       -
db          after          2     2       1   8.19kB/s       -
\x1b[2Jweb  before         1     1       -    4.1kB/s       -
\x1b[2Jweb  after          1     1       -    4.1kB/s       -

Latency (the mean is queue wait plus device time)
VM          TRACE     MEAN  TARGET    P50    P99  TARGET    MAX  QUEUE  DEVICE
db          before  !100ms    60ms  100ms  100ms       -  100ms   50ms    50ms
db          after     50ms    60ms   50ms   50ms       -   50ms   25ms    25ms
\x1b[2Jweb  before    10ms       -   10ms   10ms       -   10ms    5ms     5ms
\x1b[2Jweb  after     10ms       -   10ms   10ms       -   10ms    5ms     5ms

! misses its target by more than 5%
`

func TestAMissedP99IsAMissThoughTheMeanIsMet(t *testing.T) {
	c := NewCollector("run")
	for vm, p99 := range []time.Duration{20 * ms, 200 * ms} {
		c.Describe(blk.VMID(vm), fmt.Sprint(vm), blk.SLO{Latency: 10 * ms, P99Latency: p99, MaxWriteIOPS: 7})
	}
	for n := range 200 {
		latency := ms
		if n >= 194 {
			latency = 100 * ms
		}
		serve(c, blk.VMID(n%2), time.Duration(n)*time.Second, latency, 0)
	}
	run := c.Finish()
	for _, vm := range run.VMs {
		if want := (Missed{P99: vm.Name == "0"}); vm.Missed != want || vm.Target.MaxWriteIOPS != 7 {
			t.Errorf("VM %s has %+v and missed %+v, want %+v", vm.Name, vm.Target, vm.Missed, want)
		}
	}
	var text strings.Builder
	if err := WriteText(&text, []*Run{run}); err != nil || !strings.Contains(text.String(), "!100ms    20ms") {
		t.Errorf("got %v and\n%s", err, &text)
	}
}

// crowded returns a run that is as costly to show as can be.
func crowded(vms, requests int) *Run {
	c := NewCollector(strings.Repeat(`"`, 500))
	for n := range requests {
		vm, scattered := blk.VMID(n%vms), n*n%977+1
		if n < 40*vms {
			c.Describe(vm, fmt.Sprint(vm, strings.Repeat(`"`, 200)), blk.SLO{IOPS: blk.IOPS(n + 1), MaxIOPS: 9, Bandwidth: 1e4, MaxBandwidth: 1e5, Latency: ms})
		}
		serve(c, vm, time.Duration(n)*1020*time.Second/time.Duration(requests), time.Duration(scattered)*time.Microsecond, blk.Address(scattered*scattered)<<20)
	}
	return c.Finish()
}

func TestPageStaysUnder5MB(t *testing.T) {
	for _, c := range []struct{ runs, vms, requests int }{
		{1, maxCards, 31_000}, {maxRuns, 3, 4000}, {2, maxAccounts + maxGroups + 50, 4000},
	} {
		run := crowded(c.vms, c.requests)
		if len(run.VMs) > maxAccounts+maxGroups+1 || run.requests() != int64(c.requests) {
			t.Errorf("%d VMs are counted apart, with %d requests", len(run.VMs), run.requests())
		}
		var page bytes.Buffer
		if err := writeHTML(&page, "title", slices.Repeat([]*Run{run}, c.runs)); err != nil || page.Len() > 5e6 {
			t.Errorf("%+v: %d bytes, %v", c, page.Len(), err)
		}
	}
}

func encode(records ...blktrace.Record) []byte {
	var b bytes.Buffer
	w := blktrace.NewWriter(&b)
	for _, r := range records {
		_ = w.Write(&r)
	}
	_ = w.Flush()
	return b.Bytes()
}

func analyze(t testing.TB, path string, content []byte) ([]*Run, error) {
	if err := os.WriteFile(path, content, 0o600); err != nil {
		t.Fatal(err)
	}
	return Analyze(t.Context(), trace.Files{Name: "t", Paths: []string{path}}, nil)
}

func note(pid blktrace.PID, text string) blktrace.Record {
	return blktrace.Record{Kind: blktrace.Message, PID: pid, Text: "flubber " + text}
}

func step(kind blktrace.Kind, at blk.Time, device blktrace.Device) blktrace.Record {
	return blktrace.Record{Kind: kind, At: at, Device: device, PID: 1, Length: 4096}
}

var (
	gappy = encode(
		note(0, `start {"version":1,"name":"sda"}`), note(1, `vm {"name":"db","iops":5,"later":1}`), note(1, "unknown {}"),
		step(blktrace.Queued, 1, 0), step(blktrace.Dispatched, 2, 0), note(0, `dropped {"events":7}`),
		step(blktrace.Queued, 1000, 0), step(blktrace.Dispatched, 1001, 0), step(blktrace.Completed, 1002, 0),
		note(1, "wait-paid db"), note(1, `vm {"name":"web"}`), step(blktrace.Queued, 1003, 0),
	)
	twoDevices = encode(
		step(blktrace.Queued, 1, 1), step(blktrace.Split, 1, 1), step(blktrace.Dispatched, 2, 1), step(blktrace.Dispatched, 3, 2),
		step(blktrace.Requeued, 4, 2), step(blktrace.Dispatched, 5, 2), step(blktrace.Completed, 6, 2),
		blktrace.Record{Kind: blktrace.Process, PID: 1, Text: "dd"},
	)
)

func TestNothingIsMatchedAcrossDroppedEvents(t *testing.T) {
	runs, err := analyze(t, filepath.Join(t.TempDir(), "t"), gappy)
	if err != nil {
		t.Fatal(err)
	}
	run := runs[0]
	if len(run.VMs) != 2 || run.VMs[0].MaxSeconds != 2e-9 || run.VMs[0].Target.IOPS != 5 || run.Seeks != (Seeks{}) || run.Disk != "sda" {
		t.Errorf("got %+v with %+v", run, run.VMs[0])
	}
	if got := fmt.Sprint(run.Warnings); !strings.Contains(got, "7 events were dropped") || !strings.Contains(got, "ends before its recording did") {
		t.Errorf("warnings: %s", got)
	}
}

func TestEachDeviceOfADumpIsARun(t *testing.T) {
	runs, err := analyze(t, filepath.Join(t.TempDir(), "t"), twoDevices)
	if err != nil || len(runs) != 2 || runs[1].Name != "t 0,2" || runs[0].Seeks.Near != 0 || runs[1].Events.Dispatched != 2 || runs[1].Seeks != (Seeks{}) || runs[1].VMs[0].label != "dd[1]" {
		t.Errorf("got %+v, %v", runs, err)
	}
}

// FuzzReport takes any file all the way to text, JSON and the page.
func FuzzReport(f *testing.F) {
	f.Add(gappy)
	f.Add(twoDevices)
	f.Add(encode(note(1, `vm {"name":"<script>","iops":1e308,"latency_ns":-1,"bandwidth":1e-300}`), step(blktrace.Queued, 0, 0), step(blktrace.Completed, 1<<61, 0)))
	path := filepath.Join(f.TempDir(), "t")
	f.Fuzz(func(t *testing.T, content []byte) {
		runs, err := analyze(t, path, content)
		if err != nil {
			return
		}
		var text, page strings.Builder
		for _, err := range []error{WriteText(&text, runs), writeHTML(&page, "title", runs), json.NewEncoder(io.Discard).Encode(runs)} {
			if err != nil {
				t.Fatal(err)
			}
		}
		if flat := strings.ReplaceAll(text.String(), "\n", ""); trace.Printable(flat) != flat {
			t.Fatalf("the text can steer a terminal: %q", flat)
		}
		if html := page.String(); strings.Contains(html, "<script") || strings.Contains(html, "NaNh0") || strings.Contains(html, "-9223372036854775808h0") {
			t.Fatalf("the page is broken:\n%s", html)
		}
	})
}
