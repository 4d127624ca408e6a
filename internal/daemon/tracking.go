package daemon

import (
	"cmp"
	"context"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"flubber/blk"
	"flubber/internal/daemon/config"
	"flubber/internal/daemon/logging"
	"flubber/internal/serve/nbdserver"
	"flubber/internal/storage/checkpoint"
	"flubber/internal/storage/device"
)

// abandonedAfter is how long a temporary checkpoint is kept with no reader.
const abandonedAfter = 2 * time.Minute

// checkpoints are one volume's checkpoints and their exports.
type checkpoints struct {
	*checkpoint.Tracker
	writes   *device.WriteWatcher
	volume   string
	log      zerolog.Logger
	server   *nbdserver.Server
	checking atomic.Bool

	updating sync.Mutex // held while exports are added and closed
	closed   bool
	exports  atomic.Pointer[map[string]*checkpointExport] // by ID; replaced and never changed
}

type checkpointExport struct {
	*nbdserver.Export
	used time.Time // when it last had a client; only for check
}

func exportName(volume, checkpoint string) string { return volume + "@" + checkpoint }

func checkpointDir(under, volume string) string { return filepath.Join(under, "checkpoints", volume) }

// track puts a volume's checkpoints before its ports, and returns the ports that
// every way in must use. portsTo gives the VM's ports to a volume of the disk.
func (d *Daemon) track(v *volume, spec config.Volume, k *disk, portsTo func(*blk.Volume) ports) ports {
	p, info := portsTo(v.store.Blk()), v.store.Info()
	group := d.groupOf(spec, info)
	writes := v.store.WatchWrites(group != nil)
	tracker, err := checkpoint.Open(checkpoint.Config{
		Volume: v.name, ID: info.ID, Boot: device.BootID(), Health: v.health, Group: group,
		StateDir: checkpointDir(d.stateDir, v.name), RunDir: checkpointDir(d.runDir, v.name),
		Ports: checkpoint.Ports{Guest: p.guest, Background: p.background}, Cached: info.Qcow2Socket != "",
		Size: func() blk.Bytes { return v.store.Info().Size }, Zeroes: v.store.Zeroes, IsHole: v.store.IsHole, Counters: writes.Counters,
		ScratchSize: func() blk.Bytes { return d.scratch.Load().Size },
		Schedule: func(path string, do func(*blk.IO) error) (checkpoint.Ports, bool) {
			if !info.SharesDiskWith(path) {
				return checkpoint.Ports{}, false
			}
			side := portsTo(k.device.SideFile("scratch of "+v.name, min(info.Size, d.scratch.Load().Size), do))
			return checkpoint.Ports{Guest: side.guest, Background: side.background}, true
		},
	})
	if err != nil {
		v.log.Error().Err(err).Msg("cannot use the saved checkpoints")
	}
	writes.Vouch()
	c := &checkpoints{Tracker: tracker, writes: writes, volume: v.name, log: logging.Limit(v.log), server: d.nbd}
	c.exports.Store(&map[string]*checkpointExport{})
	c.updateExports()
	v.checkpoints.Store(c)
	v.undo.add(c.close)
	tracked := tracker.Ports()
	return ports{tracked.Guest, tracked.Background}
}

