package report

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"flubber/blk"
	"flubber/internal/sim"
	"flubber/internal/sim/diskmodel"
	"flubber/tapdisk"
)

// backlogged traces a VM that has 32 requests queued behind a cap of 4 a second, from its tenth second on.
func backlogged(length time.Duration) (*Run, sim.Result) {
	spec, _ := diskmodel.Preset("ssd")
	world, c := sim.New(1), NewCollector("run")
	host := world.AddDisk(diskmodel.New(spec)).AddHost(tapdisk.Config{})
	slow := host.AddGuest(blk.SLO{MaxIOPS: 4}, 0, sim.Workload{Block: 4 * blk.KiB, Depth: 32, Random: true})
	c.Describe(slow.ID, "slow", blk.SLO{IOPS: 8, Latency: time.Second, P99Latency: 2 * time.Second})
	world.Run(10 * time.Second)
	slow.Take()
	host.Scheduler.Trace(c)
	world.Run(length)
	return c.Finish(), slow.Take()
}

func TestRequestsQueuedBeforeTheTraceCount(t *testing.T) {
	run, saw := backlogged(20 * time.Second)
	vm := run.VMs[0]
	if vm.Requests.Sum() != int64(saw.Requests) || vm.Untimed != 32 || !near(vm.LatencySeconds, 8) || vm.Missed != (Missed{IOPS: true, Latency: true, P99: true}) {
		t.Errorf("the guest saw %+v; the report has %+v with %d untimed, %v s, %+v", saw, vm.Requests, vm.Untimed, vm.LatencySeconds, vm.Missed)
	}
	for _, p := range vm.series(run, iopsMeasure.of) {
		if p.Y < 3 {
			t.Errorf("the chart shows %v IOPS at %v s", p.Y, p.X)
		}
	}
	var text strings.Builder
	if err := WriteText(&text, []*Run{run}); err != nil || !strings.Contains(text.String(), "only in part (32)") {
		t.Errorf("got %v and\n%s", err, &text)
	}

	// None of these requests is seen whole, yet they are plainly late.
	if run, _ := backlogged(5 * time.Second); !run.VMs[0].Missed.Latency {
		t.Errorf("a short trace has %+v", run.VMs[0])
	}
}

func TestTracesWithoutLatencies(t *testing.T) {
	for text, want := range map[string]string{
		"fio version 3 iolog\n0 a read 0 4096\n1000000 a read 4096 4096\n": `(?s)^\[\]t: 2 requests in 1s\n.*100.00%.*fio\[1\] +- +- +-`,
		"fio version 2 iolog\na read 0 4096\na read 4096 4096\n":           `has no times`,
		"8,0 0 1 0.000000000 7 Q R 8 + 8 [dd]\n":                           `no request completes`,
	} {
		runs, err := analyze(t, filepath.Join(t.TempDir(), "t"), []byte(text))
		if err != nil {
			t.Fatal(err)
		}
		var got strings.Builder
		fmt.Fprint(&got, runs[0].Warnings)
		if err := WriteText(&got, runs); err != nil || !regexp.MustCompile(want).MatchString(got.String()) {
			t.Errorf("%q gave %v and\n%s", text, err, &got)
		}
	}
}

func TestPageHasTargetsFirstAndExplainsItsColumns(t *testing.T) {
	run, _ := backlogged(20 * time.Second)
	var page strings.Builder
	if err := writeHTML(&page, "title", []*Run{run}); err != nil {
		t.Fatal(err)
	}
	body, terms, _ := strings.Cut(strings.ToLower(page.String()), `id="terms"`)
	if strings.Index(body, "<h2>each vm against its targets") > strings.Index(body, "<h2>seeks") {
		t.Error("the seeks come before the targets")
	}
	explained := strings.Join(regexp.MustCompile(`<dt>.*?</dt>`).FindAllString(terms, -1), "") + " vm, zero or near"
	for _, heading := range regexp.MustCompile(`<th(?: class="\w+")?>([^<]+)</th>`).FindAllStringSubmatch(body, -1) {
		if !strings.Contains(explained, heading[1]) {
			t.Errorf("the page does not explain %q", heading[1])
		}
	}
}

func TestAPageReplacesOnlyAPage(t *testing.T) {
	run, _ := backlogged(time.Second)
	path := filepath.Join(t.TempDir(), "out")
	for range 2 {
		if err := SaveHTML(path, "title", []*Run{run}); err != nil {
			t.Fatal(err)
		}
	}
	if err := os.WriteFile(path, make([]byte, 512), 0o600); err != nil {
		t.Fatal(err)
	}
	if err := SaveHTML(path, "title", []*Run{run}); !strings.Contains(fmt.Sprint(err), "is not a page") {
		t.Errorf("over an image, the result is %v", err)
	}
}

func TestAP99TargetHasAChart(t *testing.T) {
	run, _ := backlogged(20 * time.Second)
	var page strings.Builder
	if err := writeHTML(&page, "title", []*Run{run}); err != nil || !strings.Contains(page.String(), ", misses 2s") {
		t.Errorf("no chart says that the p99 is missed: %v", err)
	}
	if points := run.VMs[0].series(run, p99Measure.of); points[len(points)-1].Y != 100 {
		t.Errorf("every request is late, and the chart has %v", points)
	}
}
