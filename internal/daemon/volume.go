package daemon

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"sync"
	"sync/atomic"

	"github.com/rs/zerolog"

	"flubber/blk"
	"flubber/internal/daemon/config"
	"flubber/internal/daemon/logging"
	"flubber/internal/daemon/reconnect"
	"flubber/internal/daemon/state"
	"flubber/internal/serve/blkif"
	"flubber/internal/serve/nbdserver"
	"flubber/internal/serve/vhost"
	"flubber/internal/storage/device"
	"flubber/internal/storage/health"
)

// volume is one attempt to serve a volume, from opening to closing.
type volume struct {
	name   string
	log    zerolog.Logger
	health *health.Report
	ctx    context.Context // ends when the volume is to close
	cancel context.CancelFunc

	placed  event // it has its addresses on its disk, or has failed
	settled event // it is being served, or has failed
	gone    event // it is closed, and closeErr is set

	frontEnds atomic.Int32 // attached by vhost-user or by Xen's ring
	xenDisks  atomic.Int32 // the latter alone
	users     users

	checking chan struct{} // holds a token while its storage is being checked
	accepted bool          // its guests may get other storage than they had; set before it is opened

	ownership   atomic.Pointer[ownership]   // set if the volume changes hands
	checkpoints atomic.Pointer[checkpoints] // set while the volume is on its disk

	// Set before settled, and then used under storage.
	storage  sync.Mutex
	store    *device.Volume
	vhost    *vhost.Server
	rings    *blkif.Export
	undo     cleanups
	closeErr error

	// Guarded by Daemon.mu.
	spec    config.Volume
	claim   *device.Info // the bytes that no other volume may have
	disk    *disk
	export  *nbdserver.Export  // set while the volume is served
	tracker *reconnect.Tracker // likewise
	err     error              // why it is not, kept through the next attempt
	busy    bool               // a command is at work on it
	leaving bool

	reopened   event  // set if it closes only to be opened again, or was opened so
	afterwards func() // runs under Daemon.mu once it is off the list
}

func byName(a, b *volume) int { return cmp.Compare(a.name, b.name) }

// enlist lists a volume, for the caller to run d.open on. d.mu is held.
func (d *Daemon) enlist(spec config.Volume) *volume {
	v := &volume{
		name: spec.Name, spec: spec, log: d.log.With().Str("volume", spec.Name).Logger(),
		placed: make(event), settled: make(event), gone: make(event), checking: make(chan struct{}, 1),
	}
	v.health = health.New(logging.Limit(v.log))
	v.ctx, v.cancel = context.WithCancel(d.ctx)
	if last := d.volumes[spec.Name]; last != nil {
		v.err = last.err
		last.cancel()
	}
	d.volumes[spec.Name] = v
	return v
}

// open brings a volume into service, or notes why it cannot.
func (d *Daemon) open(v *volume, spec config.Volume) error {
	defer close(v.settled)
	ports, err := d.place(v, spec)
	close(v.placed)
	if err == nil {
		d.acceptAsRaw(v, spec)
		err = d.serve(v, spec, ports)
	}
	if err != nil {
		v.undo.run()
	}

	d.mu.Lock()
	defer d.mu.Unlock()
	if err == nil {
		v.log.Info().Str("vm", spec.Owner()).Str("disk", v.disk.name).Str("path", spec.Path).Int64("bytes", int64(v.claim.Size)).Msg("serving")
		d.nbdDevices.Refresh()
	} else if v.ctx.Err() == nil && (v.err == nil || v.err.Error() != err.Error()) {
		v.log.Error().Err(err).Msg("cannot serve the volume")
	}
	v.err = err
	return err
}

// ports are a volume's ways into its disk's scheduler.
type ports struct{ guest, background blk.Port }

