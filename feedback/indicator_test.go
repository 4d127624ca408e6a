package feedback

import (
	"testing"
	"time"

	"flubber/blk"
	"flubber/internal/testkit/plot"
)

func TestSteer(t *testing.T) {
	plot.Run(t, "testdata/steer", func() plot.Step {
		x := 1.0
		return func(s plot.Settings, p *plot.Plot) {
			x = Steer(x, 1, 10, s["error"], 200*ms, time.Second)
			p.Add("x", x)
		}
	})
}

func TestIndicatorLeavesOutWhatIsNotAskedFor(t *testing.T) {
	slow := Achieved{IOPS: 50, Latency: 30 * ms}
	sated := Achieved{IOPS: 50, Latency: 10 * ms, Sated: true}
	for name, c := range map[string]struct{ got, want float64 }{
		"no target":                {Indicator(0, 0, slow), -1},
		"a floor alone":            {Indicator(200, 0, slow), 0.75},
		"a latency alone":          {Indicator(0, 20*ms, slow), 0.5},
		"a floor that is not used": {Indicator(200, 20*ms, sated), -0.5},
	} {
		if c.got != c.want {
			t.Errorf("%s gives %g, want %g", name, c.got, c.want)
		}
	}
}

func TestClosedLoop(t *testing.T) {
	var loop ClosedLoop
	var now blk.Time
	// send has each request follow the last completion by think, and returns the verdict.
	send := func(requests int, think time.Duration) bool {
		for range requests {
			loop.Completed(now)
			now = now.Add(think)
			loop.Arrived(now, ms)
		}
		return loop.Closed()
	}
	switch {
	case !send(100, ms):
		t.Error("a VM that answers each completion is not a closed loop")
	case !send(1, time.Second):
		t.Error("one pause ends a closed loop")
	case send(1, time.Second):
		t.Error("two requests that nothing prompted do not")
	case !send(50, ms):
		t.Error("a VM cannot become a closed loop again")
	}
	for range 5 {
		send(4, ms)
		send(1, 10*ms)
	}
	if loop.Closed() {
		t.Error("a paced VM is a closed loop because most of its requests seem to be answers")
	}
}
