package daemon

import (
	"context"
	"errors"
	"maps"
	"net/http"
	"slices"

	"flubber/internal/daemon/config"
	"flubber/internal/daemon/control"
	"flubber/internal/daemon/reconnect"
	"flubber/internal/daemon/state"
)

// Volumes lists the volumes in order of name.
func (d *Daemon) Volumes(context.Context) ([]control.Volume, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.describeAll(), nil
}

// Volume describes one volume.
func (d *Daemon) Volume(_ context.Context, name string) (control.Volume, error) {
	d.prepare(name, nobody) // Xen's hotplug script asks before it attaches a ring
	d.mu.Lock()
	defer d.mu.Unlock()
	v, err := d.findVolume(name)
	if err != nil {
		return control.Volume{}, err
	}
	return d.describe(v), nil
}

// findVolume needs d.mu.
func (d *Daemon) findVolume(name string) (*volume, error) {
	if v := d.volumes[name]; v != nil {
		return v, nil
	}
	return nil, unknown("volume", name, slices.Sorted(maps.Keys(d.volumes)))
}

// AddVolume serves a volume, now and after a restart. Given only the name of a
// volume that was removed, it brings back the config file's.
func (d *Daemon) AddVolume(ctx context.Context, request control.NewVolume) (control.Volume, error) {
	v, spec, err := d.admit(config.Volume(request))
	if err != nil {
		return control.Volume{}, err
	}
	err = bounded(ctx, "adding volume "+v.name, func() error {
		defer d.release(v)
		err := d.open(v, spec)
		if err != nil {
			err = control.Errorf(http.StatusUnprocessableEntity, "volume %s: %v", v.name, err)
		} else {
			err = d.state.Update(func(s state.State) error {
				delete(s.Removed, v.name)
				if request.Path != "" {
					s.Added[v.name] = request
				}
				return nil
			})
		}
		if err != nil {
			d.retireAndWait(v)
		}
		return err
	})
	if err != nil {
		return control.Volume{}, err
	}
	return d.Volume(ctx, v.name)
}

// admit lists a new volume, marked busy.
func (d *Daemon) admit(spec config.Volume) (*volume, config.Volume, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.ctx.Err() != nil {
		return nil, spec, control.Errorf(http.StatusServiceUnavailable, "flubberd is stopping")
	}
	if inFile, found := d.config.Volumes[spec.Name]; found && spec == (config.Volume{Name: spec.Name}) {
		spec = inFile
	}
	if err := spec.Check(d.runDir); err != nil {
		return nil, spec, control.Errorf(http.StatusBadRequest, "%v", err)
	}
	for _, other := range d.volumes {
		if other.name == spec.Name {
			return nil, spec, control.Errorf(http.StatusConflict, "volume %s exists already: remove it first, or choose another name", spec.Name)
		} else if other.spec.Owner() == spec.Owner() && other.spec.GuestSerial() == spec.GuestSerial() {
			return nil, spec, control.Errorf(http.StatusConflict, "volume %s of the same VM has the serial %q too: give another", other.name, spec.GuestSerial())
		}
	}
	v := d.enlist(spec)
	v.busy = true
	return v, spec, nil
}

// hold marks a volume busy, which keeps converge and other commands off it until release.
func (d *Daemon) hold(name string, allowed func(*volume) error) (*volume, control.Volume, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	v, err := d.findVolume(name)
	if err != nil {
		return nil, control.Volume{}, err
	}
	if v.busy || v.leaving {
		return nil, control.Volume{}, control.Errorf(http.StatusConflict, "volume %s is being added, resized or closed: try again when that is done", name)
	}
	if err := allowed(v); err != nil {
		return nil, control.Volume{}, err
	}
	v.busy = true
	return v, d.describe(v), nil
}

func (d *Daemon) release(v *volume) {
	d.mu.Lock()
	defer d.mu.Unlock()
	v.busy = false
}

func (d *Daemon) retireAndWait(v *volume) {
	d.mu.Lock()
	d.retire(v)
	d.mu.Unlock()
	<-v.gone
}

// RemoveVolume stops serving a volume, now and after a restart. Its data stays.
func (d *Daemon) RemoveVolume(ctx context.Context, name string, force bool) (control.Volume, error) {
	var c *config.Config
	v, before, err := d.hold(name, func(v *volume) error {
		if c = d.config; v.inUse() && !force {
			return control.Errorf(http.StatusConflict, "volume %s is in use: stop its guest or backup first, or cut it off with --force", name)
		}
		return nil
	})
	if err != nil {
		return before, err
	}
	return before, bounded(ctx, "removing volume "+name, func() error {
		defer d.release(v)
		err := d.state.Update(func(s state.State) error {
			s.Remove(c, name, before.VM)
			return nil
		})
		if err != nil {
			return err
		}
		d.retireAndWait(v)
		return errors.Join(v.closeErr, reconnect.ForgetStorage(d.runDir, name))
	})
}
