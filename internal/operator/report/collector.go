package report

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"flubber/blk"
	"flubber/blktrace"
	"flubber/internal/operator/trace"
)

// A trace's first VMs or processes are counted apart, at about 50 KiB each. Later
// ones are counted by name, and when names run out too, all together.
const (
	maxAccounts = 1500
	maxGroups   = 100
	others      = "(others)"
)

// Collector sums up one disk's events as they come. It is a blk.Tracer.
type Collector struct {
	run     Run
	matcher trace.Matcher
	seeks   blktrace.Seeks
	random  *rand.Rand

	start, latest blk.Time
	names         trace.Names
	accounts      []*account
	byPID         map[blktrace.PID]*account
	groups        map[string]*account
	room          *int // for accounts; the devices of one trace share it
}

// NewCollector returns a Collector for a scheduler's events.
func NewCollector(name string) *Collector {
	c := newCollector(name, trace.Names{}, new(maxAccounts+maxGroups))
	c.matcher.Exact = true
	return c
}

func newCollector(name string, names trace.Names, room *int) *Collector {
	c := &Collector{
		run:    Run{Name: trace.Printable(name), VMs: []*VM{}, Warnings: []string{}, step: firstStep},
		random: rand.New(rand.NewPCG(1, 1)), // the same trace gives the same page
		start:  blk.Never, names: names, byPID: map[blktrace.PID]*account{}, groups: map[string]*account{}, room: room,
	}
	c.matcher = trace.Matcher{Began: c.began, Ended: c.ended}
	return c
}

// Describe names a VM before its first event, or gives it a new SLO.
func (c *Collector) Describe(vm blk.VMID, name string, slo blk.SLO) {
	c.note(trace.PIDOf(vm), trace.Note{Kind: trace.NoteVM, Name: name, Targets: trace.TargetsOf(slo)})
}

// Record takes the next event.
func (c *Collector) Record(e blk.Event) {
	if wait, ok := trace.WaitOf(e.Kind); ok {
		c.note(trace.PIDOf(e.VM), trace.Note{Kind: wait})
		return
	}
	record := trace.RecordOf(&e)
	c.add(&record)
}

// add takes a record of a request.
func (c *Collector) add(r *blktrace.Record) {
	if c.start == blk.Never {
		c.start = r.At
	}
	c.latest = max(c.latest, r.At)
	owner, again := c.matcher.Add(r)
	switch r.Kind {
	case blktrace.Queued:
		c.run.Events.Queued++
		if c.matcher.Log {
			c.dispatched(r, owner)
		}
	case blktrace.Completed:
		c.run.Events.Completed++
	case blktrace.Dispatched:
		c.run.Events.Dispatched++
		if !again {
			c.dispatched(r, owner)
		}
	default:
	}
}

// dispatched follows the disk's head, which flushes and discards do not move.
func (c *Collector) dispatched(r *blktrace.Record, owner blktrace.PID) {
	if r.Length == 0 || r.Op == blk.Discard {
		return
	}
	distance, measured := c.seeks.Add(r.Address, r.Length)
	if measured {
		room := max(minDots, dotsPerRun/max(1, len(c.accounts)))
		c.account(owner).sample.add(dot{c.elapsed(), r.Address, distance}, room, c.random)
	}
}

func (c *Collector) elapsed() time.Duration { return max(0, c.latest.Sub(c.start)) }

func (c *Collector) began(p *trace.Passage) {
	if a := c.account(p.PID); p.Seen == trace.EndOnly && p.Queued <= c.start {
		a.beganEarlier()
	} else {
		a.began(c.elapsed())
	}
}

func (c *Collector) ended(p *trace.Passage) {
	now := c.elapsed()
	for now/c.run.step >= maxSlots {
		c.coarsen()
	}
	c.account(p.PID).ended(p, now, c.run.step)
}

func (c *Collector) coarsen() {
	c.run.step *= 2
	for _, a := range c.accounts {
		a.timeline.fold()
	}
}

