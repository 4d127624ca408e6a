package suggest

import (
	"errors"
	"time"

	"flubber/blk"
	"flubber/internal/daemon/control"
	"flubber/internal/operator/trace"
	"flubber/vbc"
	"flubber/vlc"
)

// traceInterval is what the daemon's intervals come to.
const traceInterval = 2 * time.Second

// FromTrace returns a recorded workload as a load on the VM's disk. If that disk
// is unknown or not yet measured, the times in the trace stand in for its costs.
func FromTrace(w *trace.Workload, on Load) (Load, error) {
	if w.Duration == 0 {
		return on, errors.New("the trace shows no rate, as all of its requests have the same time: give a longer one, or a log from fio 3.31 or later")
	}
	var each work // the means of one request
	if n := float64(w.Timed.Requests); n > 0 {
		each = work{diskTime: w.Timed.DiskTime.Seconds() / n, deviceTime: w.Timed.DeviceTime.Seconds() / n, latency: w.Timed.Latency.Seconds() / n}
	}
	each.requests = 1
	model, priced := on.Disk.Model.Model(), on.Disk.Measured
	if !priced && w.Timed.Requests == 0 {
		model, priced = expectedModel(on.Disk)
	}

	var all classes
	var interval work
	var began time.Duration
	var head blk.Bytes
	step := w.Duration / max(1, w.Duration/traceInterval)
	for _, r := range w.Requests {
		if r.At >= began+step && r.At < w.Duration {
			all.add(interval)
			interval, began = work{}, r.At.Truncate(step)
		}
		this := each
		if priced {
			this.diskTime = model.Of(r.Op, r.Length, r.Offset == head).Seconds()
		}
		if r.Op == blk.Read || r.Op == blk.Write {
			this.bytes, head = float64(r.Length), r.Offset+r.Length
		}
		interval = interval.plus(this, 1)
		interval.seconds = step.Seconds()
	}
	all.add(interval)
	on.Demand = all.demand()
	return on, nil
}

// Unplaced is the load of a VM that is on no disk yet.
func Unplaced() Load {
	return Load{Disk: control.Disk{VBC: string(vbc.Credit), VLC: string(vlc.BDEDF)}}
}
