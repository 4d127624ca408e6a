package report

import (
	"fmt"
	"math"
	"slices"

	"flubber/blk"
	"flubber/internal/operator/chart"
	"flubber/internal/units"
)

// measure is one quantity that is drawn over time against its target.
type measure struct {
	title      string
	of         func(s slot, seconds float64) float64
	part       func(s slot, seconds float64) float64 // a fainter line under it, or nil
	target     func(Target) float64
	limit      func(Target) float64
	format     func(float64) string
	figure     func(vmFigures) figure
	spansScale bool // may be drawn logarithmically
}

var (
	iopsMeasure = measure{
		title:  "IOPS",
		of:     func(s slot, seconds float64) float64 { return float64(s.requests) / seconds },
		target: func(t Target) float64 { return float64(t.IOPS) },
		limit:  func(t Target) float64 { return float64(t.MaxIOPS) },
		format: func(v float64) string { return units.FormatIOPS(blk.IOPS(v)) },
		figure: func(f vmFigures) figure { return f.IOPS },
	}
	bandwidthMeasure = measure{
		title:  "Bandwidth",
		of:     func(s slot, seconds float64) float64 { return float64(s.bytes) / seconds },
		target: func(t Target) float64 { return float64(t.Bandwidth) },
		limit:  func(t Target) float64 { return float64(t.MaxBandwidth) },
		format: func(v float64) string { return units.FormatBandwidth(blk.Bandwidth(v)) },
		figure: func(f vmFigures) figure { return f.Bandwidth },
	}
	// A slot without requests gives NaN, which leaves a gap in the line.
	latencyMeasure = measure{
		title:      "Latency",
		of:         func(s slot, _ float64) float64 { return (s.queueWait + s.deviceTime) / float64(s.timed) },
		part:       func(s slot, _ float64) float64 { return s.deviceTime / float64(s.timed) },
		target:     func(t Target) float64 { return t.LatencySeconds },
		limit:      func(Target) float64 { return 0 },
		format:     formatSeconds,
		figure:     func(f vmFigures) figure { return f.Mean },
		spansScale: true,
	}
	// Unlike a percentile, a count of late requests adds up when slots are joined.
	p99Measure = measure{
		title:  "Over p99",
		of:     func(s slot, _ float64) float64 { return 100 * float64(s.late) / float64(s.timed) },
		target: func(t Target) float64 { return min(1, math.Ceil(t.P99Seconds)) }, // 1%, while there is a target
		limit:  func(Target) float64 { return 0 },
		format: func(v float64) string { return fmt.Sprintf("%.3g%%", v) },
		figure: func(f vmFigures) figure { return f.P99 },
	}
)

const (
	vmChartHeight = 136
	vmChartSteps  = 4
	fewestPoints  = 7
	fairSlot      = 8             // requests
	largeRequest  = 128 * blk.KiB // from here on, bytes say more than requests
	logSpread     = 30            // values this many times apart get a logarithmic axis
)

// measures picks what to draw of a VM: its throughput in the units that its
// targets are in, and its latency.
func (l *line) measures() []measure {
	var iops, bandwidth, p99 bool
	var bytes blk.Bytes
	for _, vm := range l.vms {
		if vm != nil {
			iops = iops || vm.Target.IOPS+vm.Target.MaxIOPS > 0
			bandwidth = bandwidth || vm.Target.Bandwidth+vm.Target.MaxBandwidth > 0
			p99 = p99 || vm.Target.P99Seconds > 0
			bytes += vm.Bytes.Read + vm.Bytes.Write
		}
	}
	measures := []measure{iopsMeasure, latencyMeasure}
	if iops && bandwidth {
		measures = []measure{iopsMeasure, bandwidthMeasure, latencyMeasure}
	} else if bandwidth || !iops && bytes > blk.Bytes(l.requests)*largeRequest {
		measures = []measure{bandwidthMeasure, latencyMeasure}
	}
	if p99 {
		measures = append(measures, p99Measure)
	}
	return measures
}

// charts draws a VM in each run, to one scale. It gives nil where the VM is absent.
func (m measure) charts(runs []*Run, l *line, class string, width int) []*chart.Chart {
	time, scale := timeAxis(runs, width), m.axis(runs, l)
	charts := make([]*chart.Chart, len(runs))
	for i, vm := range l.vms {
		if vm == nil {
			continue
		}
		plot := chart.New(m.title, width, vmChartHeight, time, scale)
		if m.part != nil {
			plot.Line("part "+class, "device time", vm.series(runs[i], m.part))
		}
		plot.Line("line "+class, m.title, vm.series(runs[i], m.of))
		plot.Line("cap", "cap", vm.steps(m.limit))
		plot.Line("target", "target", vm.steps(m.target))
		caption(plot, m.figure(vm.figures()))
		charts[i] = plot
	}
	return charts
}

func caption(plot *chart.Chart, f figure) {
	switch {
	case f.Missed:
		plot.Caption("miss", f.Actual+", misses "+f.Target)
	case f.Target != "":
		plot.Caption("value", f.Actual+", target "+f.Target)
	default:
		plot.Caption("value", f.Actual)
	}
}

func (m measure) axis(runs []*Run, l *line) chart.Axis {
	var values, levels []float64 // all that is drawn, and the means and targets
	for i, vm := range l.vms {
		if vm == nil {
			continue
		}
		for _, p := range slices.Concat(vm.series(runs[i], m.of), vm.steps(m.target), vm.steps(m.limit)) {
			if p.Y > 0 {
				values = append(values, p.Y)
			}
		}
		levels = append(levels, vm.LatencySeconds, vm.Target.LatencySeconds)
	}
	if len(values) == 0 {
		return chart.Linear(0, 1, 1, m.format)
	}
	high := slices.Max(values)
	levels = slices.DeleteFunc(levels, func(v float64) bool { return v == 0 })
	if m.spansScale && len(levels) > 0 && high > logSpread*slices.Min(levels) {
		return chart.Logarithmic(slices.Min(values), high, vmChartSteps, m.format)
	}
	return chart.Linear(0, 1.05*high, vmChartSteps, m.format)
}

// series gives a point for each slot, with longer slots for a quiet VM, whose
// line would otherwise be noise. A last slot that is mostly missing is left out.
func (vm *VM) series(run *Run, of func(s slot, seconds float64) float64) (points []chart.Point) {
	step, slots := run.step.Seconds(), slices.Clone(vm.timeline)
	for vm.Requests.Sum() < fairSlot*int64(len(slots)) && run.Seconds/step >= 2*fewestPoints {
		step *= 2
		slots.fold()
	}
	for i := 0; ; i++ {
		start := float64(i) * step
		length := min(step, run.Seconds-start)
		if length <= 0 || i > 0 && length < step/2 {
			return points
		}
		points = append(points, chart.Point{X: start + length/2, Y: of(slots.at(i), length)})
	}
}

// steps traces a target as it changed, with gaps where it was unset.
func (vm *VM) steps(of func(Target) float64) (points []chart.Point) {
	for i, change := range vm.targets {
		y, end := of(change.Target), math.Inf(1)
		if y == 0 {
			y = math.NaN()
		}
		if i+1 < len(vm.targets) {
			end = vm.targets[i+1].at.Seconds()
		}
		points = append(points, chart.Point{X: change.at.Seconds(), Y: y}, chart.Point{X: end, Y: y})
	}
	return points
}
