package vbc

import "math"

// tuning is a throttle's constants. An error is counted for each request, and
// is zero on average when the statistic is at its target.
type tuning struct {
	gain     float64 // the limit's relative change for an error of 1
	settling float64 // seconds; it lowers the gain for a VM whose many requests would outrun the disk's answer
	budget   float64 // the errors that a VM may run up before anyone is restrained
	grace    float64 // and so many seconds of its requests more
	cut      float64 // what may be left of the limit before a cut has had time to show
}

// Late requests are rare, so the tail's throttle must listen longer than the mean's.
var (
	meanTuning = tuning{gain: 0.05, settling: 0.6, budget: 8, grace: 0.2, cut: 0.6}
	tailTuning = tuning{gain: 0.0012, settling: 4, budget: 3.5 / tailAllowance, grace: 2, cut: 0.8}
)

const (
	// Bounds on one step, in logarithms. One stall of the device must not undo the limit, nor one quiet moment lift it.
	steepestCut, steepestRise = -0.25, 0.175
	// headroom is how far a limit may rise while it holds nothing back, since such a rise is untested.
	headroom = 1.35
	// standby is how far above the limit in force another may rise, to be near enough to take over.
	standby = 1.4
	// leastPart of what the loans had unrestrained is left to them whatever happens.
	leastPart = 0.007
)

// throttle is an integral controller. Its input is one VM's errors of latency,
// and its output the limit on other VMs' loans that the VM can bear.
type throttle struct {
	*tuning
	engaged bool
	limit   float64 // load a second

	spent    float64 // of the budget, until it is engaged
	roundCut float64 // the logarithm of the cut that has not had time to show
	untested float64 // that of the rise since the limit last held anything back
}

// spend counts errors against the budget, and reports whether they have used it up.
func (t *throttle) spend(errors, requestRate float64) bool {
	if t.spent = max(0, t.spent+errors); t.spent < t.budget+t.grace*requestRate {
		return false
	}
	t.spent = 0
	return true
}

func (t *throttle) engage(limit float64) {
	*t = throttle{tuning: t.tuning, engaged: true, limit: limit, roundCut: math.Log(t.cut)}
}

// gainAt returns the gain for a VM that completes so many requests a second.
func (t *throttle) gainAt(requestRate float64) float64 {
	return min(t.gain, 1/(requestRate*t.settling))
}

// move changes the limit's logarithm, within the bounds. A rise stops at a ceiling that it comes to from below.
func (t *throttle) move(wanted, ceiling float64, l *loans) {
	step := max(min(wanted, steepestRise), math.Log(t.cut)-t.roundCut, steepestCut)
	t.roundCut = min(0, t.roundCut+step)
	if l.held {
		t.untested = 0
	}
	if step > 0 {
		step = min(step, math.Log(headroom)-t.untested)
	} else if l.rate == 0 {
		return // with no loans, they are not the cause
	}
	t.untested += step
	most := max(t.limit, standby*l.limit)
	if t.limit <= ceiling {
		most = min(most, ceiling)
	}
	t.limit = max(l.floor(), min(most, t.limit*math.Exp(step)))
}
