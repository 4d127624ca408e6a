package report

import (
	"fmt"
	"math"
	"slices"

	"github.com/dustin/go-humanize"

	"flubber/blk"
	"flubber/blktrace"
	"flubber/internal/operator/chart"
	"flubber/internal/units"
)

const diskChartHeight = 250

// diskCharts draws where the head went, to one scale for all runs.
type diskCharts struct {
	lines               []*line
	width               int
	dots                int // the most in one chart
	time, seek, address chart.Axis
}

func newDiskCharts(runs []*Run, lines []*line, width, dots int) diskCharts {
	lowest, highest, reach := math.Inf(1), 0.0, 4*bytesOf(blktrace.NearSeek)
	for _, run := range runs {
		for _, vm := range run.VMs {
			for _, d := range vm.sample.dots {
				lowest, highest = min(lowest, float64(d.address)), max(highest, float64(d.address))
				reach = max(reach, 2*math.Abs(bytesOf(d.distance)))
			}
		}
	}
	if lowest < highest/2 || highest == 0 {
		lowest = 0
	}
	return diskCharts{
		lines: lines, width: width, dots: dots, time: timeAxis(runs, width),
		seek:    chart.Symmetric(1000, reach, formatDistance),
		address: chart.Binary(lowest, highest, 7, func(v float64) string { return units.FormatBytes(blk.Bytes(v)) }),
	}
}

func timeAxis(runs []*Run, width int) chart.Axis {
	var end float64
	for _, run := range runs {
		end = max(end, run.Seconds)
	}
	return chart.Seconds(end, width/50)
}

func bytesOf(s blktrace.Sectors) float64 { return float64(s) * float64(blk.Sector) }

func formatDistance(bytes float64) string {
	switch {
	case bytes > 0:
		return "+" + humanize.SI(bytes, "B")
	case bytes < 0:
		return "−" + humanize.SI(-bytes, "B")
	default:
		return "0"
	}
}

// seeks draws Figure 8 of the Flubber paper for one of the runs.
func (c diskCharts) seeks(run int, s Seeks) *chart.Chart {
	plot := chart.New("Seek distance", c.width, diskChartHeight, c.time, c.seek)
	for _, y := range []float64{bytesOf(blktrace.NearSeek), -bytesOf(blktrace.NearSeek)} {
		plot.Line("cap", "the bound of near seeks", []chart.Point{{X: 0, Y: y}, {X: math.Inf(1), Y: y}})
	}
	plot.Caption("value", fmt.Sprintf("%.1f%% zero, %.1f%% far", 100*s.ZeroShare, 100*s.FarShare))
	c.scatter(plot, run, func(d dot) float64 { return bytesOf(d.distance) })
	return plot
}

func (c diskCharts) addresses(run int) *chart.Chart {
	plot := chart.New("Address", c.width, diskChartHeight, c.time, c.address)
	c.scatter(plot, run, func(d dot) float64 { return float64(d.address) })
	return plot
}

// scatter gives the VMs that are shown a colour each, and the rest one together.
func (c diskCharts) scatter(plot *chart.Chart, run int, y func(dot) float64) {
	total := 0
	for _, l := range c.lines {
		if vm := l.vms[run]; vm != nil {
			total += len(vm.sample.dots)
		}
	}
	stride, skipped := total/c.dots+1, 0
	points := func(lines []*line) (points []chart.Point) {
		for _, l := range lines {
			for i := 0; l.vms[run] != nil && i < len(l.vms[run].sample.dots); i++ {
				if skipped++; skipped%stride == 0 {
					d := l.vms[run].sample.dots[i]
					points = append(points, chart.Point{X: d.at.Seconds(), Y: y(d)})
				}
			}
		}
		return points
	}
	shown := c.lines[:chartedVMs(c.lines)]
	plot.Dots("dots rest", "other VMs", points(c.lines[len(shown):]))
	for i, line := range slices.Backward(shown) { // the most telling on top
		plot.Dots("dots "+colour(i), line.label, points(shown[i:i+1]))
	}
}

// colours is how many the style sheet has.
const colours = 10

func colour(line int) string { return fmt.Sprintf("c%d", line%colours) }