// groupOf returns the group of a volume that is a part of its file, and else nil.
func (d *Daemon) groupOf(spec config.Volume, info device.Info) *checkpoint.Group {
	if spec.Offset == 0 && spec.Size == 0 || config.IsURI(spec.Path) {
		return nil
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	group := cmp.Or(d.groups[info.Object()], &checkpoint.Group{})
	d.groups[info.Object()] = group
	return group
}

// closeStorage also saves the volume's checkpoints, which can only come after that.
func (d *Daemon) closeStorage(v *volume) {
	c, closeIt := v.checkpoints.Load(), func() { v.closeErr = v.store.Close() }
	if c == nil {
		closeIt()
		return
	}
	c.Finish(closeIt, d.ctx.Err() != nil, func(err error) {
		if c.writes.Close(); err != nil {
			v.log.Error().Err(err).Msg("cannot save the checkpoints")
		}
	})
}

// loseCheckpoints says that the volume may have been written, or may be soon,
// other than through its ports. It may block.
func (v *volume) loseCheckpoints(reason string) {
	if c := v.checkpoints.Load(); c != nil {
		c.Lose(reason)
	}
}

// updateExports serves the checkpoints that are kept, and cuts off the readers of the rest.
func (c *checkpoints) updateExports() {
	c.updating.Lock()
	defer c.updating.Unlock()
	stale, exports := maps.Clone(*c.exports.Load()), map[string]*checkpointExport{}
	for _, info := range c.List() {
		switch view := c.View(info.ID); {
		case view == nil || c.closed:
		case stale[info.ID] != nil:
			exports[info.ID] = stale[info.ID]
			delete(stale, info.ID)
		default:
			exports[info.ID] = &checkpointExport{used: time.Now(), Export: c.server.Add(nbdserver.Volume{
				Name: exportName(c.volume, info.Name), Size: info.Size, ReadOnly: true,
				Port: view, Deferred: view, Zeroes: view.Zeroes, Changes: view.Changes, Log: c.log,
			})}
		}
	}
	c.exports.Store(&exports)
	atOnce, cancel := context.WithCancel(context.Background())
	cancel()
	for _, e := range stale {
		_ = e.Close(atOnce)               // drops the reads that have not started
		_ = e.Close(context.Background()) // waits for the rest
	}
}

func (c *checkpoints) close() {
	c.updating.Lock()
	c.closed = true
	c.updating.Unlock()
	c.updateExports()
	c.Close()
}

// readers counts the connections to the checkpoints. c may be nil.
func (c *checkpoints) readers() (n int) {
	if c == nil {
		return 0
	}
	for _, e := range *c.exports.Load() {
		guests, background := e.Clients()
		n += guests + background
	}
	return n
}

// checkCheckpoints starts the periodic work on each volume that has checkpoints.
func (d *Daemon) checkCheckpoints() {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, v := range d.volumes {
		if c := v.checkpoints.Load(); c != nil && len(c.List()) > 0 && c.checking.CompareAndSwap(false, true) {
			go func() {
				defer c.checking.Store(false)
				c.check(time.Now())
			}()
		}
	}
}

// check looks for outside writes, and removes what a backup that was killed has left.
func (c *checkpoints) check(now time.Time) {
	c.Verify()
	exports := *c.exports.Load()
	for _, info := range c.List() {
		e := exports[info.ID]
		if e == nil || !info.Temporary || info.State != checkpoint.Kept {
			continue
		}
		if _, readers := e.Clients(); readers > 0 {
			e.used = now
		} else if now.Sub(e.used) > abandonedAfter && c.Remove(info.ID) == nil {
			c.log.Warn().Str("checkpoint", info.Name).Msg("removed a temporary checkpoint that nobody reads")
		}
	}
	c.updateExports()
}

// discardCheckpoints deletes those of a volume that is closed, if it is no longer one to serve.
func (d *Daemon) discardCheckpoints(volume string) {
	d.mu.Lock()
	_, wanted := d.state.Get().Volumes(d.config)[volume]
	d.mu.Unlock()
	if wanted {
		return
	}
	if err := checkpoint.Discard(checkpointDir(d.stateDir, volume), checkpointDir(d.runDir, volume)); err != nil {
		d.log.Warn().Err(err).Str("volume", volume).Msg("cannot delete the checkpoints of a volume that is gone")
	}
}

// discardOrphanedCheckpoints is for the volumes that left the config while no daemon ran.
func (d *Daemon) discardOrphanedCheckpoints() {
	entries, _ := os.ReadDir(checkpointDir(d.stateDir, "")) // there may be none
	for _, entry := range slices.DeleteFunc(entries, func(e os.DirEntry) bool { return !e.IsDir() }) {
		d.mu.Lock()
		open := d.volumes[entry.Name()] != nil
		d.mu.Unlock()
		if !open {
			d.discardCheckpoints(entry.Name())
		}
	}
}