// place opens a volume's storage and puts it on its disk.
func (d *Daemon) place(v *volume, spec config.Volume) (ports, error) {
	info, err := inspect(spec, d.runDir, d.state.Get())
	if err != nil {
		return ports{}, err
	}
	if err := d.checkGuests(v, info); err != nil {
		return ports{}, err
	}
	k, err := d.claim(v, info)
	if err != nil {
		return ports{}, err
	}
	if err := d.checkAlias(v, spec, info); err != nil {
		return ports{}, err
	}
	info.Health, info.Ledger, info.InUse = v.health, ledgerPath(d.runDir, info), func() bool { return d.hasUsers(v) }
	info.Size = spec.Size // Open must see whether the volume runs to the end
	if v.store, err = k.device.Open(v.ctx, info.Spec); err != nil {
		return ports{}, pathError(err)
	}
	v.users.store.Store(v.store)
	v.undo.add(func() { d.closeStorage(v) })
	// Only now is an NBD export's size known.
	if err := d.checkGuests(v, v.store.Info()); err != nil {
		return ports{}, err
	}
	if err := cmp.Or(spec.CheckSectors(v.store.Info().Size), d.reclaim(v, v.store.Info())); err != nil {
		return ports{}, pathError(err)
	}

	vm := spec.Owner()
	d.mu.Lock()
	slo, _ := d.state.Get().SLO(d.config, vm)
	id := k.join(vm, slo)
	shared := cmp.Or(d.accounts[vm], &account{})
	shared.volumes++
	d.accounts[vm] = shared
	d.mu.Unlock()
	v.undo.add(func() {
		k.part(vm)
		d.mu.Lock()
		defer d.mu.Unlock()
		if shared.volumes--; shared.volumes == 0 {
			delete(d.accounts, vm)
		}
	})
	member := <-id
	return d.track(v, spec, k, func(to *blk.Volume) ports {
		return ports{k.loop.Port(member, to, &shared.Account), k.loop.Port(k.background, to, nil)}
	}), nil
}

// claim reserves a volume's bytes and its place on a disk.
func (d *Daemon) claim(v *volume, info device.Info) (*disk, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if err := d.checkOverlap(v, info); err != nil {
		return nil, pathError(err)
	}
	k, err := d.diskFor(v.spec, info.Disk)
	if err != nil {
		return nil, err
	}
	v.claim, v.disk = &info, k
	v.undo.add(func() {
		d.mu.Lock()
		v.claim, v.disk = nil, nil
		d.mu.Unlock()
		d.leaveDisk(k, info.Disk)
	})
	return k, nil
}

// checkOverlap needs d.mu.
func (d *Daemon) checkOverlap(v *volume, info device.Info) error {
	for _, other := range d.volumes {
		if other != v && other.claim != nil && info.Conflicts(*other.claim) {
			return overlapError(info, other.name)
		}
	}
	return nil
}

// acceptAsRaw comes before any guest can write to the volume. A state_dir that
// is full is no reason to keep a guest from its disk.
func (d *Daemon) acceptAsRaw(v *volume, spec config.Volume) {
	place, id := state.Place(spec), v.store.Info().ID
	if d.state.Get().Raw[place] == id {
		return
	}
	err := d.state.Update(func(s state.State) error {
		s.Raw[place] = id
		return nil
	})
	if err != nil {
		v.log.Warn().Err(err).Msg("cannot note that the image is raw")
	}
}

