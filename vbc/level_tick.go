package vbc

import (
	"slices"
	"time"

	"flubber/blk"
)

// activeFor is how long after its last request a VM still shapes the pace.
const activeFor = 3 * time.Second

// Pace is what level one asks of level two.
type Pace struct {
	// Tolerance is the longest that the most pressed VM can be kept waiting.
	// It is zero while a VM has the disk to itself.
	Tolerance time.Duration
	// Stretch, 1 or more, is how much longer than usual turns must be for the
	// disk to carry what is promised.
	Stretch float64
	// Weight is that of the active VMs together.
	Weight float64
	// Plain says that nothing is gained by keeping requests from the device to order them.
	Plain bool

	awaiting bool // a lone VM may not be alone for long
}

// Tick brings the level's plans up to date. Call it a few tens of times a
// second while requests are pending, and when Enqueue or an SLO calls for it.
func (l *Level) Tick(now blk.Time, disk Disk) Pace {
	elapsed := now.Sub(l.ticked)
	l.ticked, l.disk = now, disk
	l.active = slices.DeleteFunc(l.active, func(v *vm) bool {
		v.active = v.usage.pending > 0 || now.Sub(v.usage.loop.LastCompleted()) < activeFor
		return !v.active
	})

	l.pace = Pace{Tolerance: noTarget, Stretch: 1}
	pace, left := &l.pace, fading(elapsed)
	for _, v := range l.active {
		v.usage.fade(now, left)
		_, size := v.usage.typical(&l.disk.Model)
		floor := v.usage.floor(&v.slo, size)
		v.usage.prompt = l.prompt(floor)
		v.usage.population.census(now, v.usage.total, floor, l.disk.Latency)
		pace.Weight += v.weight()
		if !v.slo.Background && !l.belowDevice(v) {
			pace.Tolerance = min(pace.Tolerance, v.latency())
		}
	}
	l.policy.tick(now, min(elapsed, recall), pace)
	for _, v := range l.active {
		l.place(now, v)
	}
	if len(l.active) < 2 && !pace.awaiting {
		pace.Tolerance = 0
	}
	return *pace
}

// prompt returns the longest that a VM can think between requests and still be
// taken to want its floor. One that is paced at its floor thinks twice as long.
func (l *Level) prompt(floor blk.IOPS) time.Duration {
	prompt := max(l.disk.Model.Position()/2, 100*time.Microsecond)
	if floor > 0 {
		prompt = max(prompt, time.Duration(float64(time.Second/2)/max(1, float64(floor))))
	}
	return prompt
}

// serviceTime returns what the device takes for one of a VM's requests.
func (l *Level) serviceTime(v *vm) time.Duration {
	if v.usage.samples < leastRecalled {
		return l.disk.Latency
	}
	cost, _ := v.usage.typical(&l.disk.Model)
	return max(cost, l.disk.Latency)
}

// belowDevice reports whether a VM's reads alone, at the quickest that the device
// has lately served any, would use up its latency target.
// On one arm with no cache, what its requests cost says the same and more.
func (l *Level) belowDevice(v *vm) bool {
	least := time.Duration(v.usage.readPart() * float64(l.disk.Latency))
	if l.disk.seek() > 0 && !l.disk.WriteCache {
		least = l.serviceTime(v)
	}
	return v.target() > 0 && v.target() < least
}

// Report is level one's view of a VM.
type Report struct {
	Owed       blk.IOPS      // by this disk, to meet its floors
	Latency    time.Duration // its target
	P99Latency time.Duration
	Pending    int
	Promised   blk.Share // what its floor takes
	Sated      bool      // it sends no more than it gets
	Capped     bool      // its caps held it back of late
	OutOfReach bool      // its latency target would be missed with no neighbour
	Depth      float64   // requests pending, while any is
	Deferred   bool      // it is background work
	Guarded    bool      // others' loans are being held back for it
	Short      bool      // the disk has no room for all that its targets take
	PacedFor   blk.VMID  // for whose targets it was held back of late, or NoVM
}

// Report describes a VM.
func (l *Level) Report(now blk.Time, id blk.VMID) Report {
	v := l.vms[id]
	if v.slo.Background {
		report := Report{Pending: v.usage.pending, Deferred: true, PacedFor: blk.NoVM}
		l.policy.explain(now, v, &report)
		return report
	}
	cost, size := v.usage.typical(&l.disk.Model)
	report := Report{
		Owed:       v.usage.owedHere(&v.slo, size),
		Latency:    v.slo.Latency,
		P99Latency: v.slo.P99Latency,
		PacedFor:   blk.NoVM,
		Pending:    v.usage.pending,
		Sated:      !v.usage.wantsMore(),
		Capped:     now.Sub(v.queue.heldAt) < time.Second,
		OutOfReach: l.belowDevice(v),
		Depth:      v.usage.depth(),
	}
	if v.usage.samples == 0 {
		// Whoever asks for bytes a second is likely to send large requests.
		report.Promised = max(shareFor(v.slo.IOPS, cost), blk.Share(v.slo.Bandwidth/l.disk.Model.Read.Rate))
	} else {
		report.Promised = shareFor(report.Owed, cost)
	}
	l.policy.explain(now, v, &report)
	return report
}