func (c *Collector) note(pid blktrace.PID, n trace.Note) {
	switch n.Kind {
	case trace.NoteStart:
		c.matcher.Exact, c.run.Disk = true, trace.ShortName(n.Name)
	case trace.NoteLog:
		c.matcher.Log, c.run.Disk = true, ""
	case trace.NoteVM:
		c.describe(pid, trace.ShortName(n.Name), n.Targets)
	case trace.NoteWaitPaid:
		c.account(pid).Waits.Paid++
	case trace.NoteWaitFailed:
		c.account(pid).Waits.Failed++
	case trace.NoteDropped:
		c.run.Events.Dropped += max(0, n.Events)
		c.matcher.Forget()
		c.seeks = blktrace.Seeks{Zero: c.seeks.Zero, Near: c.seeks.Near, Far: c.seeks.Far} // where the head is, is unknown
	default:
	}
}

func (c *Collector) describe(pid blktrace.PID, name string, targets trace.Targets) {
	c.names.Set(pid, name)
	// A removed VM's number is given out again.
	if a := c.byPID[pid]; a != nil && a.Name != "" && a.Name != name {
		delete(c.byPID, pid)
	}
	if a := c.account(pid); a == c.byPID[pid] {
		a.Name = name
		a.retarget(c.elapsed(), targets)
	}
}

func (c *Collector) account(pid blktrace.PID) *account {
	if a := c.byPID[pid]; a != nil {
		return a
	}
	if *c.room > maxGroups {
		c.byPID[pid] = c.open(VM{PID: pid})
		return c.byPID[pid]
	}
	name := c.names[pid]
	if name == "" || c.groups[name] == nil && *c.room <= 0 {
		name = others
	}
	if c.groups[name] == nil {
		c.groups[name] = c.open(VM{Name: name})
	}
	return c.groups[name]
}

func (c *Collector) open(vm VM) *account {
	*c.room--
	a := newAccount(vm)
	c.accounts = append(c.accounts, a)
	return a
}

func (c *Collector) warn(format string, args ...any) {
	c.run.Warnings = append(c.run.Warnings, fmt.Sprintf(format, args...))
}

// Finish returns the run. The Collector takes no more events.
func (c *Collector) Finish() *Run {
	run, duration := &c.run, c.elapsed()
	// Short slots would show the scheduler's turns, and hide the trend.
	for duration/run.step >= maxSlots || run.step < steadyStep && duration/run.step >= 2*minSlots {
		c.coarsen()
	}
	run.Seconds = duration.Seconds()
	s, total := c.seeks, c.seeks.Total()
	run.Seeks = Seeks{s.Zero, s.Near, s.Far, ratio(s.Zero, total), ratio(s.Near, total), ratio(s.Far, total)}
	for _, a := range c.accounts {
		run.Waits.Paid += a.Waits.Paid
		run.Waits.Failed += a.Waits.Failed
		if a.first < 0 && a.Target == (Target{}) {
			continue // it asked for nothing and is owed nothing
		}
		vm := a.close(duration, run.Events.Dropped == 0)
		if vm.label = vm.Name; vm.Name == "" {
			vm.Name = c.names.Of(vm.PID)
			vm.label = fmt.Sprintf("%s[%d]", c.names[vm.PID], vm.PID)
		}
		run.VMs = append(run.VMs, vm)
	}
	run.Waits.PaidShare = ratio(run.Waits.Paid, run.Waits.Paid+run.Waits.Failed)
	slices.SortStableFunc(run.VMs, func(a, b *VM) int { return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.PID, b.PID)) })
	if len(c.groups) > 0 {
		c.warn("only the first %d VMs or processes are counted apart; later ones are added up by name", maxAccounts)
	}
	if run.Events.Dropped > 0 {
		c.warn("%d events were dropped while recording, so counts and rates are too low", run.Events.Dropped)
	}
	switch sent := run.Events.Queued + run.Events.Dispatched; {
	case c.matcher.Log && sent > 1 && duration == 0:
		c.warn("%s has no times, so there are no rates; fio records them from version 3.31", run.Name)
	case !c.matcher.Log && sent > 0 && run.Events.Completed == 0:
		c.warn("no request completes in %s, so none is counted; record completions too", run.Name)
	}
	return new(*run) // a copy, which lets go of the histograms
}
