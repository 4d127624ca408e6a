package vbc

const (
	// A tail is taken for the device's or the host's own if fewer than futileBelow of the
	// requests are late, and futileFrom of those remain with a quarter of the loans.
	futileBelow = 0.05
	futileFrom  = 0.8
	// futileMiss eases the target to about thrice what it was.
	futileMiss = 1.4
	// leastLate is the late requests that a comparison needs on each side.
	leastLate = 12
)

// futility ends restraint for a tail that nobody asked for, without waiting for a
// trial. Its input is the late requests at each halving of the limit.
type futility struct {
	limit  float64 // at the last halving
	since  observed
	before [2]float64 // the part that was late, at the two before
}

// observe reports whether two halvings have been in vain.
func (f *futility) observe(limit float64, seen *observed) bool {
	if limit > 1.5*f.limit { // it has risen, so restraint was not in vain
		*f = futility{limit: limit}
	}
	if f.since.add(seen); limit > f.limit/2 {
		return false
	}
	late := (f.since.errors[tail] + f.since.requests) * tailAllowance
	part, first := late/f.since.requests, f.before[0]
	if late < leastLate {
		part = 0
	}
	*f = futility{limit: limit, before: [2]float64{f.before[1], part}}
	return first > 0 && first < futileBelow && part > futileFrom*first
}
