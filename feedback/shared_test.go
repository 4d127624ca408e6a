package feedback

import (
	"cmp"
	"slices"
	"testing"
	"time"

	"flubber/blk"
	"flubber/internal/testkit/plot"
)

const (
	ms    = time.Millisecond
	round = 250 * ms
)

var hostNames = []string{"a", "b", "c"}

func read(size blk.Bytes) *blk.Command { return &blk.Command{IO: blk.IO{Op: blk.Read, Length: size}} }

// The array has one queue, so by Little's law its latency is all the hosts' commands over its IOPS.
func TestWindow(t *testing.T) {
	const tick = 25 * ms
	plot.Run(t, "testdata/window", func() plot.Step {
		var now blk.Time
		windows := map[string]*Window{}
		for _, name := range hostNames {
			windows[name] = NewWindow(30 * ms)
		}
		return func(s plot.Settings, p *plot.Plot) {
			means := map[string]float64{}
			for range round / tick {
				now = now.Add(tick)
				depths, total := map[string]int{}, 0
				for name, w := range windows {
					if weight := s[name+".weight"]; weight > 0 {
						depths[name] = min(w.Depth(now, weight), int(cmp.Or(s[name+".depth"], 1000)))
						total += depths[name]
					}
				}
				for name, depth := range depths {
					windows[name].Observe(read(referenceSize), time.Duration(float64(total)/s["iops"]*float64(time.Second)), depth)
					means[name] += windows[name].size / float64(round/tick)
				}
			}
			for _, name := range hostNames {
				if means[name] > 0 {
					p.Add(name, means[name])
				}
			}
		}
	})
}

func TestWindowDiscountsTransfersAndIgnoresFlushes(t *testing.T) {
	after := func(c *blk.Command, latency time.Duration) float64 {
		w := NewWindow(30 * ms)
		w.Depth(0, 10)
		w.Observe(read(referenceSize), 40*ms, 40)
		w.Observe(c, latency, 40)
		w.Depth(blk.Time(time.Second), 10)
		return w.size
	}
	// Eq. 2 from a window of 40 and a β of 5: 0.2 × 40 + 0.8 × (40 × 30 / 40 + 5).
	for name, got := range map[string]float64{
		"small reads":  after(read(referenceSize), 40*ms),
		"a large read": after(read(referenceSize+4e6), 44*ms),
		"a slow flush": after(&blk.Command{IO: blk.IO{Op: blk.Flush}}, time.Second),
	} {
		if got < 35.99 || got > 36.01 {
			t.Errorf("after %s the window is %.2f, want 36", name, got)
		}
	}
}

// poolHost is a host on storage that serves its clients in turn.
type poolHost struct {
	Pool
	figures Figures
	ready   blk.Time // when it has another command, and the way is free for that
	served  int
	held    bool // by its limit, in this round
}

func TestPool(t *testing.T) {
	command := read(0)
	plot.Run(t, "testdata/pool", func() plot.Step {
		var now blk.Time
		hosts, turn := make([]poolHost, len(hostNames)), 0
		return func(s plot.Settings, p *plot.Plot) {
			for end := now.Add(round); now < end; now = now.Add(time.Second / time.Duration(s["iops"])) {
				for range hosts {
					turn = (turn + 1) % len(hosts)
					h, name := &hosts[turn], hostNames[turn]
					if s[name+".weight"] == 0 || h.ready > now {
						continue
					}
					if h.Allowed(now) > now {
						h.held = true
						continue
					}
					h.Started(now, command)
					h.served++
					h.ready = max(h.ready, now.Add(-10*ms)).Add(time.Second / time.Duration(cmp.Or(s[name+".wants"], s[name+".link"], 1e9)))
					break
				}
			}
			var last []Figures
			for _, h := range hosts {
				last = append(last, h.figures)
			}
			for i, name := range hostNames {
				h, weight := &hosts[i], s[name+".weight"]
				h.figures = h.Round(now, weight, !h.held && s[name+".wants"] == 0, slices.Delete(slices.Clone(last), i, i+1))
				if weight > 0 {
					p.Add(name, float64(h.served)/round.Seconds())
				}
				h.served, h.held = 0, false
			}
		}
	})
}

func TestPoolCountsLargeCommandsForMore(t *testing.T) {
	p := NewPool(0)
	p.Started(0, read(15*unitSize))
	if got := p.Round(blk.Time(time.Second), 1, false, nil).Rate; got != 16 {
		t.Errorf("one command of 15 units in a second is a rate of %g, want 16", got)
	}
}