func (d *Daemon) serve(v *volume, spec config.Volume, p ports) error {
	who, err := accessTo(spec)
	if err != nil {
		return err
	}
	var listeners [2]*listener
	var unlisten cleanups
	for i, path := range []string{spec.NBDSocket(d.runDir), spec.VhostSocket(d.runDir)} {
		if listeners[i], err = d.endpoints.listen(path, who, func() { d.prepare(v.name, guestClient) }); err != nil {
			unlisten.run()
			return err
		}
		unlisten.add(listeners[i].stop)
	}

	info, log := v.store.Info(), logging.Limit(v.log)
	ownership := v.followOwner(spec)
	tracker := reconnect.Track(d.runDir, v.name, v.health)
	export := d.nbd.Add(nbdserver.Volume{
		OnGuests: v.onGuests(tracker, info.ReadOnly),

		Name: v.name, Size: info.Size, Sector: spec.Sector(), ReadOnly: info.ReadOnly || spec.Migration,
		Port: p.guest, Deferred: p.background, Zeroes: v.store.Zeroes, Log: log,
	})
	v.users.export.Store(export)
	tracker.SetStorage(storageSeen(info), v.countGuests(export))
	v.warnOfUnknownDisk(spec, info)
	v.rings = d.serveRings(v, spec, p.guest, export)
	d.mu.Lock()
	v.export, v.tracker = export, tracker
	d.mu.Unlock()
	go export.Serve(tracker.NBD(listeners[0]))
	v.vhost = vhost.Serve(listeners[1], vhost.Config{
		Port: p.guest, Size: info.Size, ReadOnly: info.ReadOnly, Serial: spec.GuestSerial(), PhysicalBlock: info.Block, Log: log,
		Socket: spec.VhostSocket(d.runDir), SectorSize: spec.Sector(), Health: v.health, Ownership: ownership,
		Attach: func(socket net.Conn) (func(), error) {
			return v.attach(export, v.users.frontEnd(socket, tracker.FrontEnd(socket))), nil
		},
	})
	v.undo.add(func() {
		unlisten.run()
		guests, _ := export.Clients()
		tracker.Freeze(guests)
		drained, paused := spawn(v.vhost.Close), spawn(v.rings.Close)
		_ = export.Close(context.Background()) // fails only if its context ends
		<-drained
		<-paused
	})
	return nil
}

func (v *volume) attach(export *nbdserver.Export, untrack func()) (detach func()) {
	v.frontEnds.Add(1)
	release := export.Attach()
	return func() {
		untrack()
		release()
		v.frontEnds.Add(-1)
	}
}

// clients counts those on the volume's own sockets and on background.sock. d.mu is held.
func (v *volume) clients() (guests, background int) {
	if v.export != nil {
		guests, background = v.export.Clients()
	}
	return guests + int(v.frontEnds.Load()), background + v.checkpoints.Load().readers()
}

// inUse needs d.mu.
func (v *volume) inUse() bool {
	guests, background := v.clients()
	return guests+background > 0
}

// retire begins to close a volume, which stays listed until it is gone. d.mu is held.
func (d *Daemon) retire(v *volume) {
	if v.leaving {
		return
	}
	v.leaving = true
	v.cancel()
	go func() {
		defer close(v.gone)
		<-v.settled
		if store := v.users.store.Load(); store != nil && d.ctx.Err() == nil {
			store.Abandon()
		}
		v.storage.Lock()
		defer v.storage.Unlock()
		v.undo.run()
		d.discardCheckpoints(v.name)

		d.mu.Lock()
		defer d.mu.Unlock()
		delete(d.volumes, v.name)
		if v.afterwards != nil {
			defer v.afterwards()
		}
		if v.closeErr != nil {
			v.log.Error().Err(v.closeErr).Msg("closed, but its last writes may not be on the disk")
		} else if v.export != nil {
			v.log.Info().Msg("closed")
		}
	}()
}

// inspect finds what is wrong with a volume alone, and changes nothing.
func inspect(spec config.Volume, runDir string, saved state.State) (device.Info, error) {
	if _, err := accessTo(spec); err != nil {
		return device.Info{}, err
	}
	info, err := device.Inspect(storageOf(spec, runDir))
	if err == nil && spec.Format == "" && saved.Raw[state.Place(spec)] != info.ID {
		err = info.CheckRaw()
	}
	if err = cmp.Or(err, spec.CheckSectors(info.Size)); err != nil {
		return device.Info{}, pathError(err)
	}
	return info, nil
}

func storageOf(spec config.Volume, runDir string) device.Spec {
	return device.Spec{
		Path: spec.Path, Offset: spec.Offset, Size: spec.Size, ReadOnly: spec.ReadOnly, NoDiscard: bool(spec.NoDiscard),
		WaitForSpace: spec.OnError == config.Wait, Qcow2Socket: spec.Qcow2Socket(runDir), Shared: spec.ChangesHands(),
	}
}

func pathError(err error) error { return &config.KeyError{Key: "path", Err: err} }

func overlapError(info device.Info, other string) error {
	return fmt.Errorf("%s overlaps volume %s: give each volume its own bytes with offset and size, or make both read_only", info.Path, other)
}
