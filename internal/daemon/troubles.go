package daemon

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"flubber/internal/daemon/config"
	"flubber/internal/sim/diskmodel"
	"flubber/internal/storage/device"
	"flubber/internal/units"
)

const (
	// longBacklog leaves an operator some time before the 30 s at which guests' drivers give up.
	longBacklog = 20 * time.Second
	// longStall is more than a healthy disk takes over any command.
	longStall = 5 * time.Second
)

// trouble is a warning. Its subject stays the same while its figures change.
type trouble struct{ subject, text string }

// troubles are what is amiss with disks and VMs.
type troubles []trouble

func (ts *troubles) add(subject, format string, args ...any) {
	*ts = append(*ts, trouble{subject, subject + fmt.Sprintf(format, args...)})
}

func (ts troubles) texts() []string {
	lines := make([]string, len(ts))
	for i, t := range ts {
		lines[i] = t.text
	}
	return lines
}

// presence is where a VM is scheduled, and how long its queues will take there.
type presence struct {
	disks   []*diskView
	backlog time.Duration
}

func (w view) presences() map[string]presence {
	all := make(map[string]presence, len(w.vms))
	add := func(vm string, k *diskView, backlog time.Duration) {
		p := all[vm]
		all[vm] = presence{append(p.disks, k), max(p.backlog, backlog)}
	}
	for i := range w.disks {
		k := &w.disks[i]
		for _, vm := range w.unheardOf(*k) {
			add(vm, k, 0)
		}
		for j := range k.survey.VMs {
			if stats := &k.survey.VMs[j]; stats.ID != k.background {
				add(k.survey.names[stats.ID], k, stats.Backlog)
			}
		}
	}
	return all
}

// troubles works from the surveys and not from a status, which is too dear to make every few seconds.
func (w view) troubles() (ts troubles) {
	for i := range w.disks {
		w.findOnDisk(&ts, &w.disks[i])
	}
	presences := w.presences()
	for _, vm := range w.vms {
		w.findOnVM(&ts, vm, presences[vm])
	}
	return ts
}

// troublesOf keeps to one VM and its disks.
func (w view) troublesOf(vm string) (ts troubles) {
	p := w.presences()[vm]
	for _, k := range p.disks {
		w.findOnDisk(&ts, k)
	}
	w.findOnVM(&ts, vm, p)
	return ts
}

func (w view) findOnDisk(ts *troubles, k *diskView) {
	subject := "disk " + k.name
	if k.area != nil {
		ts.add(subject+" is shared by latency alone", ", without its shared_area %v", k.area)
	}
	if !k.survey.answered {
		ts.add(subject+" is not responding", ": its figures are missing, and its guests may be waiting")
	} else if k.survey.Stalled > longStall {
		ts.add(subject+" is stalled", ": it has finished nothing for %s; look at the device and the kernel's log", units.FormatDuration(k.survey.Stalled))
	}
	if other := w.twinOf(k.name); other != "" {
		ts.add(subject+" is a second scheduler beside "+other, ", on the same physical disk, and neither sees the other's load: "+
			"add its volumes again with the disk %s, or write an empty [disk.%s] table if that is meant", other, k.name)
	}
	if k.survey.Promised > 1 {
		ts.add(subject+" is overbooked", ": %s of it is promised; lower some floors, or move a volume", units.FormatShare(k.survey.Promised))
	}
}

func (w view) findOnVM(ts *troubles, vm string, p presence) {
	if p.backlog > longBacklog {
		ts.add("VM "+vm+" has a long backlog", ": %s at its present rate, and guests' drivers give up at 30s; raise its cap or its floor",
			units.FormatDuration(p.backlog))
	}
	slo, _ := w.saved.SLO(w.config, vm)
	if err := config.CheckSLO(slo); err != nil {
		ts.add("VM "+vm+" has an override that does not fit the config file", ": %v", err)
	}
	for _, k := range p.disks {
		for _, unused := range config.Unused(slo, w.config.Disk(k.name).Scheduler) {
			ts.add(fmt.Sprintf("VM %s on disk %s: %s", vm, k.name, unused.Key), " %v", unused.Err)
		}
	}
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
