package daemon

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"flubber/internal/daemon/config"
	"flubber/internal/daemon/reconnect"
	"flubber/internal/daemon/state"
	"flubber/internal/serve/nbdserver"
)

const (
	monitorEvery = 2 * time.Second
	// saveEvery spaces the writes of a cost model, which changes all the time.
	saveEvery = time.Minute
	// repeatAfter is how long a trouble must be absent to be logged again.
	repeatAfter = time.Minute
)

// monitor does the daemon's periodic work until it closes.
func (d *Daemon) monitor() {
	ticker := time.NewTicker(monitorEvery)
	defer ticker.Stop()
	seen, saved := recent{}, recent{}
	var clients clientRecords
	for {
		select {
		case <-d.ctx.Done():
			return
		case <-ticker.C:
		}
		d.converge(d.ctx, diskTimeout)
		d.keepUp()
		d.checkStorage()
		d.checkReconnections(&clients)
		d.checkCheckpoints()
		now, view := time.Now(), d.glance(d.ctx)
		seen.expire(now.Add(-repeatAfter))
		for _, t := range view.troubles() {
			if _, known := seen[t.subject]; !known {
				d.log.Warn().Msg(t.text)
			}
			seen[t.subject] = now
		}
		saved.expire(now.Add(-saveEvery))
		for _, k := range view.disks {
			if _, lately := saved[k.name]; !lately && k.survey.Measured {
				d.saveModel(k.disk, k.survey)
				saved[k.name] = now
			}
		}
	}
}

// clientRecords is the directory in which the trackers keep their files.
type clientRecords struct {
	mu sync.Mutex
	dirWatch
}

func (d *Daemon) checkReconnections(records *clientRecords) {
	type served struct {
		tracker *reconnect.Tracker
		export  *nbdserver.Export
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	all := make([]served, 0, len(d.volumes))
	for _, v := range d.volumes {
		if v.export != nil && !v.leaving {
			all = append(all, served{v.tracker, v.export})
		}
	}
	// run_dir may hang, and reading /proc can wait for a process that is stuck.
	go func() {
		if !records.mu.TryLock() {
			return
		}
		changed := records.changed(reconnect.Dir(d.runDir))
		records.mu.Unlock()
		sweep(all, func(s served) {
			if changed {
				s.tracker.Doubt()
			}
			guests, _ := s.export.Clients()
			s.tracker.Check(guests)
		})
	}()
}

// recent says when things last happened.
type recent map[string]time.Time

func (r recent) expire(before time.Time) {
	for key, at := range r {
		if at.Before(before) {
			delete(r, key)
		}
	}
}

// converge brings the volumes in line with the config and the state, and tries
// again those that failed. It waits up to limit for that.
func (d *Daemon) converge(ctx context.Context, limit time.Duration) {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	for _, v := range d.retireUnwanted() {
		await(ctx, v.gone)
	}

	// Volumes are placed one by one, which makes their addresses and the names of
	// their disks the same on every start, but not behind one that hangs.
	inTurn, cancelTurns := context.WithTimeout(ctx, limit/10)
	defer cancelTurns()
	volumes, specs := d.enlistWanted()
	for i, v := range volumes {
		go func() { _ = d.open(v, specs[i]) }()
		await(inTurn, v.placed)
	}
	for _, v := range volumes {
		await(ctx, v.settled)
	}
}

// wantedVolumes keeps the volumes to serve from one turn of the monitor to the next.
type wantedVolumes struct {
	config  *config.Config
	saved   state.State
	volumes map[string]config.Volume
}

// under returns a map that must not be changed.
func (w *wantedVolumes) under(c *config.Config, s state.State) map[string]config.Volume {
	if c != w.config || !maps.Equal(s.Added, w.saved.Added) || !maps.Equal(s.Removed, w.saved.Removed) || !maps.Equal(s.Grown, w.saved.Grown) {
		*w = wantedVolumes{c, s, s.Volumes(c)}
	}
	return w.volumes
}

// retireUnwanted closes the volumes that were changed or dropped, except from under a client.
func (d *Daemon) retireUnwanted() (retired []*volume) {
	d.mu.Lock()
	defer d.mu.Unlock()
	wanted := d.wanted.under(d.config, d.state.Get())
	for name, v := range d.volumes {
		if wanted[name] != v.spec && !v.busy && !v.leaving && !v.inUse() {
			d.retire(v)
			retired = append(retired, v)
		}
	}
	return retired
}

// enlistWanted lists the volumes that are missing or have failed, in the order to open them.
func (d *Daemon) enlistWanted() (volumes []*volume, specs []config.Volume) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.ctx.Err() != nil {
		return nil, nil
	}
	saved := d.state.Get()
	for name, spec := range d.wanted.under(d.config, saved) {
		if v := d.volumes[name]; v == nil || v.err != nil && v.settled.happened() && !v.busy && !v.leaving {
			specs = append(specs, spec)
		}
	}
	slices.SortFunc(specs, openingOrder(saved))
	for _, spec := range specs {
		volumes = append(volumes, d.enlist(spec))
	}
	return volumes, specs
}

// openingOrder puts volumes that have been served before new ones, which lose if
// they overlap; and those that name their disk before those that find it.
func openingOrder(saved state.State) func(a, b config.Volume) int {
	rank := func(v config.Volume) (rank int) {
		if saved.Raw[state.Place(v)] == "" {
			rank += 2
		}
		if v.Disk == "" {
			rank++
		}
		return rank
	}
	return func(a, b config.Volume) int { return cmp.Or(rank(a)-rank(b), cmp.Compare(a.Name, b.Name)) }
}
