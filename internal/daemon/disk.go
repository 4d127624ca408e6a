package daemon

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"flubber/blk"
	"flubber/internal/daemon/config"
	"flubber/internal/daemon/control"
	"flubber/internal/daemon/logging"
	"flubber/internal/daemon/state"
	"flubber/internal/operator/suggest"
	"flubber/internal/sim/diskmodel"
	"flubber/internal/storage/device"
	"flubber/tapdisk"
)

// disk is one scheduler, its thread and its I/O. It lasts while it has volumes.
type disk struct {
	name       string
	found      bool   // no volume's disk key named it
	dev        uint64 // its device number, if it has one
	started    time.Time
	rotational bool
	modelKey   string          // under which its cost model is saved
	model      *diskmodel.Spec // nil for a real disk
	loop       *tapdisk.Loop
	device     *device.Disk
	background blk.VMID      // the VM that background.sock submits as
	surveying  chan struct{} // holds a token while the thread owes a survey

	// Guarded by Daemon.mu.
	settings tapdisk.Config
	holds    map[device.DiskID]int // its volumes on each physical disk
	pooling  *pooling              // nil without a shared_area

	// Owned by the thread.
	scheduler *tapdisk.Scheduler
	members   map[string]*guest
}

// guest is a VM on one disk.
type guest struct {
	id      blk.VMID
	name    string
	slo     blk.SLO
	volumes int
	history *suggest.History
}

// diskFor returns the disk that a volume belongs on, started if need be. d.mu is held.
func (d *Daemon) diskFor(spec config.Volume, physical device.DiskID) (*disk, error) {
	name := spec.Disk
	if name == "" {
		name = d.nameFor(physical)
	}
	k := d.disks[name]
	if k == nil {
		var err error
		if k, err = d.startDisk(name, physical); err != nil {
			return nil, err
		}
		k.found = spec.Disk == ""
		d.disks[name] = k
		d.poolThrough(k, d.config.Disk(name).Area)
		allowThreads(len(d.disks))
	}
	k.holds[physical]++
	return k, nil
}

// nameFor finds the scheduler of a physical disk: the one that was found for it
// before, or the only one that an operator has named on it. d.mu is held.
func (d *Daemon) nameFor(physical device.DiskID) string {
	var named []string
	for name, k := range d.disks {
		if k.holds[physical] > 0 && k.found {
			return name
		} else if k.holds[physical] > 0 && k.model == nil {
			named = append(named, name)
		}
	}
	if len(named) == 1 {
		return named[0]
	}
	name := physical.Name
	for n := 2; d.disks[name] != nil && d.disks[name].found; n++ {
		name = fmt.Sprintf("%s-%d", physical.Name, n)
	}
	return name
}

func (d *Daemon) startDisk(name string, physical device.DiskID) (*disk, error) {
	table := d.config.Disk(name)
	k := &disk{
		name: name, started: time.Now(), dev: physical.Dev, modelKey: physical.Key, model: table.Model, settings: table.Scheduler,
		surveying: make(chan struct{}, 1), holds: map[device.DiskID]int{}, members: map[string]*guest{},
	}
	if k.model != nil {
		k.modelKey, k.rotational = k.model.Key(), k.model.RPM > 0
	} else {
		k.rotational = physical.Rotational()
	}
	k.settings.Learned = d.models.Get()[k.modelKey].Model()
	var err error
	if k.loop, err = tapdisk.Start(k.settings); err != nil {
		return nil, err
	}
	// A thread that has no volume yet has nothing to hang on.
	_ = k.loop.Call(context.Background(), func(now blk.Time, s *tapdisk.Scheduler) {
		k.scheduler, k.background = s, s.AddVM(now, blk.SLO{Background: true})
	})
	log := logging.Limit(d.log.With().Str("disk", name).Logger())
	k.device = device.NewDisk(k.loop, device.Options{Log: log, Model: k.model})
	return k, nil
}

// leaveDisk undoes diskFor, and closes the disk after its last volume.
func (d *Daemon) leaveDisk(k *disk, physical device.DiskID) {
	d.mu.Lock()
	if k.holds[physical]--; k.holds[physical] == 0 {
		delete(k.holds, physical)
	}
	empty := len(k.holds) == 0
	if empty {
		delete(d.disks, k.name)
		d.poolThrough(k, "")
	}
	d.mu.Unlock()
	if empty {
		d.saveModel(k, k.survey(context.Background()))
		k.device.Close()
		k.loop.Close()
	}
}

