package tapdisk

import (
	"time"

	"flubber/blk"
	"flubber/feedback"
	"flubber/vlc"
)

// poolExpiry is how long a limit outlasts the figures that it came from.
const poolExpiry = 5 * time.Second

// sharing is a host's part in an array that other hosts use too. Its zero value
// is for a disk that the host has to itself.
type sharing struct {
	threshold time.Duration
	window    *feedback.Window
	weight    float64 // of the busy VMs
	pool      feedback.Pool
	pooled    blk.Time // its last round
}

func (s *sharing) configure(threshold time.Duration) {
	if threshold == s.threshold {
		return
	}
	if *s = (sharing{threshold: threshold}); threshold > 0 {
		s.window = feedback.NewWindow(threshold)
	}
}

// next is level two's Next, at no more than the host's part of the array.
func (s *sharing) next(now blk.Time, level *vlc.Level) (*blk.Command, blk.Time) {
	if s.window == nil {
		return level.Next(now)
	}
	if allowed := min(s.pool.Allowed(now), s.pooled.Add(poolExpiry)); allowed > now {
		return nil, allowed
	}
	c, again := level.Next(now)
	if c != nil {
		s.pool.Started(now, c)
	}
	return c, again
}

// Pool gives a shared disk the other hosts' latest figures, and returns this
// host's since the last call. Call it a few times a second, or never.
func (s *Scheduler) Pool(now blk.Time, others []feedback.Figures) feedback.Figures {
	shared := &s.shared
	if shared.window == nil {
		return feedback.Figures{}
	}
	if now.Sub(shared.pooled) > poolExpiry {
		shared.pool = feedback.NewPool(now)
	}
	shared.pooled = now
	return shared.pool.Round(now, shared.weight, shared.window.Full(), others)
}

func (s *sharing) finished(c *blk.Command, latency time.Duration, depth int) {
	if s.window != nil {
		s.window.Observe(c, latency, depth)
	}
}

// bound makes the latency-driven window the one that binds. A host that also
// kept its queue short for its VMs' deadlines would only leave the array to the others.
func (s *sharing) bound(now blk.Time, weight float64, c vlc.Conditions) vlc.Conditions {
	if s.window != nil {
		c.Depth, c.Tolerance, s.weight = s.window.Depth(now, weight), 0, weight
	}
	return c
}
