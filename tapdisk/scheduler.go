package tapdisk

import (
	"cmp"
	"slices"
	"time"

	"flubber/blk"
	"flubber/feedback"
	"flubber/vbc"
	"flubber/vlc"
)

const (
	// tickEvery is how often the levels plan while there is work.
	tickEvery = 25 * time.Millisecond
	// leavingFor is how long a migrating guest's request keeps the window short.
	leavingFor = 5 * time.Second
	// soonestTick keeps many VMs that wake together from causing a tick each.
	soonestTick = time.Millisecond
)

// Scheduler is VBC feeding VLC for one disk. It has no clock, lock or I/O: the
// caller gives it the time, which must not go back.
type Scheduler struct {
	vbc     *vbc.Level
	vlc     *vlc.Level
	costs   *feedback.Costs
	device  deviceClock
	overlap overlap
	seek    time.Duration // of a disk with one arm; zero for any other
	shared  sharing
	cached  cachedWrites
	tracer  blk.Tracer

	paced    bool     // level one is the default policy
	metered  bool     // level one has a policy
	vms      []*tally // by ID
	pending  int
	ticked   blk.Time
	nextTick blk.Time
	leaving  blk.Time // until then, a guest's downtime depends on how much is at the device
}

// NewScheduler returns a scheduler with no VMs.
func NewScheduler(config Config) *Scheduler {
	s := &Scheduler{vbc: vbc.New(config.levelOne()), costs: feedback.NewCosts(config.Learned)}
	s.vlc = vlc.New(config.VLC, (*upstream)(s))
	s.Configure(0, config)
	return s
}

// Configure changes the policies under load. What was learned of the disk stays.
func (s *Scheduler) Configure(now blk.Time, config Config) {
	s.costs.Fix(config.Fixed)
	s.shared.configure(config.SharedLatency)
	s.metered, s.paced = config.VBC != vbc.None, cmp.Or(config.VBC, vbc.Credit) == vbc.Credit
	s.vbc.Configure(now, config.levelOne())
	s.vlc.Configure(config.VLC)
	s.tick(now)
}

// AddVM adds a VM. The ID of a removed VM may be given out again.
func (s *Scheduler) AddVM(now blk.Time, slo blk.SLO) blk.VMID {
	i := slices.Index(s.vms, nil)
	if i < 0 {
		i, s.vms = len(s.vms), append(s.vms, nil)
	}
	s.vms[i] = newTally(now)
	s.vbc.Add(now, blk.VMID(i), slo)
	s.nextTick = now
	return blk.VMID(i)
}

// SetSLO changes a VM's SLO at once.
func (s *Scheduler) SetSLO(now blk.Time, vm blk.VMID, slo blk.SLO) {
	s.vbc.SetSLO(now, vm, slo)
	s.nextTick = now
}

// RemoveVM forgets a VM, which must have no request pending.
func (s *Scheduler) RemoveVM(now blk.Time, vm blk.VMID) {
	s.vlc.Forget(now, vm)
	s.vbc.Remove(now, vm)
	s.vms[vm].join(nil)
	s.vms[vm] = nil
	s.nextTick = now
}

// Trace sends events to t from now on; nil stops that.
func (s *Scheduler) Trace(t blk.Tracer) { s.tracer = t }

// Submit queues a VM's request for a volume.
func (s *Scheduler) Submit(now blk.Time, vm blk.VMID, v *blk.Volume, r *blk.Request) {
	r.Ticket = blk.Ticket{}
	r.VM, r.Volume, r.Address, r.Arrived = vm, v, v.Layout.Locate(r.Offset), now
	s.pending++
	if r.Leaving {
		s.leaving = now.Add(leavingFor)
	}
	s.trace(blk.Queued, now, r)
	s.vlc.Arrived(r)
	if s.vms[vm].shared() {
		s.countElsewhere(now, vm)
	}
	if r.Elsewhere != (blk.Service{}) {
		s.vbc.Elsewhere(now, vm, r.Elsewhere)
	}
	if s.vbc.Enqueue(now, r) {
		s.nextTick = min(s.nextTick, s.ticked.Add(soonestTick))
	}
}

