package daemon

import (
	"context"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"flubber/internal/daemon/config"
	"flubber/internal/daemon/control"
	"flubber/internal/daemon/reconnect"
	"flubber/internal/serve/nbdserver"
	"flubber/internal/storage/device"
	"flubber/internal/storage/health"
)

// The problems that the daemon itself finds with a volume.
const (
	twoWriters  health.Kind = "two-writers"
	unknownDisk health.Kind = "unknown-disk"
)

// departureWait covers the time between a client's hanging up and the daemon's noticing.
const departureWait = 250 * time.Millisecond

// arrival is who is about to use a volume.
type arrival uint8

const (
	nobody arrival = iota
	backgroundClient
	guestClient
)

// checkStorage looks at what lies behind each volume.
func (d *Daemon) checkStorage() {
	d.mu.Lock()
	defer d.mu.Unlock()
	sweep(slices.Collect(maps.Values(d.volumes)), func(v *volume) {
		select {
		case v.checking <- struct{}{}:
			d.check(v, nobody)
		default: // its disk hangs
		}
	})
}

// prepare comes before a client is let in, so that it gets what is at the volume's path now.
func (d *Daemon) prepare(name string, who arrival) {
	d.mu.Lock()
	v := d.volumes[name]
	d.mu.Unlock()
	if v == nil {
		return
	}
	briefly, cancel := context.WithTimeout(d.ctx, restartWait)
	defer cancel()
	select {
	case v.checking <- struct{}{}:
		await(briefly, spawn(func() { d.check(v, who) }))
	case <-briefly.Done():
	}

	d.mu.Lock()
	reopened := d.volumes[name].reopening()
	d.mu.Unlock()
	if reopened != nil {
		await(d.ctx, reopened)
	}
}

func (d *Daemon) prepareExport(name string, background bool) {
	if background {
		d.prepare(name, backgroundClient)
	} else {
		d.prepare(name, guestClient)
	}
}

// reopening returns the event that ends a reopening, if v is part of one. d.mu is held.
func (v *volume) reopening() event {
	if v == nil {
		return nil
	}
	return v.reopened
}

// check reports what has changed under a volume, and moves it to a file that has
// taken its path unless that would take it from a client. It gives v.checking back.
func (d *Daemon) check(v *volume, who arrival) {
	defer func() { <-v.checking }()
	if !v.settled.happened() {
		return
	}
	v.storage.Lock()
	defer v.storage.Unlock()
	d.mu.Lock()
	served := v.export != nil && !v.leaving
	guests, _ := v.clients()
	d.mu.Unlock()
	if !served {
		return
	}
	v.store.UsersChanged() // a front end that has hung up must be seen to have left before the next client counts
	switch v.store.Check(guests > 0) {
	case device.Replaced:
		for began := time.Now(); !d.reopenIfFree(v, who) && who != nobody && time.Since(began) < departureWait; {
			time.Sleep(departureWait / 50)
		}
	case device.Grown:
		// Not before a client needs it, as the operator may be about to give a size.
		if guests == 0 && who != nobody {
			d.takeUpGrowth(v)
		}
	case device.Unchanged:
	}
}

// takeUpGrowth gives a first client the size that a restart would. v.storage is held.
func (d *Daemon) takeUpGrowth(v *volume) {
	d.mu.Lock()
	spec := v.spec
	d.mu.Unlock()
	size, err := v.newSize(spec, d.runDir, 0)
	if err == nil && d.grow(v, spec, size) == nil { // or the warning stands
		v.store.Check(false)
	}
}

func (d *Daemon) reopenIfFree(v *volume, who arrival) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	guests, background := v.clients()
	// A backup finishes on the file that it began with, unless a guest needs the new one.
	if guests > 0 || background > 0 && who != guestClient || v.busy || v.leaving {
		return false
	}
	v.log.Warn().Str("path", v.spec.Path).Msg("another file has taken the path; changing to it")
	d.reopen(v, false)
	return true
}

// reopen closes a volume and opens it again, while new clients wait on its
// sockets. accepted lets its guests come back to other storage. d.mu is held.
func (d *Daemon) reopen(v *volume, accepted bool) event {
	reopened := make(event)
	release := d.endpoints.keep(v.spec.NBDSocket(d.runDir), v.spec.VhostSocket(d.runDir))
	v.reopened = reopened
	v.afterwards = func() {
		var next *volume
		spec := v.spec
		if d.ctx.Err() == nil {
			next = d.enlist(spec)
			next.reopened, next.accepted = reopened, accepted
		}
		go func() {
			defer close(reopened)
			defer release()
			if next != nil {
				_ = d.open(next, spec) // which logs it, and the monitor tries again
			}
		}()
	}
	d.retire(v)
	return reopened
}

// AcceptVolume serves what is at a volume's path now, also to a guest that had something else.
func (d *Daemon) AcceptVolume(ctx context.Context, name string) (control.Volume, error) {
	d.prepare(name, nobody)
	v, _, err := d.hold(name, func(v *volume) error {
		if v.export != nil && !slices.ContainsFunc(v.health.Problems(), device.Acceptable) {
			return control.Errorf(http.StatusConflict, "volume %s has not been replaced, changed or truncated and has lost no flush, so there is nothing to accept", name)
		}
		return nil
	})
	if err != nil {
		return control.Volume{}, err
	}
	v.log.Warn().Msg("told to accept what is at the path")
	d.mu.Lock()
	reopened := d.reopen(v, true)
	d.mu.Unlock()
	if err := bounded(ctx, "reopening volume "+name, func() error { <-reopened; return nil }); err != nil {
		return control.Volume{}, err
	}
	now, err := d.Volume(ctx, name)
	if err == nil && now.Error != "" {
		err = control.Errorf(http.StatusUnprocessableEntity, "volume %s: %s", name, now.Error)
	}
	return now, err
}

func storageSeen(info device.Info) reconnect.Storage {
	return reconnect.Storage{Instance: info.Instance(), Path: info.Path, Size: info.Size}
}

// checkGuests fails if serving this storage would change the disk under a running guest.
func (d *Daemon) checkGuests(v *volume, info device.Info) error {
	if v.accepted {
		return reconnect.ForgetStorage(d.runDir, v.name)
	}
	return reconnect.CheckStorage(d.runDir, v.name, storageSeen(info))
}

// countGuests returns a counter that needs no lock.
func (v *volume) countGuests(export *nbdserver.Export) func() int {
	return func() int {
		guests, _ := export.Clients()
		return guests + int(v.frontEnds.Load())
	}
}

// onGuests returns what follows a volume's guests on the disk's thread.
func (v *volume) onGuests(tracker *reconnect.Tracker, readOnly bool) func(origins []string, others int) {
	attached := false
	return func(origins []string, others int) {
		v.store.UsersChanged()
		writers := append(slices.Repeat([]string{"a guest"}, others), origins...)
		if len(writers) > 1 && !readOnly {
			v.health.Warnf(twoWriters, "%s can write to it at once, which corrupts a file system: stop all but one, and read a running guest's disk through background.sock",
				strings.Join(writers, " and "))
		} else {
			v.health.Clear(twoWriters)
		}
		if attached != (len(writers) > 0) {
			attached = !attached
			go tracker.GuestsChanged()
		}
	}
}

func (v *volume) warnOfUnknownDisk(spec config.Volume, info device.Info) {
	if spec.Disk == "" && info.DiskIsGuessed() {
		v.health.Warnf(unknownDisk, "the physical disk under %s cannot be found, so the volume is not scheduled with others on it: "+
			`give them all the same disk = "NAME"`, spec.Path)
	}
}
