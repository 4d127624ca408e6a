package daemon

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"flubber/blk"
	"flubber/internal/daemon/config"
	"flubber/internal/daemon/control"
	"flubber/internal/sim/diskmodel"
	"flubber/internal/storage/device"
	"flubber/internal/units"
	"flubber/tapdisk"
)

const (
	// longBacklog leaves an operator some time before the 30 s at which guests' drivers give up.
	longBacklog = 20 * time.Second
	// longStall is more than a healthy disk takes over any command.
	longStall = 5 * time.Second
)

// advise puts the reason for a miss into words, with the fix.
func advise(p part) string {
	switch p.Miss {
	case tapdisk.Overbooked:
		return fmt.Sprintf("disk %s is overbooked, as the targets need more than it has (the floors alone take %s): "+
			"lower some, move a volume, or raise this VM's weight", p.disk, units.FormatShare(p.diskPromised))
	case tapdisk.Capped:
		return "it is capped: raise its max_iops, max_bandwidth or caps on reads or writes, or have the guest send less"
	case tapdisk.DeepQueue:
		return fmt.Sprintf("its own queue is too deep, with %.0f requests waiting behind each other: "+
			"raise its floor or its latency, or lower the guest's queue depth", p.Depth)
	case tapdisk.BelowDevice:
		return fmt.Sprintf("the target is below the device's latency, as disk %s alone takes %s for a request: "+
			"relax the target, or use a faster disk", p.disk, units.FormatDuration(p.Recent.DeviceTime))
	case tapdisk.SlowDevice:
		return fmt.Sprintf("the device is slower than it was: look for other users of disk %s, a rebuild, or a failing drive", p.disk)
	case tapdisk.Neighbour:
		return fmt.Sprintf("the work of %s on disk %s delays it: if that lasts, lower that one's targets, cap it, or move one of the two", p.cause, p.disk)
	case tapdisk.Starved:
		why := "it sends more than the disk can do"
		if p.cause != "" {
			why = "the disk's time goes to " + p.cause
		}
		return fmt.Sprintf("its requests take %s, as %s: give it a floor or a latency target, or have the guest queue less",
			units.FormatDuration(p.Recent.Latency), why)
	}
	return string(p.Miss)
}

// trouble is a warning. Its subject stays the same while its figures change.
type trouble struct{ subject, text string }

func texts(troubles []trouble) []string {
	lines := make([]string, len(troubles))
	for i, t := range troubles {
		lines[i] = t.text
	}
	return lines
}

// troubles lists what is amiss with the disks and VMs of a status.
func (w view) troubles(status control.Status) (troubles []trouble) {
	add := func(subject, format string, args ...any) {
		troubles = append(troubles, trouble{subject, subject + fmt.Sprintf(format, args...)})
	}
	for _, k := range w.disks {
		if k.area != nil {
			add("disk "+k.name+" is shared by latency alone", ", without its shared_area %v", k.area)
		}
	}
	for _, k := range status.Disks {
		if stalled := control.Duration(k.StalledSeconds); !k.Responding {
			add("disk "+k.Name+" is not responding", ": its figures are missing, and its guests may be waiting")
		} else if stalled > longStall {
			add("disk "+k.Name+" is stalled", ": it has finished nothing for %s; look at the device and the kernel's log", units.FormatDuration(stalled))
		}
		if other := w.twinOf(k.Name); other != "" {
			add("disk "+k.Name+" is a second scheduler beside "+other, ", on the same physical disk, and neither sees the other's load: "+
				"add its volumes again with the disk %s, or write an empty [disk.%s] table if that is meant", other, k.Name)
		}
		if k.Promised > 1 {
			add("disk "+k.Name+" is overbooked", ": %s of it is promised; lower some floors, or move a volume", units.FormatShare(blk.Share(k.Promised)))
		}
	}
	for _, vm := range status.VMs {
		if backlog := control.Duration(vm.BacklogSeconds); backlog > longBacklog {
			add("VM "+vm.Name+" has a long backlog", ": %s at its present rate, and guests' drivers give up at 30s; raise its cap or its floor",
				units.FormatDuration(backlog))
		}
		slo, _ := w.saved.SLO(w.config, vm.Name)
		if err := config.CheckSLO(slo); err != nil {
			add("VM "+vm.Name+" has an override that does not fit the config file", ": %v", err)
		}
		for _, p := range vm.Disks {
			for _, unused := range config.Unused(slo, w.config.Disk(p.Disk).Scheduler) {
				add(fmt.Sprintf("VM %s on disk %s: %s", vm.Name, p.Disk, unused.Key), " %v", unused.Err)
			}
		}
	}
	return troubles
}

// twinOf returns the disk that was probably meant where a volume's disk key made
// this one. Of two that only such keys name, the later is taken for the slip.
func (w view) twinOf(name string) string {
	byKeyAlone := func(k diskView) bool {
		_, declared := w.config.Disks[k.name]
		return !declared && !k.found
	}
	i := slices.IndexFunc(w.disks, func(k diskView) bool { return k.name == name })
	if !byKeyAlone(w.disks[i]) {
		return ""
	}
	for j, other := range w.disks {
		shared := slices.ContainsFunc(other.physical, func(id device.DiskID) bool { return slices.Contains(w.disks[i].physical, id) })
		meant := !byKeyAlone(other) || cmp.Or(other.started.Compare(w.disks[i].started), j-i) < 0
		if j != i && shared && meant && (other.model == nil || config.Nearest(name, []string{other.name}) != "") {
			return other.name
		}
	}
	return ""
}

// departures lists where what runs is not what the config file says. d.mu is held.
func (d *Daemon) departures() (notes []string) {
	note := func(format string, args ...any) { notes = append(notes, fmt.Sprintf(format, args...)) }
	if d.reloadError != nil {
		note("the last reload failed, so the config before it is still in effect: %v", d.reloadError)
	}
	saved := d.state.Get()
	wanted := saved.Volumes(d.config)
	for name, v := range d.volumes {
		if wanted[name] != v.spec && !v.busy && !v.leaving {
			note("volume %s has changed in the config file or left it, and is served as it was until its clients have gone", name)
		}
	}
	for name, inFile := range d.config.Volumes {
		if added, found := saved.Added[name]; found && config.Volume(added) != inFile {
			note("volume %s is served as flubberctl added it, not as the config file has it", name)
		} else if saved.Removed[name] {
			note("volume %s of the config file was removed: \"flubberctl volume add %[1]s\" brings it back", name)
		} else if size := wanted[name].Size; !found && size > inFile.Size {
			note("volume %s was grown to %s with flubberctl, which overrides its size in the config file", name, units.FormatBytes(size))
		}
	}
	for name := range d.config.Disks {
		if d.disks[name] == nil && !slices.ContainsFunc(slices.Collect(maps.Values(wanted)), func(v config.Volume) bool { return v.Disk == name }) {
			note("[disk.%s] has no effect, as no volume is on it: give one the key disk = %[1]q", name)
		}
	}
	for name, k := range d.disks {
		if !sameModel(k.model, d.config.Disk(name).Model) {
			note("disk %s keeps its old model until flubberd is restarted", name)
		}
	}
	slices.Sort(notes)
	return notes
}

func sameModel(a, b *diskmodel.Spec) bool { return a == b || a != nil && b != nil && *a == *b }
