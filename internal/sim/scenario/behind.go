package scenario

import (
	"cmp"
	"fmt"
	"math"
	"time"

	"flubber/internal/operator/report"
	"flubber/tapdisk"
)

// behind is the state of a VM that could not send what its workloads had to.
// The time that its requests were held back in the guest is in no latency.
const behind tapdisk.Miss = "behind"

// Shortfall sets what a VM sent beside what its traces and rates called for.
type Shortfall struct {
	Sent int64 `json:"sent_requests"`
	Due  int64 `json:"due_requests"`
}

// due returns how many requests the workload has to send in the measured time.
// It is zero for a closed loop, which sends what it can.
func (w *workload) due(warmUp, duration time.Duration) (n float64) {
	if w.Stop > 0 {
		duration = min(duration, w.Stop)
	}
	if w.recorded != nil {
		for _, r := range w.recorded.Requests {
			if w.Start+r.At < duration {
				n++
			}
		}
		return n
	}
	if !w.warmsUp {
		warmUp = 0
	}
	return float64(w.Rate) * (w.sendingWithin(warmUp+duration-w.Start) - w.sendingWithin(warmUp)).Seconds()
}

// sendingWithin returns how much of its first span the workload is not pausing.
func (w *workload) sendingWithin(span time.Duration) time.Duration {
	span = max(0, span)
	if period := w.On + w.Off; w.On > 0 {
		periods := int64(span / period)
		return time.Duration(periods)*w.On + min(span%period, w.On)
	}
	return span
}

// shortfall reports whether a VM fell behind by more than chance and its last requests explain.
func (t *trial) shortfall(vm *vm, got *report.VM, pending int) (s Shortfall, short bool) {
	var due, slack float64
	for _, w := range vm.workloads {
		n := w.due(t.warmUp, t.duration)
		due, slack = due+n, slack+0.05*n+1
		if w.Poisson {
			slack += 4 * math.Sqrt(n)
		}
	}
	s = Shortfall{Sent: got.Requests.Sum() + int64(pending), Due: int64(math.Round(due))}
	return s, float64(s.Sent) < due-slack
}

// noteShortfalls counts falling behind as a miss for a VM with a latency target.
func (t *trial) noteShortfalls(o *Outcome) {
	pending := map[string]int{}
	for _, stats := range t.host.Scheduler.Stats(t.world.Now()).VMs {
		pending[t.vms[stats.ID].name] = stats.Pending
	}
	got := map[string]*report.VM{}
	for _, vm := range o.VMs {
		got[vm.Name] = vm
	}
	for _, vm := range t.vms {
		s, short := t.shortfall(vm, cmp.Or(got[vm.name], &report.VM{}), pending[vm.name])
		if !short {
			continue
		}
		o.Behind[vm.name] = s
		o.Warnings = append(o.Warnings, fmt.Sprintf("under %s, %s fell behind: it sent %d of the %d requests that were due", o.Name, vm.name, s.Sent, s.Due))
		if reported := got[vm.name]; reported != nil && o.Misses[vm.name] == "" && vm.slo.Latency+vm.slo.P99Latency > 0 {
			o.Misses[vm.name] = behind
			reported.Missed.Latency, reported.Missed.P99 = vm.slo.Latency > 0, vm.slo.P99Latency > 0
		}
	}
}
