package top

import (
	"fmt"
	"math"
	"slices"
	"strconv"

	"flubber/internal/operator/columns"
	"flubber/internal/operator/trace"
	"flubber/tapdisk"
)

const (
	nothing       = "-"
	leastNameRoom = 10
	widthOfAll    = 86 // with every column
	missCells     = len(tapdisk.BelowDevice)
)

// column is one figure of a row. At their widest, all of them but one leave
// leastNameRoom for the name in 80 columns.
type column struct {
	heading string
	cells   int
	cell    func(row) string
	isSLO   bool // left out if no row has one
}

var figures = []column{
	{"IOPS", 5, func(r row) string { return formatRate(r.usage.Actual.IOPS) }, false},
	{"SLO", 5, func(r row) string { return ifSet(r.target.IOPS, formatRate) }, true},
	{"MB/s", 4, func(r row) string { return formatMegabytes(r.usage.Actual.BytesPerSecond) }, false},
	{"SLO", 4, func(r row) string { return ifSet(r.target.BytesPerSecond, formatMegabytes) }, true},
	{"MEAN", 5, func(r row) string { return ifSet(r.usage.Actual.LatencySeconds, formatTime) }, false},
	{"SLO", 5, func(r row) string { return ifSet(r.target.LatencySeconds, formatTime) }, true},
	{"P99", 5, func(r row) string { return ifSet(r.usage.Actual.P99Seconds, formatTime) }, false},
	{"SLO", 5, func(r row) string { return ifSet(r.target.P99Seconds, formatTime) }, true},
	{"QUEUE", 5, func(r row) string { return ifSet(r.usage.Actual.QueueWaitSeconds, formatTime) }, false},
	{"DEV", 5, func(r row) string { return ifSet(r.usage.Actual.DeviceTimeSeconds, formatTime) }, false},
	{"DISK", 4, func(r row) string { return formatShare(r.usage.Actual.Share) }, false},
}

// layOut returns the heading and a line for each row. It gives up the wide gaps
// and then the names' middles to fit the width.
func layOut(rows []row, width int) []string {
	shown := slices.DeleteFunc(slices.Clone(figures), func(c column) bool {
		return c.isSLO && !slices.ContainsFunc(rows, func(r row) bool { return c.cell(r) != nothing })
	})
	if len(shown) == len(figures) && width < widthOfAll {
		// The device time is the mean less the queue wait.
		shown = slices.DeleteFunc(shown, func(c column) bool { return c.heading == "DEV" })
	}
	cells, nameRoom := cellsOf(rows, shown), len("VM")
	for _, row := range cells {
		nameRoom = max(nameRoom, columns.Width(row[0]))
	}
	aligns := slices.Concat([]columns.Align{columns.Left}, slices.Repeat([]columns.Align{columns.Right}, len(shown)), []columns.Align{columns.Left})
	room, gaps := width-missCells, len(shown)+1
	for _, c := range shown {
		room -= c.cells
	}
	if nameRoom+2*gaps <= room {
		return columns.Lines(cells, 2, aligns...)
	}
	for _, row := range cells {
		row[0] = columns.Squeeze(row[0], max(leastNameRoom, room-gaps))
	}
	return columns.Lines(cells, 1, aligns...)
}

// cellsOf pads the headings to the figures' widest, so that the columns stand still.
func cellsOf(rows []row, shown []column) [][]string {
	heading := []string{"VM"}
	for _, c := range shown {
		heading = append(heading, fmt.Sprintf("%*s", c.cells, c.heading))
	}
	cells := [][]string{append(heading, "MISS")}
	for _, r := range rows {
		line := []string{trace.Printable(r.name)}
		for _, c := range shown {
			line = append(line, c.cell(r))
		}
		cells = append(cells, append(line, trace.Printable(string(r.miss))))
	}
	return cells
}

func ifSet(value float64, format func(float64) string) string {
	if value == 0 {
		return nothing
	}
	return format(value)
}

// brief keeps two digits, or all of those before the point.
func brief(value float64) string {
	if value >= 9.95 {
		return strconv.FormatFloat(value, 'f', 0, 64)
	}
	return strconv.FormatFloat(math.Round(10*value)/10, 'f', -1, 64)
}

func formatRate(rate float64) string {
	if rate >= 99_999.5 {
		return brief(rate/1e3) + "k"
	}
	return brief(rate)
}

func formatMegabytes(rate float64) string {
	switch megabytes := rate / 1e6; {
	case megabytes >= 9999.5:
		return brief(megabytes/1e3) + "k"
	case megabytes > 0 && megabytes < 0.05:
		return "<0.1"
	default:
		return brief(megabytes)
	}
}

func formatTime(seconds float64) string {
	switch {
	case seconds >= 0.9995:
		return brief(seconds) + "s"
	case seconds >= 0.9995e-3:
		return brief(seconds*1e3) + "ms"
	default:
		return brief(seconds*1e6) + "us"
	}
}
