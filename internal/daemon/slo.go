package daemon

import (
	"context"
	"maps"
	"net/http"
	"slices"

	"flubber/internal/daemon/config"
	"flubber/internal/daemon/control"
	"flubber/internal/daemon/state"
	"flubber/internal/operator/suggest"
)

// SLO returns a VM's SLO, and what is amiss in it.
func (d *Daemon) SLO(ctx context.Context, vm string) (control.SLOResult, error) {
	w := d.look(ctx)
	if _, overridden := w.saved.SLOs[vm]; !overridden && !slices.Contains(w.vms, vm) {
		return control.SLOResult{}, unknown("VM", vm, w.vms)
	}
	return w.sloResult(vm), nil
}

// SetSLO overrides keys of a VM's SLO, at once and for good.
func (d *Daemon) SetSLO(ctx context.Context, vm string, patch control.SLOPatch) (control.SLOResult, error) {
	return d.changeSLO(ctx, vm, func(s state.State, c *config.Config) error {
		merged := s.SLOs[vm].Then(patch)
		slo, _ := merged.Apply(c.VMs[vm])
		if err := config.CheckSLO(slo); err != nil {
			return control.Errorf(http.StatusBadRequest, "VM %s: %v", vm, err)
		}
		s.SLOs[vm] = merged
		return nil
	})
}

// ClearSLO gives a VM its SLO from the config file again.
func (d *Daemon) ClearSLO(ctx context.Context, vm string) (control.SLOResult, error) {
	return d.changeSLO(ctx, vm, func(s state.State, _ *config.Config) error {
		delete(s.SLOs, vm)
		return nil
	})
}

func (d *Daemon) changeSLO(ctx context.Context, vm string, change func(state.State, *config.Config) error) (control.SLOResult, error) {
	d.mu.Lock()
	c, known := d.config, d.vmNames()
	d.mu.Unlock()
	if _, overridden := d.state.Get().SLOs[vm]; !overridden && !slices.Contains(known, vm) {
		return control.SLOResult{}, unknown("VM", vm, known)
	}
	err := bounded(ctx, "saving the SLO", func() error {
		if err := d.state.Update(func(s state.State) error { return change(s, c) }); err != nil {
			return err
		}
		d.mu.Lock()
		defer d.mu.Unlock()
		saved := d.state.Get()
		for _, k := range d.disks {
			k.update(d.config, saved)
		}
		slo, _ := saved.SLO(d.config, vm)
		d.log.Info().Str("vm", vm).Interface("slo", control.NewSLO(slo)).Msg("SLO changed")
		return nil
	})
	if err != nil {
		return control.SLOResult{}, err
	}
	return d.look(ctx).sloResult(vm), nil
}

// vmNames lists, in order, the VMs that have a table or a volume. d.mu is held.
func (d *Daemon) vmNames() []string {
	names := slices.Collect(maps.Keys(d.config.VMs))
	for _, v := range d.volumes {
		names = append(names, v.spec.Owner())
	}
	slices.Sort(names)
	return slices.Compact(names)
}

func (w view) sloResult(name string) control.SLOResult {
	status := w.status()
	own := w.narrow(status, name)
	result := control.SLOResult{VM: own.VMs[0], Disks: own.Disks, Warnings: w.troublesOf(name).texts()}
	result.Warnings = append(result.Warnings, suggest.Doubts(result.VM.Target.SLO(), suggest.Loads(status, name))...)
	return result
}
