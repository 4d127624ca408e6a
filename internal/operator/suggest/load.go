package suggest

import (
	"cmp"
	"slices"
	"time"

	"flubber/blk"
	"flubber/internal/daemon/control"
)

const (
	// fullyBooked is the part of a disk that floors may take while latency stays even.
	fullyBooked = 0.7
	// mostForOne leaves something for the next VM.
	mostForOne = 0.5
	// headroom is the factor by which a suggestion allows for more than was seen.
	headroom = 1.2

	// longestSeek is more than a spinning disk takes to reach any sector.
	longestSeek = 15 * time.Millisecond
	// mostParallel is the most commands that a disk is taken to work on at once.
	mostParallel = 64
)

// typicalSpindle is a drive of 7200 rpm that seeks within one image.
var typicalSpindle = blk.TransferCost{Position: 6 * time.Millisecond, Rate: 150e6}

// Load is what a VM sends to one disk, and what it shares that disk with.
type Load struct {
	Disk   control.Disk // with no name if it is unknown
	Demand control.Demand
	Others blk.Share   // what the floors of the other VMs take
	Rivals []blk.Share // what each other VM that has no floor uses
}

// Loads returns a VM's load on each of its disks.
func Loads(status control.Status, name string) (loads []Load) {
	for _, disk := range status.Disks {
		load, present := Load{Disk: disk}, false
		for _, vm := range status.VMs {
			i := slices.IndexFunc(vm.Disks, func(part control.VMDisk) bool { return part.Disk == disk.Name })
			switch {
			case i < 0:
			case vm.Name == name:
				load.Demand, present = vm.Disks[i].Demand, true
			case vm.Disks[i].Promised > 0:
				load.Others += blk.Share(vm.Disks[i].Promised)
			case !vm.Target.Background:
				load.Rivals = append(load.Rivals, blk.Share(vm.Disks[i].Demand.Share))
			}
		}
		if present {
			loads = append(loads, load)
		}
	}
	return loads
}

// budget returns the part of the disk that the VM may be promised: its max-min
// share, beside its rivals, of what the other floors leave.
func (l Load) budget() blk.Share {
	room := max(fullyBooked-l.Others, (1-l.Others)/2)
	claimants := len(l.Rivals) + 1
	for _, used := range slices.Sorted(slices.Values(l.Rivals)) {
		room -= min(headroom*used, room/blk.Share(claimants))
		claimants--
	}
	return min(room, mostForOne)
}

// cost returns the disk time that one of the VM's requests takes, in seconds.
func (l Load) cost() float64 {
	d := l.Demand
	if l.Disk.Measured {
		return d.Share / d.IOPS
	}
	// The requests were charged by a guess, so the time that they took says more.
	return max(d.Share/d.IOPS, min(d.DeviceTimeSeconds/max(1, d.Depth), 1/d.IOPS))
}

// serviceTime returns how long a request takes at the device once it has its
// turn, in seconds. The device time that was seen includes the wait behind
// neighbours there, which an SLO removes, so it counts only within bounds.
func (l Load) serviceTime() float64 {
	model, cost := l.Disk.Model.Model(), l.cost()
	seek, bound := model.Position(), mostParallel*cost
	if l.Disk.Rotational { // it shows its seeks only once it has made some, and an array hides them
		seek = max(seek, typicalSpindle.Position)
	}
	if seek > 0 {
		bound = cost + longestSeek.Seconds()
	}
	return max(cost+seek.Seconds(), min(l.Demand.DeviceTimeSeconds, bound))
}

// expectedModel returns a disk's costs, if they are measured, given or told by its kind.
func expectedModel(disk control.Disk) (_ blk.CostModel, known bool) {
	model := disk.Model.Model()
	if disk.Measured || disk.Seeks || !disk.Rotational {
		return model, disk.Measured || disk.Seeks
	}
	model.Read, model.Write = typicalSpindle, typicalSpindle
	return model, true
}

// Busiest returns the load with the most requests.
func Busiest(loads []Load) Load {
	return slices.MaxFunc(loads, func(a, b Load) int { return cmp.Compare(a.Demand.Requests, b.Demand.Requests) })
}
