package tapdisk

import (
	"testing"
	"time"

	"flubber/blk"
)

func TestTheThreadPollsOnlyWhileThatIsQuicker(t *testing.T) {
	const rounds, slept = 200_000, 100 * time.Microsecond
	var trial spinTrial
	var now blk.Time
	// One trial goes through all the phases, as a host changes under a running daemon.
	for _, phase := range []struct {
		polled time.Duration
		polls  bool
	}{{slept * 8 / 10, true}, {slept * 13 / 10, false}, {slept * 9 / 10, true}, {slept, false}} {
		polls := 0
		for i := range 2 * rounds {
			took := slept
			if trial.round(now) {
				took, polls = phase.polled, polls+i/rounds
			}
			now = now.Add(took)
		}
		if part := float64(polls) / rounds; phase.polls && part < 0.97 || !phase.polls && part > 0.03 {
			t.Errorf("with rounds of %v polled and %v asleep, it polls in %.0f%%", phase.polled, slept, 100*part)
		}
	}
}
