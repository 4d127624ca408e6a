package tapdisk

import (
	"time"

	"flubber/blk"
)

// maxSpin bounds how long the thread polls for work before it sleeps.
const maxSpin = 200 * time.Microsecond

// spinner decides whether to poll or sleep. Polling pays only while work comes
// sooner than maxSpin, so a slow or idle guest costs no processor time.
type spinner struct {
	lastWork blk.Time
	budget   time.Duration

	trial       spinTrial
	awaitedDisk bool // since it last awaited a guest
	declined    bool // by the trial, until the next work
}

func (s *spinner) worked(now blk.Time) { s.lastWork, s.declined = now, false }

func (s *spinner) worthwhile(now blk.Time) bool {
	if s.awaitedDisk {
		s.awaitedDisk, s.declined = false, !s.trial.round(now)
	}
	return !s.declined && now.Sub(s.lastWork) < s.budget
}

func (s *spinner) woke(now blk.Time) {
	if gap := now.Sub(s.lastWork); gap < maxSpin {
		s.budget = min(2*gap, maxSpin)
	} else {
		s.budget /= 2
	}
}
