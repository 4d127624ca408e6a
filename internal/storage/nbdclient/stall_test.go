package nbdclient

import (
	"testing"
	"time"

	"flubber/blk"
	"flubber/internal/nbd"
)

// parker is a thread on which time stands still and no timer fires.
type parker struct {
	blk.Thread
	now    blk.Time
	parked map[*blk.Command]bool
	paused bool
}

func (p *parker) Do(func())           {}
func (p *parker) Now() blk.Time       { return p.now }
func (p *parker) Park(c *blk.Command) { p.parked[c] = true }
func (p *parker) Pause(*blk.Volume)   { p.paused = true }
func (p *parker) Resume(*blk.Volume)  { p.paused = false }

func TestOneSlowCommandIsParkedAndManyPauseTheVolume(t *testing.T) {
	p, volume := &parker{parked: map[*blk.Command]bool{}}, &blk.Volume{}
	calls := newCallQueue(nbd.Info{}, openLedger("", nil), nil)
	g := stallGuard{calls: calls, thread: p, parker: p, owed: map[*blk.Command]blk.Time{}, paused: map[*blk.Volume]bool{}}
	silentFor := func(d time.Duration) {
		calls.sent[1], calls.lastHeard = &call{}, time.Now().Add(-d)
		g.review()
	}
	expect := func(when string, parked int) {
		t.Helper()
		if len(p.parked) != parked || p.paused {
			t.Fatalf("%s, %d commands are parked and paused is %v", when, len(p.parked), p.paused)
		}
	}
	g.started(&blk.Command{Volume: volume})
	silentFor(-time.Hour)
	expect("while the server answers", 0)
	p.now = p.now.Add(stalledAfter)
	silentFor(-time.Hour)
	expect("when it has passed one over for long", 1)

	silentFor(parkAfter)
	for range mostProbes - 2 {
		g.started(&blk.Command{Volume: volume})
	}
	expect("when it is silent", mostProbes-1)
	g.started(&blk.Command{Volume: volume})
	if !p.paused {
		t.Fatal("a silent server is given ever more")
	}
	silentFor(-time.Hour)
	if p.paused {
		t.Error("the volume stays paused although the server answers")
	}
}