func (d *Daemon) saveModel(k *disk, s survey) {
	learned := control.NewCostModel(s.Model)
	if !s.Measured || d.models.Get()[k.modelKey] == learned {
		return
	}
	err := d.models.Update(func(m state.Models) error {
		m[k.modelKey] = learned
		return nil
	})
	if err != nil {
		d.log.Warn().Err(err).Str("disk", k.name).Msg("the disk's cost model is not saved")
	}
}

// findDisk returns the disk of a name, or with no name the only one.
func (d *Daemon) findDisk(name string) (*disk, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	names := slices.Sorted(maps.Keys(d.disks))
	switch {
	case d.disks[name] != nil:
		return d.disks[name], nil
	case len(names) == 0:
		return nil, control.Errorf(http.StatusNotFound, "no volume is being served, so there is no disk")
	case name != "":
		return nil, unknown("disk", name, names)
	case len(names) > 1:
		return nil, control.Errorf(http.StatusBadRequest, "there are several disks: choose one of %s with --disk", strings.Join(names, ", "))
	}
	return d.disks[names[0]], nil
}

// join counts a volume of a VM on the disk, and sends the VM's ID once it has one.
func (k *disk) join(vm string, slo blk.SLO) <-chan blk.VMID {
	id := make(chan blk.VMID, 1)
	k.loop.Do(func() {
		if k.members[vm] == nil {
			k.members[vm] = &guest{id: k.scheduler.AddVM(k.loop.Now(), slo), name: vm, slo: slo, history: suggest.NewHistory(k.loop.Now())}
		}
		k.members[vm].volumes++
		id <- k.members[vm].id
	})
	return id
}

// part undoes join, for a volume that has no request pending.
func (k *disk) part(vm string) {
	k.loop.Do(func() {
		g := k.members[vm]
		if g.volumes--; g.volumes == 0 {
			k.scheduler.RemoveVM(k.loop.Now(), g.id)
			delete(k.members, vm)
		}
	})
}

// update gives the disk's VMs the SLOs that they have under a config and a state.
func (k *disk) update(c *config.Config, saved state.State) {
	k.loop.Do(func() {
		for _, g := range k.members {
			if slo, _ := saved.SLO(c, g.name); slo != g.slo {
				g.slo = slo
				k.scheduler.SetSLO(k.loop.Now(), g.id, slo)
			}
		}
	})
}

// configure changes the disk's policies. d.mu is held.
func (k *disk) configure(settings tapdisk.Config) {
	if settings.Learned = k.settings.Learned; settings != k.settings {
		k.settings = settings
		k.loop.Do(func() { k.scheduler.Configure(k.loop.Now(), settings) })
	}
}

// guests lists the disk's VMs in order of ID, the background socket among them.
// Call it on the disk's thread.
func (k *disk) guests() []guest {
	guests := []guest{{id: k.background, name: "(background)", slo: blk.SLO{Background: true}}}
	for _, g := range k.members {
		guests = append(guests, *g)
	}
	slices.SortFunc(guests, func(a, b guest) int { return cmp.Compare(a.id, b.id) })
	return guests
}

// survey is a disk's statistics, with the names of its VMs.
type survey struct {
	tapdisk.Stats
	names    map[blk.VMID]string
	demands  map[blk.VMID]control.Demand
	answered bool
}

// survey asks the thread, and leaves at most one question with a thread that is stuck.
func (k *disk) survey(ctx context.Context) survey {
	ctx, cancel := context.WithTimeout(ctx, diskTimeout)
	defer cancel()
	select {
	case k.surveying <- struct{}{}:
	case <-ctx.Done():
		return survey{}
	}
	s := survey{answered: true}
	if k.loop.Call(ctx, func(now blk.Time, scheduler *tapdisk.Scheduler) {
		s.Stats = scheduler.Stats(now)
		s.names, s.demands = make(map[blk.VMID]string, len(k.members)), make(map[blk.VMID]control.Demand, len(k.members))
		for name, g := range k.members {
			s.names[g.id] = name
			if i, found := slices.BinarySearchFunc(s.VMs, g.id, func(vm tapdisk.VMStats, id blk.VMID) int { return cmp.Compare(vm.ID, id) }); found {
				s.demands[g.id] = g.history.Observe(now, &s.VMs[i].Total)
			}
		}
		<-k.surveying
	}) != nil {
		return survey{}
	}
	return s
}
