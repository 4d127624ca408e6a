package sim

import (
	"flubber/blk"
	"flubber/internal/sim/diskmodel"
	"flubber/tapdisk"
)

// Disk is a modelled disk, which several hosts may share.
type Disk struct {
	world  *World
	model  diskmodel.Disk
	alarm  *alarm
	owners map[*blk.Command]*Host
}

// AddDisk adds an idle disk. Make its model with diskmodel.New.
func (w *World) AddDisk(model diskmodel.Disk) *Disk {
	d := &Disk{world: w, model: model, owners: map[*blk.Command]*Host{}}
	d.alarm = w.newAlarm(d.complete)
	return d
}

func (d *Disk) start(h *Host, c *blk.Command) {
	d.owners[c] = h
	d.model.Start(d.world.now, c)
	d.alarm.set(d.world.now)
}

func (d *Disk) complete() {
	for {
		c, again := d.model.Next(d.world.now)
		if c == nil {
			d.alarm.set(again)
			return
		}
		h := d.owners[c]
		delete(d.owners, c)
		h.Scheduler.Finish(d.world.now, c, nil)
		h.Wake()
	}
}

// device is what a Host sends its commands to.
type device interface {
	start(h *Host, c *blk.Command)
}

// Host is one scheduler in front of a disk. It stands in for tapdisk.Loop.
type Host struct {
	Scheduler *tapdisk.Scheduler
	world     *World
	disk      device
	alarm     *alarm
}

// AddHost adds a scheduler that knows nothing of the disk but what config says.
func (d *Disk) AddHost(config tapdisk.Config) *Host { return d.world.newHost(d, config) }

func (w *World) newHost(disk device, config tapdisk.Config) *Host {
	h := &Host{Scheduler: tapdisk.NewScheduler(config), world: w, disk: disk}
	h.alarm = w.newAlarm(h.dispatch)
	return h
}

// Wake has the scheduler asked for commands. Call it after changing the scheduler directly.
func (h *Host) Wake() { h.alarm.set(h.world.now) }

func (h *Host) dispatch() {
	for {
		c, again := h.Scheduler.Next(h.world.now)
		if c == nil {
			h.alarm.set(again)
			return
		}
		h.disk.start(h, c)
	}
}
