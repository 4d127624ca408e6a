package daemon

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"

	"flubber/blk"
	"flubber/internal/daemon/config"
	"flubber/internal/daemon/control"
	"flubber/internal/daemon/state"
	"flubber/internal/operator/cli"
	"flubber/internal/storage/device"
	"flubber/tapdisk"
)

// view is the daemon at one moment.
type view struct {
	config  *config.Config
	saved   state.State
	vms     []string
	disks   []diskView
	volumes []control.Volume
	notes   []string // where what runs is not what the config file says
}

type diskView struct {
	*disk
	settings tapdisk.Config
	physical []device.DiskID
	area     error // why its shared_area is out of use
	survey   survey
}

// Status returns targets beside actuals. A disk that does not answer is marked so.
func (d *Daemon) Status(ctx context.Context) (control.Status, error) {
	w := d.look(ctx)
	return withWarnings(w.status(), append(w.troubles().texts(), w.notes...)), nil
}

// VMStatus returns the status of one VM, its disks and its volumes.
func (d *Daemon) VMStatus(ctx context.Context, vm string) (control.Status, error) {
	w := d.look(ctx)
	if !slices.Contains(w.vms, vm) {
		return control.Status{}, unknown("VM", vm, w.vms)
	}
	return withWarnings(w.narrow(w.status(), vm), w.troublesOf(vm).texts()), nil
}

// narrow keeps what bears on one VM.
func (w view) narrow(status control.Status, name string) control.Status {
	vm := w.describeVM(name, nil, w.volumesByVM()[name])
	if i := slices.IndexFunc(status.VMs, func(vm control.VM) bool { return vm.Name == name }); i >= 0 {
		vm = status.VMs[i]
	}
	status.VMs = []control.VM{vm}
	status.Volumes = slices.DeleteFunc(slices.Clone(status.Volumes), func(v control.Volume) bool { return v.VM != name })
	status.Disks = slices.DeleteFunc(slices.Clone(status.Disks), func(k control.Disk) bool {
		return !slices.ContainsFunc(vm.Disks, func(part control.VMDisk) bool { return part.Disk == k.Name })
	})
	return status
}

// withWarnings adds those of the status's volumes.
func withWarnings(status control.Status, warnings []string) control.Status {
	status.Warnings = warnings
	for _, v := range status.Volumes {
		if v.Error != "" {
			status.Warnings = append(status.Warnings, fmt.Sprintf("volume %s is not being served: %s", v.Name, v.Error))
		}
		for _, p := range v.Problems {
			status.Warnings = append(status.Warnings, fmt.Sprintf("volume %s: %s", v.Name, p.Message))
		}
	}
	return status
}

func (d *Daemon) look(ctx context.Context) view {
	d.mu.Lock()
	w := d.outline()
	w.volumes, w.notes = d.describeAll(), d.departures()
	d.mu.Unlock()
	return w.surveyed(ctx)
}

// glance is look without the volumes and notes, which is enough to find troubles.
func (d *Daemon) glance(ctx context.Context) view {
	d.mu.Lock()
	w := d.outline()
	d.mu.Unlock()
	return w.surveyed(ctx)
}

// outline needs d.mu.
func (d *Daemon) outline() view {
	w := view{config: d.config, saved: d.state.Get(), vms: d.vmNames()}
	for _, name := range slices.Sorted(maps.Keys(d.disks)) {
		k := d.disks[name]
		w.disks = append(w.disks, diskView{disk: k, settings: k.settings, physical: slices.Collect(maps.Keys(k.holds)), area: k.pooling.failure()})
	}
	return w
}

func (w view) surveyed(ctx context.Context) view {
	var asking sync.WaitGroup
	for i, k := range w.disks {
		asking.Go(func() { w.disks[i].survey = k.disk.survey(ctx) })
	}
	asking.Wait()
	return w
}

// describeAll needs d.mu.
func (d *Daemon) describeAll() []control.Volume {
	volumes := make([]control.Volume, 0, len(d.volumes))
	for _, v := range slices.SortedFunc(maps.Values(d.volumes), byName) {
		volumes = append(volumes, d.describe(v))
	}
	return volumes
}

// describe needs d.mu.
func (d *Daemon) describe(v *volume) control.Volume {
	guests, _ := v.clients()
	_, added := d.state.Get().Added[v.name]
	described := control.Volume{
		Name: v.name, VM: v.spec.Owner(), Disk: v.spec.Disk, Path: v.spec.Path,
		OffsetBytes: int64(v.spec.Offset), SizeBytes: int64(v.spec.Size), ReadOnly: v.spec.ReadOnly,
		Serial: v.spec.GuestSerial(), VhostSocket: v.spec.VhostSocket(d.runDir), NBDSocket: v.spec.NBDSocket(d.runDir),
		Attached: guests > 0, AttachedBy: v.protocols(), Added: added, Problems: v.health.Problems(), Owner: v.ownership.Load().Owner(),
		Format: cmp.Or(v.spec.Format, config.Raw), SectorBytes: int64(v.spec.Sector()),
	}
	if v.claim != nil {
		described.Disk, described.SizeBytes, described.ReadOnly = v.disk.name, int64(v.claim.Size), v.claim.ReadOnly
	}
	switch {
	case v.leaving:
		described.Error = "it is closing"
	case v.export != nil:
	case v.err != nil:
		described.Error = v.err.Error()
	default:
		described.Error = "it is being opened"
	}
	return described
}

