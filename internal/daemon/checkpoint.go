package daemon

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"flubber/internal/daemon/config"
	"flubber/internal/daemon/control"
	"flubber/internal/storage/checkpoint"
)

// Checkpoints lists the checkpoints of the volumes that are served, by VM and oldest first.
func (d *Daemon) Checkpoints(context.Context) ([]control.Checkpoint, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	list := []control.Checkpoint{}
	for _, vm := range d.vmNames() {
		served, _ := d.checkpointed(vm)
		list = append(list, describeCheckpoints(vm, served)...)
	}
	return list, nil
}

// checkpointed returns a VM's volumes in order of name: those that are served, and the names of the rest. d.mu is held.
func (d *Daemon) checkpointed(vm string) (served []*checkpoints, absent []string) {
	for _, v := range slices.SortedFunc(maps.Values(d.volumes), byName) {
		switch {
		case v.spec.Owner() != vm:
		case v.export == nil || v.leaving:
			absent = append(absent, v.name)
		default:
			served = append(served, v.checkpoints.Load())
		}
	}
	return served, absent
}

func (d *Daemon) volumesToCheckpoint(vm string) (served []*checkpoints, absent []string, _ error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if names := d.vmNames(); !slices.Contains(names, vm) {
		return nil, nil, unknown("VM", vm, names)
	}
	served, absent = d.checkpointed(vm)
	return served, absent, nil
}

func describeCheckpoints(vm string, volumes []*checkpoints) (list []control.Checkpoint) {
	var specs []checkpoint.Spec
	parts := make([]map[string]checkpoint.Info, len(volumes))
	for i, v := range volumes {
		parts[i] = map[string]checkpoint.Info{}
		for _, info := range v.List() {
			parts[i][info.ID] = info
			specs = append(specs, info.Spec)
		}
	}
	slices.SortFunc(specs, func(a, b checkpoint.Spec) int { return cmp.Or(a.Created.Compare(b.Created), cmp.Compare(a.ID, b.ID)) })
	for _, spec := range slices.CompactFunc(specs, func(a, b checkpoint.Spec) bool { return a.ID == b.ID }) {
		c := control.Checkpoint{VM: vm, Name: spec.Name, ID: spec.ID, Created: spec.Created, Temporary: spec.Temporary}
		var worst checkpoint.State
		for i, v := range volumes {
			part, found := parts[i][spec.ID]
			if !found && !slices.Contains(spec.Volumes, v.volume) {
				continue
			} else if !found {
				part = checkpoint.Info{State: checkpoint.Lost, Reason: "the volume has no record of it"}
			}
			state := control.CheckpointState(part.State.String())
			c.Volumes = append(c.Volumes, control.CheckpointVolume{
				Name: v.volume, Export: exportName(v.volume, spec.Name), SizeBytes: int64(part.Size),
				State: state, Reason: part.Reason, ScratchBytes: int64(part.Scratch),
			})
			c.ScratchBytes += int64(part.Scratch)
			if part.State > worst {
				worst, c.State = part.State, state
				if part.Reason != "" {
					c.Reason = fmt.Sprintf("volume %s: %s", v.volume, part.Reason)
				}
			}
		}
		list = append(list, c)
	}
	return list
}

func findCheckpoint(vm, name string, volumes []*checkpoints) (control.Checkpoint, error) {
	var names []string
	for _, c := range describeCheckpoints(vm, volumes) {
		if c.Name == name {
			return c, nil
		}
		names = append(names, c.Name)
	}
	if len(names) == 0 {
		return control.Checkpoint{}, control.Errorf(http.StatusNotFound, "VM %s has no checkpoint: make one with flubberctl checkpoint create", vm)
	}
	return control.Checkpoint{}, control.Errorf(http.StatusNotFound, "VM %s has no checkpoint named %q: it has %s", vm, name, strings.Join(names, ", "))
}

// CreateCheckpoint keeps all of a VM's volumes as they are at this instant.
func (d *Daemon) CreateCheckpoint(ctx context.Context, vm string, request control.NewCheckpoint) (control.Checkpoint, error) {
	if err := config.CheckName(request.Name); err != nil {
		return control.Checkpoint{}, control.Errorf(http.StatusBadRequest, "%v", err)
	}
	volumes, _, _ := d.volumesToCheckpoint(vm)
	for _, v := range volumes {
		d.prepare(v.volume, backgroundClient) // another file may have taken its path
	}
	volumes, absent, err := d.volumesToCheckpoint(vm)
	switch {
	case err != nil:
		return control.Checkpoint{}, err
	case len(absent) > 0:
		return control.Checkpoint{}, control.Errorf(http.StatusConflict,
			"volume %s is not being served, and a checkpoint takes all of a VM's volumes: see flubberctl status", absent[0])
	case len(volumes) == 0:
		return control.Checkpoint{}, control.Errorf(http.StatusConflict, "VM %s has no volume: add one first", vm)
	}
	if err := d.checkOwned(vm); err != nil {
		return control.Checkpoint{}, err
	}
	spec := checkpoint.Spec{Name: request.Name, ID: rand.Text(), Created: time.Now().UTC(), Temporary: request.Temporary}
	var trackers []*checkpoint.Tracker
	for _, v := range volumes {
		spec.Volumes, trackers = append(spec.Volumes, v.volume), append(trackers, v.Tracker)
	}
	err = bounded(ctx, "making checkpoint "+spec.Name, func() error {
		if err := checkpoint.Create(ctx, trackers, spec, d.scratch.Load().Dir); err != nil {
			return control.Errorf(http.StatusConflict, "%v", err)
		}
		if d.checkOwned(vm) != nil { // the guest stopped meanwhile
			for _, v := range volumes {
				v.Lose(changedHands)
			}
		}
		for _, v := range volumes {
			v.updateExports()
		}
		d.log.Info().Str("vm", vm).Str("checkpoint", spec.Name).Msg("made a checkpoint")
		return nil
	})
	if err != nil {
		return control.Checkpoint{}, err
	}
	return findCheckpoint(vm, spec.Name, volumes)
}

// ReleaseCheckpoint gives up a checkpoint's data, and goes on tracking changes since it.
func (d *Daemon) ReleaseCheckpoint(ctx context.Context, vm, name string) (control.Checkpoint, error) {
	_, volumes, err := d.changeCheckpoint(ctx, vm, name, "releasing", (*checkpoint.Tracker).Release)
	if err != nil {
		return control.Checkpoint{}, err
	}
	return findCheckpoint(vm, name, volumes)
}

// RemoveCheckpoint forgets a checkpoint, and returns it as it was.
func (d *Daemon) RemoveCheckpoint(ctx context.Context, vm, name string) (control.Checkpoint, error) {
	before, _, err := d.changeCheckpoint(ctx, vm, name, "removing", (*checkpoint.Tracker).Remove)
	return before, err
}

func (d *Daemon) changeCheckpoint(
	ctx context.Context, vm, name, doing string, change func(t *checkpoint.Tracker, id string) error,
) (before control.Checkpoint, volumes []*checkpoints, err error) {
	if volumes, _, err = d.volumesToCheckpoint(vm); err == nil {
		before, err = findCheckpoint(vm, name, volumes)
	}
	if err != nil {
		return before, nil, err
	}
	return before, volumes, bounded(ctx, doing+" checkpoint "+name, func() error {
		for _, v := range volumes {
			if err := change(v.Tracker, before.ID); err != nil && !errors.Is(err, checkpoint.ErrUnknown) {
				return control.Errorf(http.StatusConflict, "volume %s: %v", v.volume, err)
			}
			v.updateExports()
		}
		return nil
	})
}
