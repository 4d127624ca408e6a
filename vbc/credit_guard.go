package vbc

import (
	"math"
	"time"

	"flubber/blk"
)

// statistic is what of a VM's latencies has a target.
type statistic uint8

const (
	mean statistic = iota
	tail
	statistics
)

const (
	// tailAllowance is the part of the requests that may be late: less than the
	// hundredth of a p99, to leave room for chance.
	tailAllowance = 0.008
	// A request counts as partly late from this part of the tail's target, and as
	// wholly late at lateAt. Near misses warn sooner than misses, which are rare;
	// a VM that sends little must be warned by more distant ones.
	lateFrom       = 0.95
	lateFromSparse = 0.7
	lateAt         = 1.15
	// sparse is the count of requests that is halfway between the two.
	sparse = 600.0
	// chance over the root of that count is how far a mean may be off, and is aimed below by, up to usualMargin.
	chance, usualMargin = 1, 0.2
	// Among a few dozen requests one outlier, of so many times the target, moves it further.
	// A busy VM's count is as low only at first, and it never pauses for sparsePause.
	outlier, widestMargin = 7, 0.3
	sparsePause           = 500 * time.Millisecond

	// damping is the mean's proportional gain. A cache integrates too, and two integrators swing.
	damping = 0.2
	// calmRun is the run of quick requests after which the tail's gain has doubled.
	calmRun = 1000
	// Restraint begins between these parts of what the loans had. From higher up, it would take seconds to bind.
	firstCut, loosestStart = 0.7, 2
	// relapseCut is what an overload takes off the tail's limit if restraint was already on.
	relapseCut = 0.85
	// bearsOverloads is the count of requests whose allowance covers the dozen or so that a brief overload makes late.
	bearsOverloads = 2000
	// spanPart is the part of the target that the loans at the device may take.
	spanPart = 0.6
	// remembered is how long a limit outlasts its last use, to meet the next storm or waking.
	remembered = 3 * time.Minute
	// The limit of a VM that sends nothing stays in force for so many of its pauses, and at least so long.
	pausesAwaited = 3
	leastAwaited  = 10 * time.Second
)

// observed sums up latencies, each over the target for the mean.
type observed struct {
	requests, sum float64
	worst         float64 // over the tail's target
	errors        [statistics]float64
}

func (o *observed) mean() float64 { return o.sum / o.requests }

func (o *observed) add(more *observed) {
	o.requests, o.sum, o.worst = o.requests+more.requests, o.sum+more.sum, max(o.worst, more.worst)
	o.errors[mean] += more.errors[mean]
	o.errors[tail] += more.errors[tail]
}

// guard keeps one VM's targets, with a throttle for each.
type guard struct {
	targets   [statistics]time.Duration // zero for none
	throttles [statistics]throttle
	trials    [statistics]trial
	overload  overload
	futility  futility
	stall     stall
	implied   bool // the operator did not ask for the tail's target

	seen     observed // since it last steered
	answered bool     // by a request that was sent well after the round began
	round    blk.Time
	pause    time.Duration // the longest of late
	steered  blk.Time
	rate     float64 // requests a second
	count    float64 // requests in about the last ten seconds
	margin   float64 // the part of the mean's target that is left for chance
	strain   float64 // the mean latency over its target, smoothed
	rise     float64 // of that, at the last step
	calm     float64 // the run of quick requests

	met    blk.Time // when the mean was last on its true target
	atRisk blk.Time // when a budget was last used up, or a limit last held a loan back
}

func newGuard() guard {
	return guard{
		throttles: [statistics]throttle{{tuning: &meanTuning}, {tuning: &tailTuning}},
		stall:     stall{since: blk.Never}, strain: 1, met: always, atRisk: always,
	}
}

// target is that of a statistic, as its trials have eased it.
func (g *guard) target(s statistic) float64 {
	return float64(g.targets[s]) * max(g.trials[mean].factor(), g.trials[s].factor())
}

func (g *guard) outOfReach() bool {
	return g.trials[mean].easing > 0 || g.trials[tail].easing > 0 && !g.implied
}

