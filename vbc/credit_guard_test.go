package vbc

import (
	"cmp"
	"math"
	"testing"
	"time"

	"flubber/blk"
	"flubber/internal/testkit/plot"
)

const megabyte = 1e6

// plant is a disk as a guard sees it. A VM's latency is the disk's own, more for each
// MB/s of loans, and a tenth of the time that a cache would take to drain.
type plant struct {
	guard   guard
	history history
	now     blk.Time
	cached  float64
	peak    float64
	sent    int
}

// tick returns the loans' rate, and the VM's mean latency in milliseconds.
func (p *plant) tick(s plot.Settings) (rate, latency float64) {
	const step = 25 * time.Millisecond
	p.now = p.now.Add(step)
	limit, offered, drain := p.guard.limit(), s["hog"]*megabyte, s["drain"]*megabyte
	l := loans{limit: limit, writing: true, history: &p.history, held: limit < offered, cached: drain > 0}
	l.rate, latency = min(offered, limit), s["alone"]
	if drain > 0 {
		l.rate = min(l.rate, drain+(s["cache"]*megabyte-p.cached)/step.Seconds())
		p.cached = max(0, p.cached+(l.rate-drain)*step.Seconds())
		latency += 100 * p.cached / drain
	}
	latency += s["slope"] * l.rate / megabyte
	if !p.guard.engaged() {
		p.peak = l.rate
	}
	l.demand, l.peak = l.rate, p.peak
	p.history.total += l.rate * step.Seconds()
	p.history.mark(p.now)

	ms := func(x float64) time.Duration { return time.Duration(x * float64(time.Millisecond)) }
	p.guard.targets = [statistics]time.Duration{ms(s["mean"]), ms(s["p99"])}
	p.guard.implied = s["implied"] > 0
	for range int(s["iops"] * step.Seconds()) {
		// The golden ratio spreads the stalls evenly, whatever their number.
		p.sent++
		_, chance := math.Modf(float64(p.sent) * math.Phi)
		took := latency
		if chance < s["noise"]+s["stalls"]*l.rate/megabyte {
			took = 100
		}
		p.guard.observe(p.now, p.now.Add(-ms(took)))
	}
	p.guard.steer(p.now, &l)
	return l.rate, latency
}

func TestGuard(t *testing.T) {
	plot.Run(t, "testdata/guard", func() plot.Step {
		p := &plant{guard: newGuard()}
		return func(s plot.Settings, lines *plot.Plot) {
			var rates, latencies float64
			ticks := cmp.Or(s["ms"], 500) / 25
			for range int(ticks) {
				rate, latency := p.tick(s)
				rates, latencies = rates+rate, latencies+latency
			}
			lines.Add("hog", rates/ticks/megabyte)
			lines.Add("latency", latencies/ticks)
		}
	})
}

func TestPacerHoldsBothARateAndAWindow(t *testing.T) {
	p := pacer{limit: math.Inf(1)}
	p.set(0, 1000, 10*time.Millisecond)
	var now blk.Time
	sent := 0
	for ; p.allowed(1) != blk.Never; sent++ {
		now = max(now, p.allowed(1))
		p.charge(now, 1)
	}
	if sent != 10 {
		t.Errorf("%d loans were at the device, want the 10 of one span", sent)
	}
	for ; now < blk.Time(time.Second); sent++ {
		p.inFlight = 0 // as a cache completes them
		now = max(now, p.allowed(1))
		p.charge(now, 1)
	}
	expectNear(t, "the loans in a second", float64(sent), 1000, 0.01)

	p.charge(now, 1000)
	p.inFlight = 0
	expectNear(t, "the wait in seconds after a large one", p.allowed(1).Sub(now).Seconds(), 1, 0.01)
	p.set(now, 10000, p.span)
	expectNear(t, "the wait once the limit has risen", p.allowed(1).Sub(now).Seconds(), 0.1, 0.01)
}

func TestALoanIsCutToThePacersWindow(t *testing.T) {
	p := pacer{span: 10 * time.Millisecond}
	for limit, want := range map[float64]blk.Bytes{math.Inf(1): 0, 100e6: 0, 60e6: 512 * blk.KiB, 20e6: 128 * blk.KiB, 1e6: leastPiece} {
		if p.limit = limit; p.piece(blk.MiB) != want {
			t.Errorf("at %g B/s the pieces are of %d bytes, want %d", limit, p.piece(blk.MiB), want)
		}
	}
}

func TestAWaitThatDoesNotEndIsAMiss(t *testing.T) {
	const second = blk.Time(time.Second)
	for _, c := range []struct {
		name            string
		waiting, capped bool
		want            bool
	}{{"a wait for the disk", true, false, true}, {"no wait", false, false, false}, {"a wait for its own cap", true, true, false}} {
		g := newGuard()
		g.targets[mean] = 10 * time.Millisecond
		for now := 60 * second; now < 61*second; now += second / 40 {
			capped := always
			if c.capped {
				capped = now
			}
			g.observeStall(now, c.waiting, capped)
			g.steer(now, &loans{rate: megabyte, demand: megabyte, limit: g.limit(), history: &history{}})
		}
		if g.engaged() != c.want {
			t.Errorf("after a second of %s, restraint is %t", c.name, g.engaged())
		}
	}
}

func TestRequestsAreOrderedOnlyForAReason(t *testing.T) {
	transfer := blk.TransferCost{Position: 5 * time.Millisecond, Rate: 150e6}
	model := blk.CostModel{Read: transfer, Write: transfer, WriteZeroes: 150e6}
	light, heavy := blk.SLO{IOPS: 10, Latency: time.Second}, blk.SLO{IOPS: 130, Latency: time.Second}
	for _, c := range []struct {
		name          string
		slos          []blk.SLO
		oneArm, array bool // whether each is ordered
	}{
		{"a lone VM", []blk.SLO{light}, true, false},
		{"no targets", []blk.SLO{{}, {}}, true, false},
		{"a light target and a hog", []blk.SLO{light, {}}, false, false},
		{"a heavy target and a hog", []blk.SLO{heavy, {}}, true, false},
		{"light targets", []blk.SLO{light, light}, false, false},
		{"a token target is a hog's", []blk.SLO{{IOPS: 10, Latency: 100 * time.Millisecond}, {IOPS: 1, Latency: time.Minute}}, false, false},
		{"heavy targets", []blk.SLO{heavy, light}, true, false},
		{"weights", []blk.SLO{light, {Weight: 2}}, true, true},
		{"a backup", []blk.SLO{light, {Background: true}}, true, true},
	} {
		b := newBenchOn(Config{}, model)
		for _, slo := range c.slos {
			b.send(b.add(slo), blk.Read, block, 4)
		}
		b.run(time.Second)
		for parallel, want := range map[bool]bool{false: c.oneArm, true: c.array} {
			if got := !b.Tick(b.now, Disk{Model: model, Parallel: parallel}).Plain; got != want {
				t.Errorf("%s, parallel %t: ordered is %t", c.name, parallel, got)
			}
		}
	}
}

func TestCredit(t *testing.T) { plotPolicy(t, Config{Kind: Credit}) }
