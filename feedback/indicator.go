// Package feedback holds the controllers that steer the scheduler by what it
// achieved. They have no clock, lock or I/O. Equations are numbered as in
// "Flubber: Two-level Disk Scheduling in Virtualized Environment".
package feedback

import (
	"math"
	"time"

	"flubber/blk"
)

// Achieved is what a VM got over some interval.
type Achieved struct {
	IOPS    blk.IOPS
	Latency time.Duration // mean
	Sated   bool          // it sent all it wanted to, so a low rate is no shortfall
}

// Indicator is Eq. 2: the worst of the VM's relative deviations from B and L,
// positive for a miss. A target that is not set counts as -1.
func Indicator(floor blk.IOPS, latency time.Duration, got Achieved) float64 {
	worst := -1.0
	if floor > 0 && !got.Sated {
		worst = max(worst, float64((floor-got.IOPS)/floor))
	}
	if latency > 0 {
		worst = max(worst, float64(got.Latency-latency)/float64(latency))
	}
	return worst
}

// Steer moves x against a relative error that lasted for elapsed: an error of
// 1 changes it by a factor of e in each timeConstant. It stays within its
// bounds, so an error that it cannot correct winds nothing up.
func Steer(x, lowest, highest, relativeError float64, elapsed, timeConstant time.Duration) float64 {
	step := max(-1, min(1, relativeError)) * min(1, float64(elapsed)/float64(timeConstant))
	return max(lowest, min(highest, x*math.Exp(-step)))
}