func (g *guard) engaged() bool { return g.throttles[mean].engaged || g.throttles[tail].engaged }

// awaited reports whether a VM that sends nothing is likely to wake soon.
func (g *guard) awaited(now blk.Time) bool {
	return now.Sub(g.steered) < max(leastAwaited, pausesAwaited*g.pause)
}

// observe takes in a request that has completed.
func (g *guard) observe(now, arrived blk.Time) {
	if g.stall.since = now; g.targets[mean] > 0 {
		latency := now.Sub(arrived)
		g.answered = g.answered || arrived.Add(-latency) > g.round
		g.record(latency)
	}
}

// observeStall takes a long wait for a late request. capped is when the VM last waited for its own cap.
func (g *guard) observeStall(now blk.Time, waiting bool, capped blk.Time) {
	waiting = waiting && g.targets[mean] > 0 && capped < g.stall.since
	if waited := g.stall.overdue(now, waiting, time.Duration(g.target(mean))); waited > 0 {
		g.answered = true
		g.record(waited)
	}
}

func (g *guard) record(latency time.Duration) {
	seen := &g.seen
	x := float64(latency) / g.target(mean)
	seen.requests++
	seen.sum += x
	seen.errors[mean] += x - 1 + g.margin
	if g.targets[tail] > 0 {
		x = float64(latency) / g.target(tail)
		seen.worst = max(seen.worst, x)
		seen.errors[tail] += g.lateness(x)*(1/tailAllowance) - 1
	}
}

// lateness returns how much of a late request a latency counts for, given it over the tail's target.
func (g *guard) lateness(x float64) float64 {
	if x <= lateFromSparse {
		return 0
	}
	from := lateFromSparse + (lateFrom-lateFromSparse)*g.count/(g.count+sparse)
	return max(0, min(1, (x-from)/(lateAt-from)))
}

// steer moves the limits by what was observed since the last call. A VM that sent nothing keeps them.
func (g *guard) steer(now blk.Time, l *loans) {
	if l.held && g.engaged() {
		g.atRisk = now
	}
	if now.Sub(min(g.atRisk, g.steered)) > remembered {
		g.throttles[mean].engaged, g.throttles[tail].engaged = false, false
	}
	if g.seen.requests == 0 {
		return
	}
	g.smooth(now)
	before := g.overload
	if drained := g.overload.observe(now, g.strain, l); drained && l.cached {
		ceiling, t := g.overload.ceiling(now), &g.throttles
		t[mean].limit, t[tail].limit = max(t[mean].limit, resumeAt*ceiling), max(t[tail].limit, ceiling)
	}
	bearable := l.writing && before.brief() && g.count >= bearsOverloads // the ceiling is answer enough
	relapsed := g.overload.on && !before.on && g.throttles[mean].engaged && l.rate > 0 && !bearable
	g.regulate(now, mean, l)
	switch {
	case g.targets[tail] == 0:
		g.throttles[tail].engaged = false
	case !g.overload.on:
		g.regulate(now, tail, l)
	case relapsed:
		// All of an overload's requests are late. To count each would hold the limit down for minutes.
		g.throttles[tail].engage(relapseCut * min(l.limit, max(l.demand, l.limit/2), g.limit()))
		g.calm = 0
	}
	g.seen = observed{}
}

func (g *guard) smooth(now blk.Time) {
	const memory, longestGap = 2.0, 0.25 // seconds; a pause does not lower the rate
	g.rate = g.rate*math.Exp(-min(now.Sub(g.steered).Seconds(), longestGap)/memory) + g.seen.requests/memory
	before := min(g.strain, 2)
	g.strain += (min(g.seen.mean(), 10) - g.strain) * min(1, g.seen.requests*max(0.04, min(0.12, 4/g.rate)))
	g.rise = min(g.strain, 2) - before
	g.count = g.count*math.Exp(-now.Sub(g.steered).Seconds()/10) + g.seen.requests
	if gap := now.Sub(g.steered); g.steered > 0 && gap < remembered {
		g.pause = max(gap, g.pause-time.Duration(float64(g.pause)*float64(gap)/float64(remembered)))
	}
	g.margin, g.steered = min(usualMargin, chance/math.Sqrt(g.count)), now
	if g.pause > sparsePause {
		g.margin = max(g.margin, min(widestMargin, outlier/g.count))
	}
	if g.strain < 1 && g.rate > 3 && g.trials[mean].easing == 0 {
		g.met = now
	}
	if g.answered {
		g.round, g.answered = now, false
		g.throttles[mean].roundCut, g.throttles[tail].roundCut = 0, 0
	}
}

