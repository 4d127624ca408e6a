// Package daemon wires flubberd together: the config and the saved state on one
// side; disks, volumes and their sockets on the other.
//
// Any disk may hang. So whatever touches a volume's storage runs in a goroutine
// of that volume, with no lock held, and others wait for it only so long.
package daemon

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"flubber/internal/daemon/config"
	"flubber/internal/daemon/logging"
	"flubber/internal/daemon/state"
	"flubber/internal/serve/blkif"
	"flubber/internal/serve/nbddev"
	"flubber/internal/serve/nbdserver"
	"flubber/internal/storage/checkpoint"
	"flubber/internal/storage/topology"
	"flubber/tapdisk"
)

const (
	// diskTimeout is how long the daemon waits for a disk before it goes on without it.
	diskTimeout = 750 * time.Millisecond
	// restartWait is how long a restart puts off being ready for a volume that is slow to open.
	restartWait = 3 * time.Second
	// commandTimeout is how long a command that needs a disk waits for it.
	commandTimeout = 10 * time.Second
	// drainTimeout is how long Close waits for requests and flushes.
	drainTimeout = 30 * time.Second
)

// Daemon is a running flubberd.
type Daemon struct {
	log        zerolog.Logger
	runDir     string
	stateDir   string
	state      *state.File[state.State]
	models     *state.File[state.Models]
	nbd        *nbdserver.Server
	nbdDevices *nbddev.Reconnector
	xen        *blkif.Backend

	ctx        context.Context // ends when the daemon begins to close
	cancel     context.CancelFunc
	monitoring sync.WaitGroup
	entrance   cleanups // the ways in, which close before the volumes
	locks      cleanups

	runLock, stateLock *dirLock
	endpoints          endpoints
	chores             [3]sync.Mutex // held while one of keepUp's runs

	network   network
	reloading sync.Mutex                     // a signal and a command may both ask for a reload
	scratch   atomic.Pointer[config.Scratch] // of config, for writes that must not wait for mu

	mu          sync.Mutex // never held while waiting for a disk or its thread
	config      *config.Config
	reloadError error
	wanted      wantedVolumes
	volumes     map[string]*volume
	disks       map[string]*disk
	accounts    map[string]*account // by VM
	groups      map[topology.Object]*checkpoint.Group
}

// account is shared by all of a VM's volumes.
type account struct {
	tapdisk.Account
	volumes int
}

// Start serves a config, and returns once its sockets listen.
//
// The first time, a volume that cannot be served is a mistake in the config and
// Start fails. Later there may be guests waiting for the other volumes, so such
// a volume is reported and tried again.
func Start(ctx context.Context, c *config.Config, log zerolog.Logger) (*Daemon, error) {
	d := &Daemon{
		log: log, runDir: c.RunDir, stateDir: c.StateDir, config: c, nbd: nbdserver.NewServer(logging.Limit(log)),
		volumes: map[string]*volume{}, disks: map[string]*disk{}, accounts: map[string]*account{},
		groups: map[topology.Object]*checkpoint.Group{},
	}
	d.scratch.Store(&c.Scratch)
	d.endpoints.byPath, d.nbd.Prepare = map[string]*endpoint{}, d.prepareExport
	d.ctx, d.cancel = context.WithCancel(context.WithoutCancel(ctx))
	if err := d.start(ctx, c); err != nil {
		return nil, errors.Join(err, d.Close())
	}
	d.monitoring.Go(d.monitor)
	return d, nil
}

func (d *Daemon) start(ctx context.Context, c *config.Config) (err error) {
	if err := d.occupy(ctx, c); err != nil {
		return err
	}
	if d.state, err = state.Open(c.StateDir); err != nil {
		return err
	}
	if d.models, err = state.OpenModels(c.StateDir); err != nil {
		d.log.Warn().Err(err).Msg("cannot use the saved cost models")
	}
	d.logWarnings(c)
	if err := raiseFileLimit(); err != nil {
		d.log.Warn().Err(err).Msg("cannot raise the limit on open files")
	}
	d.nbdDevices = nbddev.NewReconnector(nbdDir(c.RunDir), logging.Limit(d.log))
	d.entrance.add(d.nbdDevices.Close)
	if err := d.startXen(); err != nil {
		return err
	}

	if d.servedBefore(c) {
		d.startAgain(ctx, c)
	} else if err := d.startAfresh(ctx, c); err != nil {
		return err
	}
	d.prune(c)
	if err := d.serveBackground(); err != nil {
		return err
	}
	return d.serveAPI()
}

func (d *Daemon) startAgain(ctx context.Context, c *config.Config) {
	d.converge(ctx, restartWait)
	if err := d.listenOnNetwork(c); err != nil {
		d.log.Error().Err(err).Msg("cannot listen on the network; trying again at the next reload")
	}
}

func (d *Daemon) startAfresh(ctx context.Context, c *config.Config) error {
	d.converge(ctx, commandTimeout)
	err := errors.Join(d.failures(c), d.listenOnNetwork(c))
	if err == nil {
		return nil
	}
	// The good volumes do not count as served, or the next start would pass over the same mistake.
	return errors.Join(err, d.state.Update(func(s state.State) error {
		for _, spec := range s.Volumes(c) {
			delete(s.Raw, state.Place(spec))
		}
		return nil
	}))
}

func (d *Daemon) logWarnings(c *config.Config) {
	for _, warning := range c.Warnings {
		d.log.Warn().Msg(warning)
	}
}

// servedBefore reports whether any of the volumes has been served on an earlier run.
func (d *Daemon) servedBefore(c *config.Config) bool {
	saved := d.state.Get()
	for _, spec := range saved.Volumes(c) {
		if saved.Raw[state.Place(spec)] != "" {
			return true
		}
	}
	return false
}

func (d *Daemon) failures(c *config.Config) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	var failures []error
	for _, name := range slices.Sorted(maps.Keys(d.volumes)) {
		if err := d.volumes[name].err; err != nil {
			failures = append(failures, c.Locate(err, "volume", name))
		}
	}
	return errors.Join(failures...)
}

func (d *Daemon) serveBackground() error {
	listener, err := d.endpoints.listen(config.BackgroundSocket(d.runDir), ownerOnly, nil)
	if err != nil {
		return err
	}
	go d.nbd.ServeBackground(listener)
	d.entrance.add(listener.stop)
	return nil
}

// Close completes the requests that have been taken, flushes the volumes and
// saves what was learned. It gives up on a disk that does not answer.
func (d *Daemon) Close() error {
	d.cancel()
	d.entrance.run()
	d.closeNetwork()

	d.mu.Lock()
	volumes := slices.SortedFunc(maps.Values(d.volumes), byName)
	for _, v := range volumes {
		d.retire(v)
	}
	d.mu.Unlock()

	ctx, cancel := context.WithTimeout(context.Background(), drainTimeout)
	defer cancel()
	began := time.Now()
	var failures []error
	briefly, cancelBriefly := context.WithTimeout(ctx, restartWait)
	defer cancelBriefly()
	for _, v := range volumes {
		if !await(briefly, v.settled) {
			continue // it hangs in opening, so it has no guest's data to lose
		}
		if err := v.awaitClosed(ctx, began); err != nil {
			failures = append(failures, fmt.Errorf("volume %s: %w", v.name, err))
		}
	}
	await(ctx, spawn(d.monitoring.Wait))
	d.locks.run()
	return errors.Join(failures...)
}
