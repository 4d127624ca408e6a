package vbc

import (
	"time"

	"flubber/blk"
)

const (
	// allocateEvery is the paper's unit of time.
	allocateEvery = time.Second
	// seeksPerBatch is how long a run of nearby requests may last, in seeks.
	seeksPerBatch = 3
)

// maxmin shares bytes a second by weighted max-min. A monitor watches each VM,
// and from that the allocator revises its allocation once a second. The
// controller is twoPhase: a VM's share tag counts the seconds of its allocation
// that it has spent, so one that has run over waits for all that have not.
type maxmin struct {
	twoPhase
	monitors perVM[monitor]
	began    blk.Time // the present second
	ticks    int      // in it
	// perWeight is what a weight of 1 is entitled to.
	perWeight blk.Bandwidth
	bids      []bid // reused by each allocation
}

// status is what a monitor makes of a VM's last second.
type status uint8

const (
	statusIdle  status = iota // it sent nothing
	statusUnder               // it asked for less than its allocation
	statusOver                // it asked for more
)

type monitor struct {
	allocation blk.Bandwidth // zero while the VM is idle
	sent       blk.Bytes     // in the present second
	backlogged int           // the ticks that found a request waiting
}

func (m *monitor) status(used blk.Bandwidth, ticks int) status {
	switch {
	case m.sent == 0 && m.backlogged == 0:
		return statusIdle
	case used < m.allocation && m.backlogged < ticks*9/10:
		return statusUnder
	default:
		return statusOver
	}
}

func (p *maxmin) changed(now blk.Time, v *vm) {
	p.enroll(now, v, v.slo.Bandwidth > 0)
	*p.monitors.at(v.id) = monitor{}
}

func (p *maxmin) queued(now blk.Time, v *vm) { p.wake(now, v, 0) }

// release is the controller's count. What carries no data is charged the bytes
// that the disk could have moved meanwhile.
func (p *maxmin) release(now blk.Time, v *vm, r *blk.Request) {
	model, m := &p.level.disk.Model, &p.monitors[v.id]
	size := r.Length
	if !r.Op.Transfers() {
		size = max(blk.Sector, blk.Bytes(r.Estimate.Seconds()*float64(model.Read.Rate)))
	}
	m.sent += size
	// What an allocation has beyond the VM's weighted share is its floor's to serve.
	rate := p.weighted(v)
	if m.allocation == 0 || v.slo.Background {
		m.allocation = rate
	}
	rate = min(rate, m.allocation)

	cost := price{share: float64(size) * float64(time.Second) / float64(rate), batch: 1}
	if v.slo.Bandwidth > 0 {
		cost.floor = v.slo.Bandwidth.Time(size)
	}
	if seek := model.Position(); seek > 0 {
		cost.batch = float64(r.Estimate) / float64(seeksPerBatch*seek)
	}
	p.charge(now, v, r, cost, 0)
}

// weighted returns what a VM's weight entitles it to, and so what it wakes with.
func (p *maxmin) weighted(v *vm) blk.Bandwidth {
	if p.perWeight == 0 {
		p.perWeight = p.level.disk.Model.Read.Rate / blk.Bandwidth(v.weight())
	}
	return p.perWeight * blk.Bandwidth(v.weight())
}

// elsewhere makes the floor one for all of a VM's disks together.
func (p *maxmin) elsewhere(now blk.Time, v *vm, work blk.Service) {
	if v.slo.Bandwidth > 0 && work.Requests > 0 {
		reserved := float64(work.Bytes) * float64(work.Reserved) / float64(work.Requests)
		p.postpone(now, v, reserved/float64(v.slo.Bandwidth))
	}
}

func (p *maxmin) tick(now blk.Time, elapsed time.Duration, pace *Pace) {
	p.twoPhase.tick(now, elapsed, pace)
	p.ticks++
	for _, v := range p.level.active {
		if v.queue.First() != nil {
			p.monitors[v.id].backlogged++
		}
	}
	if length := now.Sub(p.began); length >= allocateEvery {
		p.reallocate(length)
		p.began, p.ticks = now, 0
	}
}

// reallocate ends a second. Background VMs take no part.
func (p *maxmin) reallocate(length time.Duration) {
	p.bids = p.bids[:0]
	for _, v := range p.level.vms {
		if v == nil || v.slo.Background {
			continue
		}
		m := &p.monitors[v.id]
		used := blk.Bandwidth(float64(m.sent) / length.Seconds())
		if status := m.status(used, p.ticks); status == statusIdle {
			m.allocation = 0
		} else {
			p.bids = append(p.bids, bid{vm: v, status: status, used: used, allocation: m.allocation})
		}
		m.sent, m.backlogged = 0, 0
	}
	p.perWeight = allocate(p.bids)
	for _, b := range p.bids {
		p.monitors[b.vm.id].allocation = b.allocation
	}
}
