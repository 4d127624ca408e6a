package vbc

import (
	"time"

	"flubber/blk"
)

const (
	// A verdict rests on at least so long, and so many requests.
	trialLength   = 500 * time.Millisecond
	trialRequests = 10
	// improving is the part of the last stretch's latency that shows restraint still at work.
	improving = 0.85
	// A cache goes on doing harm after writes have stopped. That is waited out
	// for longer if the target is known to have held.
	cacheDrain, longCacheDrain = 4 * time.Second, 20 * time.Second
	// A target that was given up is tried again after a time that doubles, as each trial costs the neighbours.
	firstRetry, lastRetry = time.Minute, 8 * time.Minute
)

// trial finds out whether a target is in reach. Its input is the VM's latency
// while the loans are all but stopped, and its output a factor on the target.
type trial struct {
	easing   float64 // that factor; zero while the target stands
	best     float64 // the mean latency over the true target, with the loans stopped
	retryAt  blk.Time
	interval time.Duration

	began, stretchBegan blk.Time
	stretch             observed
	before              float64 // the last stretch's mean
}

func (t *trial) factor() float64 { return max(1, t.easing) }

func (t *trial) restart(now blk.Time) {
	t.began, t.stretchBegan, t.stretch, t.before = now, now, observed{}, 0
}

// failed adds what a VM saw with the loans stopped, and reports whether that is in vain.
func (t *trial) failed(now blk.Time, seen *observed, s statistic, drain time.Duration) (observed, bool) {
	t.stretch.add(seen)
	stretch, before := t.stretch, t.before
	if stretch.requests < trialRequests || now.Sub(t.stretchBegan) < trialLength {
		return stretch, false
	}
	t.stretchBegan, t.stretch, t.before = now, observed{}, stretch.mean()
	return stretch, stretch.errors[s] > 0 && before > 0 && stretch.mean() >= improving*before && now.Sub(t.began) > drain
}

// giveUp eases the target. A near miss keeps some protection; a far one gets none.
func (t *trial) giveUp(now blk.Time, miss, latency float64) {
	if now.Sub(t.retryAt) > firstRetry {
		t.interval = 0
	}
	t.interval = min(lastRetry, max(firstRetry, 2*t.interval))
	t.easing, t.best, t.retryAt = t.factor()*1.08*min(1e3, miss*miss*miss), latency, now.Add(t.interval)
}

// review restores the target when it is time, or when the VM does better than it could before.
func (t *trial) review(now blk.Time, latency float64) {
	if now >= t.retryAt || latency < t.best/2 {
		t.easing = 0
	}
}
