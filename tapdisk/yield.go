package tapdisk

import (
	"runtime"
	"time"

	"flubber/blk"
)

const (
	// yieldEvery is within the time slice of 10 ms that Go's runtime gives a goroutine.
	yieldEvery = 7 * time.Millisecond
	// leastSleeps spares a thread that seldom wakes the cost of a yield.
	leastSleeps = 16
)

// yielder ends the thread's time slices. To Go's runtime, a goroutine that blocks
// only in system calls has overrun its slice, and the runtime's monitor then wakes
// thousands of times a second. That adds up to a tenth to what a request costs.
type yielder struct {
	last   blk.Time
	sleeps int
}

// beforeSleep yields if that is due, and reports whether it did.
func (y *yielder) beforeSleep(now blk.Time) bool {
	if y.sleeps++; y.sleeps < leastSleeps || now.Sub(y.last) < yieldEvery {
		return false
	}
	*y = yielder{last: now}
	runtime.Gosched()
	return true
}