// Next returns a command to start. If there is none, it says when to ask
// again: blk.Never if only a Submit or Finish can change the answer.
func (s *Scheduler) Next(now blk.Time) (*blk.Command, blk.Time) {
	if now >= s.nextTick && s.pending > 0 {
		s.tick(now)
	}
	s.release(now)
	c, again := s.shared.next(now, s.vlc)
	if c != nil {
		s.device.started(now, c, s.vlc.InFlight())
		m := &s.vms[s.vlc.Owner(c)].member
		c.Elsewhere, m.untold = m.untold, blk.Service{}
		return c, now
	}
	if s.pending > 0 {
		// A loan may have changed what is due.
		again = min(again, s.release(now), s.nextTick)
	}
	return nil, again
}

// release moves what is due to level two, and returns when to call it again:
// now, if it moved anything.
func (s *Scheduler) release(now blk.Time) blk.Time {
	r, again := s.vbc.Release(now)
	for ; r != nil; r, _ = s.vbc.Release(now) {
		s.vlc.Add(now, r)
	}
	return again
}

// Finish ends a command and completes the requests that were waiting for it.
func (s *Scheduler) Finish(now blk.Time, c *blk.Command, err error) {
	started := s.vlc.StartOf(c)
	hit := err == nil && s.costs.Hit(now, c, now.Sub(started))
	gap := s.device.finished(now, c, started, hit, &s.costs.Model)
	if err == nil && !hit {
		s.learn(now, c, started, gap)
	}
	s.vlc.Finish(now, c, gap, err)
}

// learn takes in a command that shows what the device is like.
func (s *Scheduler) learn(now blk.Time, c *blk.Command, started blk.Time, gap time.Duration) {
	seeks := s.costs.Model.Position() > 0
	s.shared.finished(c, now.Sub(started), s.vlc.InFlight())
	s.costs.Observe(c, gap, s.vlc.InFlight())
	if seeks != (s.costs.Model.Position() > 0) {
		s.nextTick = now
	}
	if t := s.vms[s.vlc.Owner(c)]; c.Op.Transfers() {
		s.device.served(now, started, c, s.vlc.InFlight(), &s.costs.Model)
		s.overlap.finished(now, started, c, c.Address.Distance(t.reached))
		t.reached = c.Address
	}
}

func (s *Scheduler) tick(now blk.Time) {
	s.ticked, s.nextTick = now, now.Add(tickEvery)
	disk := vbc.Disk{
		Model: s.costs.Model, Latency: s.device.latency,
		Parallel: s.overlap.parallel(), WriteCache: s.overlap.writeCache(),
	}
	pace := s.vbc.Tick(now, disk)
	conditions := vlc.Conditions{
		Model: disk.Model, Latency: disk.Latency, Parallel: disk.Parallel, LeastDepth: s.overlap.leastDepth(),
		Tolerance: pace.Tolerance, Stretch: pace.Stretch, Metered: s.metered,
		Plain: pace.Plain && now >= s.leaving && s.costs.Measured(), // a first guess could put many seconds of work at the device
	}
	if s.seek = disk.Model.Position(); disk.Parallel {
		// Without a pacer, only a short window keeps a floor on a device that is quick anyway.
		if s.paced || s.seek > 0 {
			conditions.Latency = s.device.filling()
		}
		s.seek = 0
	}
	s.vlc.Tune(s.shared.bound(now, pace.Weight, conditions))
}

func (s *Scheduler) cancel(now blk.Time, vm blk.VMID, match func(*blk.Request) bool) {
	released := s.vlc.Cancel(vm, match)
	for _, r := range released {
		s.vbc.Withdraw(now, r)
	}
	for _, r := range append(released, s.vbc.Cancel(now, vm, match)...) {
		r.Err = blk.ErrCanceled
		s.hand(now, r)
	}
}

// charge bills a VM for disk time that no command of its own took.
func (s *Scheduler) charge(now blk.Time, vm blk.VMID, cost time.Duration) {
	s.vms[vm].charged(now, cost)
	s.vbc.Charge(now, vm, cost)
}

// hand gives a request back to its source.
func (s *Scheduler) hand(now blk.Time, r *blk.Request) {
	s.pending--
	s.trace(blk.Completed, now, r)
	r.Source.Complete(r, r.Err)
}

func (s *Scheduler) trace(kind blk.EventKind, now blk.Time, r *blk.Request) {
	if s.tracer != nil {
		s.tracer.Record(blk.Event{
			Kind: kind, Op: r.Op, FUA: r.FUA, Failed: r.Err != nil,
			VM: r.VM, At: now, Address: r.Address, Length: r.Length,
		})
	}
}
