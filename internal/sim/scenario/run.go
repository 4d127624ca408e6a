package scenario

import (
	"context"
	"slices"
	"time"

	"flubber/blk"
	"flubber/internal/operator/report"
	"flubber/internal/sim"
	"flubber/internal/sim/diskmodel"
	"flubber/tapdisk"
)

// stride is the virtual time between two looks at the scheduler, and at whether to stop.
const stride = 500 * time.Millisecond

// unexplained is the reason for a miss that status never saw, as it was brief.
const unexplained tapdisk.Miss = "missed"

// Comparison is what several policies gave one scenario.
type Comparison struct {
	Scenario      string    `json:"scenario"`
	Model         string    `json:"model"`
	WarmUpSeconds float64   `json:"warm_up_seconds"`
	Seconds       float64   `json:"duration_seconds"`
	Outcomes      []Outcome `json:"policies"`
}

// Outcome is what one policy gave.
type Outcome struct {
	Policy
	*report.Run
	// Misses has, for each VM that missed a target, the reason that status gave most often.
	Misses map[string]tapdisk.Miss `json:"misses"`
	// Behind has the VMs that sent fewer requests than their traces and rates called for.
	Behind map[string]Shortfall `json:"behind"`
}

// Runs returns the outcomes as a report's page takes them.
func (c *Comparison) Runs() (runs []*report.Run) {
	for _, o := range c.Outcomes {
		runs = append(runs, o.Run)
	}
	return runs
}

// Compare simulates each policy on the same workloads. progress is told the
// part of the work that is done.
func (s *Scenario) Compare(ctx context.Context, policies []Policy, progress func(done float64)) (*Comparison, error) {
	c := &Comparison{Scenario: s.file, Model: s.modelName, WarmUpSeconds: s.warmUp.Seconds(), Seconds: s.duration.Seconds()}
	for i, policy := range policies {
		t := s.newTrial(policy)
		t.progress = func(elapsed time.Duration) {
			progress((float64(i) + float64(elapsed)/float64(s.warmUp+s.duration)) / float64(len(policies)))
		}
		outcome, err := t.run(ctx)
		if err != nil {
			return nil, err
		}
		c.Outcomes = append(c.Outcomes, outcome)
	}
	return c, nil
}

// trial is one policy at work on a scenario.
type trial struct {
	*Scenario
	policy   Policy
	world    *sim.World
	host     *sim.Host
	guests   []*sim.Guest // as Scenario.vms, and by ID
	reasons  map[string][]reason
	progress func(elapsed time.Duration)
}

type reason struct {
	miss  tapdisk.Miss
	times int
}

func (s *Scenario) newTrial(policy Policy) *trial {
	scheduler := s.scheduler
	scheduler.VBC, scheduler.VLC = policy.VBC, policy.VLC
	t := &trial{Scenario: s, policy: policy, world: sim.New(uint64(s.seed)), reasons: map[string][]reason{}}
	t.host = t.world.AddDisk(diskmodel.New(s.model)).AddHost(scheduler)
	for _, vm := range s.vms {
		g := t.host.AddGuest(vm.slo, 0)
		for _, w := range vm.workloads {
			w.begin(t.world, g, s.warmUp)
		}
		t.guests = append(t.guests, g)
	}
	return t
}

func (t *trial) run(ctx context.Context) (Outcome, error) {
	collector := report.NewCollector(t.policy.String())
	for i, vm := range t.vms {
		collector.Describe(t.guests[i].ID, vm.name, vm.slo)
	}
	// A workload that starts as the warm-up ends is measured from its first request.
	if err := t.pass(ctx, t.warmUp-1, func() {}); err != nil {
		return Outcome{}, err
	}
	t.host.Scheduler.Trace(collector)
	if err := t.pass(ctx, t.duration, t.noteReasons); err != nil {
		return Outcome{}, err
	}

	outcome := Outcome{Policy: t.policy, Run: collector.Finish(), Misses: map[string]tapdisk.Miss{}, Behind: map[string]Shortfall{}}
	outcome.Disk = t.modelName + " (modelled)"
	for _, vm := range outcome.VMs {
		if vm.Missed != (report.Missed{}) {
			reasons := slices.Concat(t.reasons[vm.Name], []reason{{miss: unexplained}})
			outcome.Misses[vm.Name] = slices.MaxFunc(reasons, func(a, b reason) int { return a.times - b.times }).miss
		}
	}
	t.noteShortfalls(&outcome)
	return outcome, nil
}

// pass lets time go by, and calls look after each stride.
func (t *trial) pass(ctx context.Context, length time.Duration, look func()) error {
	for ; length > 0 && ctx.Err() == nil; length -= stride {
		t.world.Run(min(length, stride))
		for _, g := range t.guests {
			g.Take() // or it would keep every latency
		}
		look()
		t.progress(t.world.Now().Sub(blk.Time(0)))
	}
	return ctx.Err()
}

func (t *trial) noteReasons() {
	for _, vm := range t.host.Scheduler.Stats(t.world.Now()).VMs {
		if vm.Miss == "" {
			continue
		}
		name := t.vms[vm.ID].name
		if i := slices.IndexFunc(t.reasons[name], func(r reason) bool { return r.miss == vm.Miss }); i >= 0 {
			t.reasons[name][i].times++
		} else {
			t.reasons[name] = append(t.reasons[name], reason{vm.Miss, 1})
		}
	}
}
