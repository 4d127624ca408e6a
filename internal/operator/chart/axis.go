package chart

import (
	"math"
)

// Axis maps values to places along one side of a chart.
type Axis struct {
	low, high float64
	warp      func(float64) float64
	ticks     []float64
	label     func(float64) string
}

// place returns where v lies, from 0 to 1. What lies outside is put at the edge.
func (a Axis) place(v float64) float64 {
	low, high := a.warp(a.low), a.warp(a.high)
	return (a.warp(min(max(v, a.low), a.high)) - low) / (high - low)
}

func straight(v float64) float64 { return v }

// Linear returns an axis that runs between round numbers around low and high,
// in at most about the given number of steps.
func Linear(low, high float64, steps int, label func(float64) string) Axis {
	if high <= low {
		high = low + 1
	}
	step := roundUp((high - low) / float64(steps))
	return stepped(math.Floor(low/step)*step, math.Ceil(high/step)*step, step, label)
}

// Binary is Linear for bytes: its steps are powers of two.
func Binary(low, high float64, steps int, label func(float64) string) Axis {
	high = max(high, low+4096)
	step := math.Exp2(math.Ceil(math.Log2((high - low) / float64(steps))))
	return stepped(math.Floor(low/step)*step, math.Ceil(high/step)*step, step, label)
}

func stepped(low, high, step float64, label func(float64) string) Axis {
	a := Axis{low: low, high: high, warp: straight, label: label}
	for i := range int((high-low)/step+1e-6) + 1 {
		a.ticks = append(a.ticks, low+float64(i)*step)
	}
	return a
}

// roundUp returns the least of 1, 2, 5, 10, 20 and so on that is at least v.
func roundUp(v float64) float64 {
	decade := math.Pow(10, math.Floor(math.Log10(v)))
	for _, factor := range []float64{1, 2, 5} {
		if factor*decade >= v {
			return factor * decade
		}
	}
	return 10 * decade
}

// Logarithmic returns an axis between powers of ten around low and high, which
// must be positive.
func Logarithmic(low, high float64, steps int, label func(float64) string) Axis {
	first := int(math.Floor(math.Log10(low)))
	last := max(first+1, int(math.Ceil(math.Log10(high))))
	a := Axis{low: math.Pow10(first), high: math.Pow10(last), warp: math.Log10, label: label}
	for power := first; power <= last; power += (last - first + steps - 1) / steps {
		a.ticks = append(a.ticks, math.Pow10(power))
	}
	return a
}

// Symmetric returns an axis that is logarithmic on both sides of zero, from
// about unit out to reach, with a tick at every thousandfold of unit.
func Symmetric(unit, reach float64, label func(float64) string) Axis {
	warp := func(v float64) float64 { return math.Copysign(math.Log1p(math.Abs(v)/unit), v) }
	a := Axis{low: -reach, high: reach, warp: warp, ticks: []float64{0}, label: label}
	for tick := 1000 * unit; tick <= reach; tick *= 1000 {
		a.ticks = append(a.ticks, -tick, tick)
	}
	return a
}
