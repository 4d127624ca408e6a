package daemon

import (
	"time"

	"flubber/blk"
	"flubber/internal/daemon/control"
	"flubber/tapdisk"
)

// sum adds up a VM's statistics on two disks. Means are weighted by request rate.
func sum(a, b tapdisk.VMStats) tapdisk.VMStats {
	mean := func(x, y time.Duration) time.Duration {
		if b.Recent.IOPS == 0 {
			return x
		}
		return x + time.Duration(float64(y-x)*float64(b.Recent.IOPS/(a.Recent.IOPS+b.Recent.IOPS)))
	}
	return tapdisk.VMStats{
		Total: sumTotals(a.Total, b.Total),
		Recent: tapdisk.Recent{
			IOPS:       a.Recent.IOPS + b.Recent.IOPS,
			Bandwidth:  a.Recent.Bandwidth + b.Recent.Bandwidth,
			Latency:    mean(a.Recent.Latency, b.Recent.Latency),
			P99:        max(a.Recent.P99, b.Recent.P99),
			QueueWait:  mean(a.Recent.QueueWait, b.Recent.QueueWait),
			DeviceTime: mean(a.Recent.DeviceTime, b.Recent.DeviceTime),
			Share:      a.Recent.Share + b.Recent.Share,
		},
		Pending: a.Pending + b.Pending,
		Backlog: max(a.Backlog, b.Backlog),
	}
}

func sumTotals(a, b tapdisk.Totals) tapdisk.Totals {
	for op := range blk.Ops {
		a.Requests[op] += b.Requests[op]
		a.Bytes[op] += b.Bytes[op]
	}
	for i, n := range b.Latencies {
		a.Latencies[i] += n
	}
	a.Errors += b.Errors
	a.QueueWait += b.QueueWait
	a.DeviceTime += b.DeviceTime
	a.DiskTime += b.DiskTime
	a.Waits += b.Waits
	a.WaitsPaid += b.WaitsPaid
	return a
}

// usageOf puts statistics into the API's units.
func usageOf(s tapdisk.VMStats) control.Usage {
	return control.Usage{
		Actual: control.Actual{
			IOPS:              float64(s.Recent.IOPS),
			BytesPerSecond:    float64(s.Recent.Bandwidth),
			LatencySeconds:    s.Recent.Latency.Seconds(),
			P99Seconds:        s.Recent.P99.Seconds(),
			QueueWaitSeconds:  s.Recent.QueueWait.Seconds(),
			DeviceTimeSeconds: s.Recent.DeviceTime.Seconds(),
			Share:             float64(s.Recent.Share),
		},
		Total: control.Totals{
			Requests:          perOp(s.Total.Requests),
			Bytes:             perOp(s.Total.Bytes),
			Errors:            s.Total.Errors,
			QueueWaitSeconds:  s.Total.QueueWait.Seconds(),
			DeviceTimeSeconds: s.Total.DeviceTime.Seconds(),
			DiskTimeSeconds:   s.Total.DiskTime.Seconds(),
			Waits:             s.Total.Waits,
			WaitsPaid:         s.Total.WaitsPaid,
			Latencies:         s.Total.Latencies,
		},
		Pending:        s.Pending,
		BacklogSeconds: s.Backlog.Seconds(),
	}
}

func perOp[N ~int64](n [blk.Ops]N) control.PerOp {
	return control.PerOp{
		Read: int64(n[blk.Read]), Write: int64(n[blk.Write]), Flush: int64(n[blk.Flush]),
		Discard: int64(n[blk.Discard]), WriteZeroes: int64(n[blk.WriteZeroes]),
	}
}
