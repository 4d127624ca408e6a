package tapdisk

import (
	"slices"
	"time"

	"flubber/blk"
	"flubber/feedback"
	"flubber/vbc"
)

const (
	// missMargin is the deviation from an SLO that is not yet a miss.
	missMargin = 0.05
	// slowerFrom is the slowdown of a device that is worth naming.
	slowerFrom = 1.5
	// stalledFrom is how long a device may finish nothing before it is to blame.
	stalledFrom = time.Second
	// starvedFrom is the mean latency that is not well even with no target.
	starvedFrom = 2 * time.Second
	// rivalFrom is the neighbours' part of the disk's work from which they are to blame.
	rivalFrom = 0.1
	// leastForTail is the requests of which one late one is not yet the hundredth.
	leastForTail = 100
)

// Stats returns a snapshot that shares no memory with the scheduler.
func (s *Scheduler) Stats(now blk.Time) Stats {
	span := s.device.busy.span(now)
	stats := Stats{
		Model:    s.costs.Model,
		Measured: s.costs.Measured(),
		Seeks:    s.costs.Model.Position() > 0,
		Busy:     min(1, blk.Share(s.device.busy.sums[0]+s.device.busy.sums[1])/blk.Share(span)),
		InFlight: s.vlc.InFlight(),
	}
	if stats.InFlight > 0 {
		stats.Stalled = now.Sub(s.device.progress)
	}
	reports := make([]vbc.Report, 0, len(s.vms))
	stats.VMs = slices.Grow(stats.VMs, len(s.vms))
	for i, t := range s.vms {
		if t == nil {
			continue
		}
		report := s.vbc.Report(now, blk.VMID(i))
		vm := VMStats{
			ID: blk.VMID(i), Total: t.total, Recent: t.describe(now),
			Pending: report.Pending + t.aside, Promised: report.Promised, Depth: report.Depth,
		}
		vm.Backlog = backlog(report, vm.Recent, stats.Stalled)
		stats.Promised += vm.Promised
		stats.VMs, reports = append(stats.VMs, vm), append(reports, report)
	}
	disk := newDiagnosis(&stats, reports, s.costs.Slowdown() > slowerFrom)
	for i := range stats.VMs {
		vm := &stats.VMs[i]
		vm.Miss, vm.Cause = disk.miss(vm, &reports[i])
	}
	return stats
}

func backlog(report vbc.Report, recent Recent, stalled time.Duration) time.Duration {
	if report.Pending == 0 {
		return 0
	}
	// Nothing starves, so a VM that has just begun gets at least this.
	rate := max(recent.IOPS, 0.5)
	if recent.IOPS == 0 && !report.Capped {
		return stalled
	}
	return max(stalled, time.Duration(float64(report.Pending)/float64(rate)*float64(time.Second)))
}

// diagnosis is what the reasons for all VMs' misses have in common.
type diagnosis struct {
	*Stats
	slower  bool
	paced   blk.VMID   // of those that are held back for another, the one with the most pending
	unowed  bool       // the busiest VM gets far more than its floor
	work    blk.Share  // of all VMs
	busiest [2]VMStats // the two with the most of it
}

func newDiagnosis(stats *Stats, reports []vbc.Report, slower bool) *diagnosis {
	d := &diagnosis{Stats: stats, slower: slower, paced: blk.NoVM, busiest: [2]VMStats{{ID: blk.NoVM}, {ID: blk.NoVM}}}
	mostPending := -1
	for i, vm := range stats.VMs {
		if reports[i].PacedFor != blk.NoVM && vm.Pending > mostPending {
			d.paced, mostPending = vm.ID, vm.Pending
		}
		if d.work += vm.Recent.Share; vm.Recent.Share > d.busiest[0].Recent.Share {
			d.busiest[0], d.busiest[1] = vm, d.busiest[0]
		} else if vm.Recent.Share > d.busiest[1].Recent.Share {
			d.busiest[1] = vm
		}
	}
	d.unowed = d.busiest[0].Recent.Share > 2*d.busiest[0].Promised
	return d
}

// rival returns the VM's busiest neighbour, or NoVM if they all do next to nothing.
// One that is held back for the VM counts even so, since its writes may be in a cache.
func (d *diagnosis) rival(vm *VMStats, report *vbc.Report) blk.VMID {
	switch {
	case report.Guarded && d.paced != blk.NoVM:
		return d.paced
	case d.work-vm.Recent.Share <= rivalFrom*d.work:
		return blk.NoVM
	case d.busiest[0].ID == vm.ID:
		return d.busiest[1].ID
	default:
		return d.busiest[0].ID
	}
}

// miss says why a VM is not getting its SLO, if it is not, and names a neighbour that is the cause.
func (d *diagnosis) miss(vm *VMStats, report *vbc.Report) (Miss, blk.VMID) {
	recent, rival, stalled := &vm.Recent, d.rival(vm, report), d.Stalled > stalledFrom
	if recent.IOPS == 0 && (report.Pending == 0 || !d.slower && !stalled) {
		return "", blk.NoVM
	}
	got := feedback.Achieved{IOPS: recent.IOPS, Latency: recent.Latency, Sated: report.Sated}
	short := feedback.Indicator(report.Owed, 0, got) > missMargin
	late := feedback.Indicator(0, report.Latency, got) > missMargin ||
		recent.IOPS >= leastForTail && feedback.Indicator(0, report.P99Latency, feedback.Achieved{Latency: recent.P99}) > 2*missMargin
	starved := report.Latency+report.P99Latency == 0 && !report.Deferred && recent.Latency > starvedFrom
	deep := !report.Sated && report.Depth > 2
	// A VM whose requests do not queue gets all that its depth and the device allow.
	unhindered := recent.QueueWait < recent.DeviceTime/10 && rival == blk.NoVM
	switch {
	case !short && !late && !starved:
		return "", blk.NoVM
	case report.Capped && !short && !late:
		return "", blk.NoVM // the operator asked for it
	case report.Capped:
		return Capped, blk.NoVM
	case stalled:
		return SlowDevice, blk.NoVM
	case !short && !late && report.PacedFor != blk.NoVM:
		return Starved, report.PacedFor
	case !short && !late:
		return Starved, rival
	case d.slower && !report.Guarded:
		return SlowDevice, blk.NoVM
	case late && !short && deep && (report.Short || report.OutOfReach || rival == blk.NoVM):
		return DeepQueue, blk.NoVM
	case late && report.OutOfReach && !deep && d.Promised <= 1:
		return BelowDevice, blk.NoVM
	case rival != blk.NoVM && (report.Guarded || !report.Short && (d.Promised <= 1 || d.unowed)):
		return Neighbour, rival
	case unhindered && late && !deep:
		return BelowDevice, blk.NoVM
	case unhindered && report.Promised <= 1:
		return "", blk.NoVM
	default:
		return Overbooked, blk.NoVM
	}
}
