package report

import (
	"time"

	"github.com/HdrHistogram/hdrhistogram-go"

	"flubber/blk"
	"flubber/internal/operator/trace"
)

const (
	// Percentiles are right to 1%, between these bounds.
	shortestLatency = 64 * time.Nanosecond
	longestLatency  = time.Hour

	maxTargetChanges = 32
	maxTarget        = 1e15 // keeps a forged note within what can be drawn

	// margin is how far a VM may fall short of a target before that is a miss.
	margin = 0.05

	maxBounds = 4096
)

// account is a VM while it is being counted.
type account struct {
	VM
	latencies             *hdrhistogram.Histogram
	longest               time.Duration
	queueWait, deviceTime float64         // seconds in all
	bounds                []time.Duration // the least that those took which were sent before the trace

	outstanding        int
	first, since, last time.Duration // of all its work, of its present spell, and the end of the last
	busy               time.Duration // with a request outstanding
}

func newAccount(vm VM) *account {
	return &account{VM: vm, first: -1, latencies: hdrhistogram.New(int64(shortestLatency), int64(longestLatency), 2)}
}

func (a *account) retarget(now time.Duration, t trace.Targets) {
	a.Target = Target{
		IOPS: sane(t.IOPS), Bandwidth: sane(t.Bandwidth), LatencySeconds: sane(t.Latency.Seconds()), P99Seconds: sane(t.P99Latency.Seconds()),
		MaxIOPS: sane(t.MaxIOPS), MaxBandwidth: sane(t.MaxBandwidth),
		MaxReadIOPS: sane(t.MaxReadIOPS), MaxReadBandwidth: sane(t.MaxReadBandwidth),
		MaxWriteIOPS: sane(t.MaxWriteIOPS), MaxWriteBandwidth: sane(t.MaxWriteBandwidth),
	}
	if n := len(a.targets); n > 0 && a.targets[n-1].Target == a.Target {
		return
	}
	a.targets = append(a.targets[:min(len(a.targets), maxTargetChanges-1)], targetChange{now, a.Target})
}

func sane[F ~float64](target F) F {
	if target < 1/maxTarget {
		return 0
	}
	return min(target, maxTarget)
}

func (a *account) began(now time.Duration) {
	if a.first < 0 {
		a.first = now
	}
	if a.outstanding++; a.outstanding == 1 {
		a.since = now
	}
}

// beganEarlier takes a request that has been outstanding since the run began.
func (a *account) beganEarlier() {
	a.first, a.since, a.busy = 0, 0, 0
	a.outstanding++
}

func (a *account) ended(p *trace.Passage, now, step time.Duration) {
	if a.outstanding--; a.outstanding == 0 {
		a.endSpell(now)
	}
	this := slot{requests: 1, bytes: a.count(p)}
	queueWait, deviceTime := p.Dispatched.Sub(p.Queued), p.Completed.Sub(p.Dispatched)
	a.longest = max(a.longest, queueWait+deviceTime)
	if p.Seen == trace.Whole {
		this.timed, this.queueWait, this.deviceTime = 1, queueWait.Seconds(), deviceTime.Seconds()
		a.time(queueWait, deviceTime)
		if n := len(a.targets); n > 0 && a.targets[n-1].P99Seconds > 0 && (queueWait+deviceTime).Seconds() > a.targets[n-1].P99Seconds {
			this.late = 1
		}
	} else if a.Untimed++; queueWait+deviceTime > 0 && len(a.bounds) < maxBounds {
		a.bounds = append(a.bounds, queueWait+deviceTime)
	}
	a.timeline.add(int(now/step), this)
}

func (a *account) time(queueWait, deviceTime time.Duration) {
	_ = a.latencies.RecordValue(int64(min(queueWait+deviceTime, longestLatency))) // in range, so it cannot fail
	a.timed++
	a.queueWait += queueWait.Seconds()
	a.deviceTime += deviceTime.Seconds()
}

func (a *account) endSpell(now time.Duration) { a.busy, a.last = a.busy+now-a.since, now }

// count returns the bytes that the request moved.
func (a *account) count(p *trace.Passage) (moved blk.Bytes) {
	if p.Failed {
		a.Errors++
	} else if p.Op != blk.Discard {
		moved = p.Length
	}
	switch p.Op {
	case blk.Read:
		a.Requests.Read++
		a.Bytes.Read += moved
	case blk.Flush:
		a.Requests.Flush++
	case blk.Discard:
		a.Requests.Discard++
	default:
		a.Requests.Write++
		a.Bytes.Write += moved
	}
	return moved
}

// close works out the VM's figures. whole says that no event is missing.
func (a *account) close(duration time.Duration, whole bool) *VM {
	if a.outstanding > 0 {
		a.endSpell(duration)
	}
	if a.timed == 0 { // a VM so slow that all its requests predate the trace must not pass for a fast one
		for _, bound := range a.bounds {
			a.time(bound, 0)
		}
	}
	vm, requests := a.VM, float64(a.Requests.Sum())
	vm.IOPS = blk.IOPS(ratio(requests, duration.Seconds()))
	vm.Bandwidth = blk.Bandwidth(ratio(float64(a.Bytes.Read+a.Bytes.Write), duration.Seconds()))
	vm.QueueWaitSeconds, vm.DeviceTimeSeconds = ratio(a.queueWait, float64(a.timed)), ratio(a.deviceTime, float64(a.timed))
	vm.LatencySeconds = vm.QueueWaitSeconds + vm.DeviceTimeSeconds
	vm.P50Seconds, vm.P90Seconds = a.percentile(50), a.percentile(90)
	vm.P99Seconds, vm.P999Seconds = a.percentile(99), a.percentile(99.9)
	vm.MaxSeconds = a.longest.Seconds()
	vm.Waits.PaidShare = ratio(vm.Waits.Paid, vm.Waits.Paid+vm.Waits.Failed)
	if len(vm.targets) == 1 {
		vm.Missed = a.judge(&vm, duration, whole)
	}
	return &vm
}

func (a *account) percentile(p float64) float64 {
	return min(time.Duration(a.latencies.ValueAtPercentile(p)), a.longest).Seconds()
}

// judge holds a VM to its floors over the time from its first request to its last.
func (a *account) judge(vm *VM, duration time.Duration, whole bool) Missed {
	active := a.last - a.first
	hungry := whole && a.first >= 0 && ratio(a.busy, active) >= 1-margin
	owed := (1 - margin) * ratio(active, duration)
	return Missed{
		IOPS:      hungry && vm.IOPS < vm.Target.IOPS*blk.IOPS(owed),
		Bandwidth: hungry && vm.Bandwidth < vm.Target.Bandwidth*blk.Bandwidth(owed),
		Latency:   vm.Target.LatencySeconds > 0 && vm.LatencySeconds > (1+margin)*vm.Target.LatencySeconds,
		P99:       vm.Target.P99Seconds > 0 && vm.P99Seconds > (1+margin)*vm.Target.P99Seconds,
	}
}