func (g *guard) regulate(now blk.Time, s statistic, l *loans) {
	t := &g.throttles[s]
	g.trials[s].review(now, g.strain*g.trials[mean].factor())
	if !t.engaged {
		g.watch(now, s, l)
		return
	}
	wanted, ceiling := -t.gainAt(g.rate)*g.seen.errors[s], math.Inf(1)
	if s == tail {
		wanted *= g.slowStart()
	} else if wanted -= damping * g.rise; l.writing {
		ceiling = g.overload.ceiling(now)
	}
	t.move(wanted, ceiling, l)
	g.try(now, s, l)
}

// watch engages a throttle whose budget is used up.
func (g *guard) watch(now blk.Time, s statistic, l *loans) {
	errors, severity := g.seen.errors[s], 1.1
	if s == mean {
		errors = g.seen.sum - g.seen.requests // only a true miss earns restraint
		severity = max(severity, g.strain, g.seen.mean())
	}
	if !g.throttles[s].spend(errors, g.rate) {
		return
	}
	if g.atRisk = now; l.demand == 0 {
		return
	}
	// A shorter queue at the device is tried before a lower rate.
	start := min(l.demand/math.Pow(severity, 1.5), loosestStart*l.rate)
	g.throttles[s].engage(min(l.limit, max(start, firstCut*l.rate, leastLimit)))
	g.trials[s].restart(now)
	g.round, g.calm, g.futility = now, 0, futility{}
}

// slowStart returns a factor on the tail's gain, which grows while no request comes near its target.
func (g *guard) slowStart() float64 {
	if g.seen.worst > lateFrom {
		g.calm = 0
		return 1
	}
	t := &g.throttles[tail]
	g.calm += g.seen.requests * math.Log2(lateFrom/max(g.seen.worst, 0.1)) * t.gainAt(g.rate) / t.gain
	return 1 + min(30, g.calm/calmRun*g.calm/calmRun)
}

// try lifts restraint that has stopped the loans and still does not help.
func (g *guard) try(now blk.Time, s statistic, l *loans) {
	trial := &g.trials[s]
	if s == tail && g.implied && l.held && g.futility.observe(g.throttles[tail].limit, &g.seen) {
		trial.giveUp(now, futileMiss, 0)
		g.throttles[tail].engaged = false
		return
	}
	if !l.stopped() {
		trial.restart(now)
		return
	}
	var drain time.Duration
	if l.cached {
		if drain = cacheDrain; now.Sub(g.met) < firstRetry {
			drain = longCacheDrain
		}
	}
	stretch, failed := trial.failed(now, &g.seen, s, drain)
	if !failed {
		return
	}
	miss, eased := stretch.mean(), g.trials[mean].factor()
	if s == tail {
		miss = stretch.worst / lateFromSparse
	}
	trial.giveUp(now, miss, stretch.mean()*eased)
	g.strain *= eased / g.trials[mean].factor()
	g.throttles[s].engaged, g.throttles[tail].engaged = false, false
}

// span is how long the loans at the device may take, at their limit. They are
// ahead of the VM's next request.
func (g *guard) span() time.Duration {
	span := g.target(mean)
	if g.targets[tail] > 0 {
		span = min(span, g.target(tail)/3)
	}
	return time.Duration(spanPart * span)
}

// limit returns the lower of the throttles' limits.
func (g *guard) limit() float64 {
	limit := math.Inf(1)
	for s := range g.throttles {
		if t := &g.throttles[s]; t.engaged {
			limit = min(limit, t.limit)
		}
	}
	return limit
}
