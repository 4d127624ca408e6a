package daemon

import (
	"context"
	"errors"
	"iter"
	"net/http"
	"slices"

	"flubber/internal/daemon/config"
	"flubber/internal/daemon/control"
	"flubber/internal/daemon/state"
	"flubber/internal/storage/device"
)

type claimant struct {
	name string
	info device.Info
}

// checkVolumes yields the mistake of each volume that has one, alone or beside the others.
func checkVolumes(specs []config.Volume, others []claimant, runDir string, saved state.State) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		for _, spec := range slices.SortedFunc(slices.Values(specs), openingOrder(saved)) {
			info, err := inspect(spec, runDir, saved)
			if err == nil {
				if i := slices.IndexFunc(others, func(o claimant) bool { return info.Conflicts(o.info) }); i >= 0 {
					err = pathError(overlapError(info, others[i].name))
				} else if other := aliasAmong(context.Background(), info, others); other != "" && !wasServed(spec, saved) {
					err = pathError(overlapError(info, other))
				}
			}
			if err == nil {
				others = append(others, claimant{spec.Name, info})
			} else if !yield(spec.Name, err) {
				return
			}
		}
	}
}

// Reload reads the config file again. If it has a mistake, nothing changes.
func (d *Daemon) Reload(file string) error {
	d.reloading.Lock()
	defer d.reloading.Unlock()
	err := d.reload(file)
	d.mu.Lock()
	defer d.mu.Unlock()
	d.reloadError = err
	return err
}

// ReloadConfig is Reload for the API. The status that it returns has the file's warnings too.
func (d *Daemon) ReloadConfig(ctx context.Context) (control.Status, error) {
	if err := d.Reload(d.presentConfig().File()); err != nil {
		return control.Status{}, control.Errorf(http.StatusUnprocessableEntity, "the config is not reloaded, and the running one stays:\n%v", err)
	}
	d.log.Info().Msg("reloaded the config")
	status, err := d.Status(ctx)
	status.Warnings = append(status.Warnings, d.presentConfig().Warnings...)
	return status, err
}

func (d *Daemon) presentConfig() *config.Config {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.config
}

func (d *Daemon) reload(file string) error {
	c, err := config.Load(file)
	if err != nil {
		return err
	}
	if err := bounded(d.ctx, "the check of the new volumes", func() error { return d.checkChanges(c) }); err != nil {
		return err
	}
	if err := d.listenOnNetwork(c); err != nil {
		return err
	}
	d.logWarnings(c)

	d.mu.Lock()
	d.config = c
	d.scratch.Store(&c.Scratch)
	for name, k := range d.disks {
		k.configure(c.Disk(name).Scheduler)
		d.poolThrough(k, c.Disk(name).Area)
		k.update(c, d.state.Get())
	}
	d.mu.Unlock()
	d.converge(d.ctx, commandTimeout)
	d.prune(c)
	return nil
}

// checkChanges checks only the volumes that a new config changes, so that a disk
// that has failed or hung does not stand in the way of a reload.
func (d *Daemon) checkChanges(c *config.Config) error {
	var changed []config.Volume
	var kept []claimant
	d.mu.Lock()
	running, saved := d.config, d.state.Get()
	for name, spec := range saved.Volumes(c) {
		if v := d.volumes[name]; v == nil || v.spec != spec {
			changed = append(changed, spec)
		} else if v.claim != nil {
			kept = append(kept, claimant{name, *v.claim})
		}
	}
	d.mu.Unlock()

	var mistakes []error
	for key, same := range map[string]bool{"run_dir": c.RunDir == running.RunDir, "state_dir": c.StateDir == running.StateDir} {
		if !same {
			mistakes = append(mistakes, c.Locate(&config.KeyError{Key: key, Err: errors.New("cannot change while flubberd runs: restart it")}))
		}
	}
	for name, err := range checkVolumes(changed, kept, c.RunDir, saved) {
		mistakes = append(mistakes, c.Locate(err, "volume", name))
	}
	return errors.Join(mistakes...)
}

func (d *Daemon) prune(c *config.Config) {
	d.discardOrphanedCheckpoints()
	if len(d.state.Get().Stale(c)) == 0 {
		return
	}
	err := d.state.Update(func(s state.State) error {
		for _, name := range s.Stale(c) {
			delete(s.Removed, name)
			delete(s.Grown, name)
		}
		return nil
	})
	if err != nil {
		d.log.Warn().Err(err).Msg("cannot forget the volumes that have left the config file")
	}
}