// status leaves out the warnings.
func (w view) status() control.Status {
	status := control.Status{Version: cli.Version, VMs: make([]control.VM, 0, len(w.vms)), Disks: []control.Disk{}, Volumes: w.volumes, StateDir: w.config.StateDir}
	parts := make(map[string][]part, len(w.vms))
	for _, k := range w.disks {
		for _, name := range w.unheardOf(k) {
			parts[name] = append(parts[name], part{disk: k.name})
		}
		var background tapdisk.VMStats
		for _, stats := range k.survey.VMs {
			if stats.ID == k.background {
				background = stats
			} else {
				name := k.survey.names[stats.ID]
				parts[name] = append(parts[name], part{k.name, k.survey.Promised, k.survey.demands[stats.ID], k.causeOf(stats), stats})
			}
		}
		status.Disks = append(status.Disks, control.Disk{
			Name: k.name, VBC: string(k.settings.VBC), VLC: string(k.settings.VLC), Shared: k.settings.SharedLatency > 0,
			Responding: k.survey.answered, Promised: float64(k.survey.Promised), Busy: float64(k.survey.Busy),
			InFlight: k.survey.InFlight, StalledSeconds: k.survey.Stalled.Seconds(), Seeks: k.survey.Seeks, Rotational: k.rotational,
			Measured: k.survey.Measured, Model: control.NewCostModel(k.survey.Model), Background: usageOf(background),
		})
	}
	volumes := w.volumesByVM()
	for _, name := range w.vms {
		status.VMs = append(status.VMs, w.describeVM(name, parts[name], volumes[name]))
	}
	return status
}

func (w view) volumesByVM() map[string][]*control.Volume {
	volumes := map[string][]*control.Volume{}
	for i := range w.volumes {
		v := &w.volumes[i]
		volumes[v.VM] = append(volumes[v.VM], v)
	}
	return volumes
}

// unheardOf lists the VMs on a disk if it has not answered.
func (w view) unheardOf(k diskView) (vms []string) {
	for _, v := range w.volumes {
		if !k.survey.answered && v.Disk == k.name {
			vms = append(vms, v.VM)
		}
	}
	slices.Sort(vms)
	return slices.Compact(vms)
}

// part is a VM on one of its disks.
type part struct {
	disk         string
	diskPromised blk.Share
	demand       control.Demand
	cause        string // the name of the neighbour behind its miss
	tapdisk.VMStats
}

// causeOf returns the name of the neighbour behind a VM's miss, if there is one.
func (k diskView) causeOf(stats tapdisk.VMStats) string {
	switch {
	case stats.Miss != tapdisk.Neighbour && stats.Miss != tapdisk.Starved:
		return ""
	case stats.Cause == k.background:
		return "the background jobs"
	default:
		return k.survey.names[stats.Cause]
	}
}

func (w view) describeVM(name string, parts []part, volumes []*control.Volume) control.VM {
	slo, overridden := w.saved.SLO(w.config, name)
	vm := control.VM{Name: name, Target: control.NewSLO(slo), Overridden: overridden, Disks: []control.VMDisk{}}
	for _, v := range volumes {
		vm.Failure = cmp.Or(vm.Failure, v.Failure())
		vm.Attached = vm.Attached || v.Attached
	}
	var whole tapdisk.VMStats
	for _, p := range parts {
		vm.Disks = append(vm.Disks, control.VMDisk{Disk: p.disk, Usage: usageOf(p.VMStats), Promised: float64(p.Promised), Miss: p.Miss, Demand: p.demand})
		whole = sum(whole, p.VMStats)
	}
	vm.Usage = usageOf(whole)
	for _, p := range parts {
		// One disk's shortfall is no miss if the others make up for it.
		if p.Miss != "" && vm.Miss == "" && (len(parts) == 1 || p.Miss == tapdisk.Starved || !meets(whole.Recent, slo)) {
			vm.Miss, vm.Cause, vm.Advice = p.Miss, p.cause, advise(p)
		}
	}
	return vm
}

func meets(actual tapdisk.Recent, slo blk.SLO) bool {
	return actual.IOPS >= slo.IOPS && actual.Bandwidth >= slo.Bandwidth &&
		actual.Latency <= cmp.Or(slo.Latency, actual.Latency) && actual.P99 <= cmp.Or(slo.P99Latency, actual.P99)
}
