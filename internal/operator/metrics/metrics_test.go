package metrics

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"flubber/internal/daemon/control"
	"flubber/tapdisk"
)

func scrape(status control.Status, err error) *httptest.ResponseRecorder {
	answer := httptest.NewRecorder()
	source := func(context.Context) (control.Status, error) { return status, err }
	Handler(source).ServeHTTP(answer, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	return answer
}

func TestScrape(t *testing.T) {
	used := control.Usage{Total: control.Totals{Requests: control.PerOp{Read: 6, Flush: 1}, QueueWaitSeconds: 1, DeviceTimeSeconds: 2}}
	used.Total.Latencies[0], used.Total.Latencies[10], used.Total.Latencies[27] = 1, 2, 4
	got := scrape(control.Status{
		Disks:   []control.Disk{{Name: "a", Responding: true, Promised: 1.5, Background: used}, {Name: "silent"}},
		Volumes: []control.Volume{{Name: "v", VM: "db", Error: "gone"}},
		VMs: []control.VM{{
			Name: "db", Target: control.SLO{IOPS: 120, P99Seconds: 0.02, MaxWriteIOPS: 50}, Miss: tapdisk.Overbooked,
			Disks: []control.VMDisk{{Disk: "a", Usage: used}, {Disk: "silent"}},
		}},
	}, nil).Body.String()

	for line := range strings.Lines(`flubber_vm_requests_total{disk="a",op="flush",vm="db"} 1
flubber_background_requests_total{disk="a",op="read"} 6
flubber_vm_request_duration_seconds_bucket{disk="a",vm="db",le="0.000512"} 1
flubber_vm_request_duration_seconds_bucket{disk="a",vm="db",le="0.001024"} 3
flubber_vm_request_duration_seconds_bucket{disk="a",vm="db",le="33.554432"} 3
flubber_vm_request_duration_seconds_bucket{disk="a",vm="db",le="+Inf"} 7
flubber_vm_request_duration_seconds_sum{disk="a",vm="db"} 3
flubber_vm_target_requests_per_second{vm="db"} 120
flubber_vm_target_missed{reason="overbooked",vm="db"} 1
flubber_vm_target_missed{reason="capped",vm="db"} 0
flubber_vm_target_p99_latency_seconds{vm="db"} 0.02
flubber_vm_max_write_requests_per_second{vm="db"} 50
flubber_vm_weight{vm="db"} 1
flubber_disk_promised_ratio{disk="a"} 1.5
flubber_disk_responding{disk="silent"} 0
flubber_volume_up{vm="db",volume="v"} 0
`) {
		if !strings.Contains(got, line) {
			t.Errorf("missing: %s", line)
		}
	}
	for _, absent := range []string{"flubber_vm_target_latency_seconds", `_total{disk="silent"`} {
		if strings.Contains(got, absent) {
			t.Errorf("%s is served, though it has no value", absent)
		}
	}
}

func TestAScrapeWithoutStatusFails(t *testing.T) {
	if answer := scrape(control.Status{}, errors.New("stopping")); answer.Code != http.StatusInternalServerError {
		t.Errorf("status %d", answer.Code)
	}
}
