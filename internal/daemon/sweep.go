package daemon

import (
	"sync/atomic"
	"time"
)

// sweepPatience is how long a sweep's goroutines have before as many again join them.
const sweepPatience = 20 * time.Millisecond

// sweep calls f for each item, and does not wait. Calls that hang do not hold up the
// rest, yet a thousand quick ones do not cost a goroutine and a stack each.
func sweep[T any](items []T, f func(T)) {
	var taken atomic.Int64
	work := func() {
		for i := taken.Add(1); i <= int64(len(items)); i = taken.Add(1) {
			f(items[i-1])
		}
	}
	var reinforce func(n int)
	reinforce = func(n int) {
		left := len(items) - int(taken.Load())
		if left <= 0 {
			return
		}
		for range min(n, left) {
			go work()
		}
		time.AfterFunc(sweepPatience, func() { reinforce(2 * n) })
	}
	reinforce(1)
}
