package metrics

import (
	"math"
	"slices"

	"github.com/prometheus/client_golang/prometheus"

	"flubber/internal/daemon/control"
)

// The histogram's bounds run from 2^5 µs to 2^25 µs, which is 34 s. Each bound
// costs a series for every VM.
const firstBucket, lastBucket = 5, 25

// usage is the metrics of anything that sends requests to a disk.
type usage struct {
	requests, bytes, errors, latency family
	queueWait, deviceTime, diskTime  family
	waits, waitsPaid                 family
	pending, backlog                 family
}

func newUsage(prefix, who string, labels ...string) usage {
	byOp := slices.Concat(labels, []string{"op"})
	return usage{
		requests:   counter(prefix+"_requests_total", "Requests of "+who+" that have completed.", byOp...),
		bytes:      counter(prefix+"_bytes_total", "Bytes that those requests covered.", byOp...),
		errors:     counter(prefix+"_errors_total", "Requests of "+who+" that failed.", labels...),
		latency:    gauge(prefix+"_request_duration_seconds", "Time from a request's arrival to its completion.", labels...),
		queueWait:  counter(prefix+"_queue_wait_seconds_total", "Time that requests waited in the scheduler.", labels...),
		deviceTime: counter(prefix+"_device_time_seconds_total", "Time that requests spent at the device.", labels...),
		diskTime:   counter(prefix+"_disk_time_seconds_total", "Disk time charged to "+who+". Its rate is a share of the disk.", labels...),
		waits:      counter(prefix+"_waits_total", "Times that the disk was held for a nearby request of "+who+".", labels...),
		waitsPaid:  counter(prefix+"_waits_paid_total", "Waits in which that request came.", labels...),
		pending:    gauge(prefix+"_pending_requests", "Requests of "+who+" that are not yet complete.", labels...),
		backlog:    gauge(prefix+"_backlog_seconds", "How long those will take at the present rate.", labels...),
	}
}

func (u usage) emit(out chan<- prometheus.Metric, used control.Usage, labels ...string) {
	total := used.Total
	byOp := func(f family, op string, n int64) { f.emit(out, float64(n), append(slices.Clip(labels), op)...) }
	for f, n := range map[family]control.PerOp{u.requests: total.Requests, u.bytes: total.Bytes} {
		byOp(f, "read", n.Read)
		byOp(f, "write", n.Write)
		byOp(f, "discard", n.Discard)
		byOp(f, "write_zeroes", n.WriteZeroes)
	}
	byOp(u.requests, "flush", total.Requests.Flush)
	u.errors.emit(out, float64(total.Errors), labels...)
	u.queueWait.emit(out, total.QueueWaitSeconds, labels...)
	u.deviceTime.emit(out, total.DeviceTimeSeconds, labels...)
	u.diskTime.emit(out, total.DiskTimeSeconds, labels...)
	u.waits.emit(out, float64(total.Waits), labels...)
	u.waitsPaid.emit(out, float64(total.WaitsPaid), labels...)
	u.pending.emit(out, float64(used.Pending), labels...)
	u.backlog.emit(out, used.BacklogSeconds, labels...)
	u.emitLatency(out, total, labels)
}

func (u usage) emitLatency(out chan<- prometheus.Metric, total control.Totals, labels []string) {
	var count uint64
	buckets := make(map[float64]uint64, lastBucket-firstBucket+1)
	for i, n := range total.Latencies {
		if count += uint64(n); firstBucket <= i && i <= lastBucket {
			buckets[math.Ldexp(1e-6, i)] = count
		}
	}
	sum := total.QueueWaitSeconds + total.DeviceTimeSeconds
	metric, err := prometheus.NewConstHistogram(u.latency.desc, count, sum, buckets, labels...)
	u.latency.send(out, metric, err)
}
