package nbdclient

import (
	"time"

	"flubber/blk"
)

// stallGuard keeps the commands that wait for the server from holding up the
// disk's other volumes. It belongs to the disk's thread.
type stallGuard struct {
	calls  *callQueue
	thread blk.Thread
	parker blk.Parker

	owed     map[*blk.Command]blk.Time // by when each began
	paused   map[*blk.Volume]bool
	silent   bool // the server has answered nothing of late
	watching bool // a review is due
}

func (g *stallGuard) started(c *blk.Command) {
	if g.parker == nil {
		return
	}
	g.owed[c] = g.thread.Now()
	if g.silent || g.calls.away.Load() {
		g.review()
	}
	g.watch()
}

// finished comes before the command is handed back, since the scheduler then uses it again.
func (g *stallGuard) finished(c *blk.Command) {
	delete(g.owed, c)
	g.silent = false
}

func (g *stallGuard) watch() {
	if g.watching || len(g.owed)+len(g.paused) == 0 {
		return
	}
	g.watching = true
	time.AfterFunc(reviewEvery, func() {
		g.thread.Do(func() {
			g.watching = false
			g.review()
			g.watch()
		})
	})
}

// review parks what a silent server owes. A few more commands may follow, in case
// one slow request is all that is wrong; then the volume is paused.
func (g *stallGuard) review() {
	g.silent = g.calls.silence() >= parkAfter
	pause := len(g.owed) > 0 && (g.calls.away.Load() || g.silent && len(g.owed) >= mostProbes)
	for c, began := range g.owed {
		if pause && c.Volume != nil && !g.paused[c.Volume] {
			g.paused[c.Volume] = true
			g.parker.Pause(c.Volume)
		} else if g.silent || g.thread.Now().Sub(began) >= stalledAfter {
			g.parker.Park(c)
		}
	}
	if !pause {
		for v := range g.paused {
			g.parker.Resume(v)
		}
		clear(g.paused)
	}
}
