package report

import (
	"fmt"
	"time"

	"github.com/dustin/go-humanize"

	"flubber/blk"
	"flubber/blktrace"
	"flubber/internal/units"
)

const nothing = "-"

// nearLimit is blktrace.NearSeek in words.
var nearLimit = humanize.SIWithDigits(float64(blktrace.NearSeek)*float64(blk.Sector), 1, "B")

func formatSeconds(s float64) string {
	return units.FormatDuration(time.Duration(min(s, 1e9) * float64(time.Second)))
}

func formatShare(share float64) string { return fmt.Sprintf("%.2f%%", 100*share) }

// figure is a measurement and its target, ready to print.
type figure struct {
	Actual, Target string // Target is empty if there is none
	Missed         bool
}

func newFigure[F ~float64](actual, target F, missed bool, format func(F) string) figure {
	f := figure{Actual: format(actual), Missed: missed}
	if target > 0 {
		f.Target = format(target)
	}
	return f
}

// vmFigures are what both the text and the page say of a VM.
type vmFigures struct {
	Requests                        string
	IOPS, Bandwidth, Mean, P99      figure
	P50, Max, QueueWait, DeviceTime string
}

func (vm *VM) figures() vmFigures {
	timed := formatSeconds
	if vm.timed == 0 {
		timed = func(float64) string { return nothing }
	}
	f := vmFigures{
		Requests:  humanize.Comma(vm.Requests.Sum()),
		IOPS:      newFigure(vm.IOPS, vm.Target.IOPS, vm.Missed.IOPS, units.FormatIOPS),
		Bandwidth: newFigure(vm.Bandwidth, vm.Target.Bandwidth, vm.Missed.Bandwidth, units.FormatBandwidth),
		Mean:      newFigure(vm.LatencySeconds, vm.Target.LatencySeconds, vm.Missed.Latency, formatSeconds),
		P99:       newFigure(vm.P99Seconds, vm.Target.P99Seconds, vm.Missed.P99, formatSeconds),
		P50:       timed(vm.P50Seconds), Max: timed(vm.MaxSeconds),
		QueueWait: timed(vm.QueueWaitSeconds), DeviceTime: timed(vm.DeviceTimeSeconds),
	}
	f.Mean.Actual, f.P99.Actual = timed(vm.LatencySeconds), timed(vm.P99Seconds)
	return f
}

// seekFigures are a row of the paper's Table 6, and the waits.
type seekFigures struct{ Seeks, Zero, Near, Within, Far, WaitsPaid string }

func (r *Run) seekFigures() seekFigures {
	s := r.Seeks
	f := seekFigures{"0", nothing, nothing, nothing, nothing, nothing}
	if total := s.Zero + s.Near + s.Far; total > 0 {
		f = seekFigures{
			humanize.Comma(total), formatShare(s.ZeroShare), formatShare(s.NearShare),
			formatShare(s.ZeroShare + s.NearShare), formatShare(s.FarShare), nothing,
		}
	}
	if waits := r.Waits.Paid + r.Waits.Failed; waits > 0 {
		f.WaitsPaid = fmt.Sprintf("%.1f%% of %s", 100*r.Waits.PaidShare, humanize.Comma(waits))
	}
	return f
}

// summary describes a run in a few words.
func (r *Run) summary() string {
	s := fmt.Sprintf("%s requests in %s", humanize.Comma(r.requests()), formatSeconds(r.Seconds))
	if r.Disk != "" {
		s += " on disk " + r.Disk
	}
	if !r.Recorded.IsZero() {
		s += ", from " + r.Recorded.Format("2006-01-02 15:04:05 MST")
	}
	return s
}

// untimedNote explains why the latencies cover fewer requests than the rates, if they do.
func untimedNote(runs []*Run) string {
	var n int64
	for _, run := range runs {
		for _, vm := range run.VMs {
			n += vm.Untimed
		}
	}
	if n == 0 {
		return ""
	}
	return fmt.Sprintf("Requests seen only in part (%s), such as those sent before a run began, count in the rates but not in the latencies.", humanize.Comma(n))
}

func (r *Run) requests() (n int64) {
	for _, vm := range r.VMs {
		n += vm.Requests.Sum()
	}
	return n
}
