package chart

import (
	"math"
	"strconv"
)

// Seconds returns an axis of time from zero to end, with at most about the
// given number of steps.
func Seconds(end float64, steps int) Axis {
	if end <= 0 {
		end = 1
	}
	unit, name := 1.0, "s"
	switch {
	case end >= 5*3600:
		unit, name = 3600, "h"
	case end >= 5*60:
		unit, name = 60, "min"
	case end < 1:
		unit, name = 1e-3, "ms"
	}
	step := unit * roundUp(end/unit/float64(steps)*0.99)
	if last := step * math.Ceil(end/step); last < 1.02*end { // a run of 29.99 s ends at a tick
		end = last
	}
	return stepped(0, end, step, func(v float64) string {
		return strconv.FormatFloat(math.Round(v/unit*1e6)/1e6, 'f', -1, 64) + name
	})
}
