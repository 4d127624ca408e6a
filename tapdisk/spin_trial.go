package tapdisk

import (
	"time"

	"flubber/blk"
)

const (
	// A lap is so many requests, about 10 ms of them.
	lapRounds = 128
	// The other way is tried for one lap in so many. That doubles while it loses.
	leastLaps, mostLaps = 8, 128
	// pollingEarns is the part of a lap's time that polling must save, for the processor time that it takes.
	pollingEarns = 0.03
	// One lap's saving counts for at most mostSaved either way, so that a pause of the guest's does not decide.
	mostSaved = 0.3
	// The verdict rests on about so many trials.
	trialsRecalled = 3
)

// spinTrial finds whether polling for a guest pays on a thread that sleeps for the device
// anyway. Polling pushes the guest to another core, and on some hosts waking that core
// costs more than is saved. Its input is the time of each round, and its output which way to go.
type spinTrial struct {
	polls  bool // the way that has won
	saving float64

	rounds, laps, period int
	began                blk.Time
	lastLap              time.Duration
}

func (t *spinTrial) trying() bool { return t.laps == max(leastLaps, t.period)-1 }

// round counts a request that the thread slept for, and reports whether to poll for the next.
func (t *spinTrial) round(now blk.Time) bool {
	if t.rounds++; t.rounds == lapRounds {
		t.endLap(now.Sub(t.began))
		t.rounds, t.began = 0, now
	}
	return t.polls != t.trying()
}

func (t *spinTrial) endLap(took time.Duration) {
	if !t.trying() {
		t.laps, t.lastLap = t.laps+1, took
		return
	}
	polled, slept := t.lastLap, took
	if !t.polls {
		polled, slept = slept, polled
	}
	saved := float64(slept-polled) / float64(max(slept, polled, 1))
	t.saving += (max(-mostSaved, min(mostSaved, saved)) - t.saving) / trialsRecalled
	t.laps, t.period = 0, min(mostLaps, 2*max(leastLaps, t.period))
	if polls := t.saving >= pollingEarns; polls != t.polls {
		t.polls, t.period = polls, leastLaps
	}
}
