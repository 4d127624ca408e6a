package diskmodel

import (
	"math"
	"time"

	"flubber/blk"
)

// writeBackAging is the part of Spec.Aging that a write-back gets while no flush waits.
const writeBackAging = 0.2

// part is what one member does of a transfer.
type part struct {
	extent
	of      *transfer
	writes  bool
	arrived blk.Time
}

// member is one spindle or flash die of a striped disk.
type member struct {
	spec       *Spec
	arm        arm
	programmed int // pages

	direct, writeBacks []part // each in order of arrival
	doing              part
	free               blk.Time // when that ends; Never while it is idle
}

func newMember(spec *Spec) member {
	m := member{spec: spec, free: blk.Never}
	if spec.RPM > 0 {
		m.arm = newArm(*spec)
	}
	return m
}

func (m *member) add(p part) {
	if p.of.command == nil {
		m.writeBacks = append(m.writeBacks, p)
	} else {
		m.direct = append(m.direct, p)
	}
}

// awaited reports whether a command waits for this member.
func (m *member) awaited() bool {
	return len(m.direct) > 0 || m.free != blk.Never && m.doing.of.command != nil
}

func (m *member) beginNext(now blk.Time, flushing bool) {
	switch {
	case len(m.direct)+len(m.writeBacks) == 0:
		m.free = blk.Never
	case m.spec.RPM > 0:
		m.seekNext(now, flushing)
	default:
		m.programNext(now)
	}
}

// seekNext begins the part that the head reaches soonest. A write-back yields
// to commands by one revolution, unless a flush waits for it.
func (m *member) seekNext(now blk.Time, flushing bool) {
	aging, penalty := m.spec.Aging, time.Duration(0)
	direct, least := m.nearest(now, m.direct, aging)
	if !flushing {
		aging, penalty = aging*writeBackAging, m.arm.revolution
	}
	if writeBack, cost := m.nearest(now, m.writeBacks, aging); cost < least-penalty {
		m.doing = take(&m.writeBacks, writeBack)
	} else {
		m.doing = take(&m.direct, direct)
	}
	m.free = m.arm.access(now, m.doing.extent).Add(m.spec.Overhead)
}

func (m *member) nearest(now blk.Time, queue []part, aging float64) (best int, least time.Duration) {
	least = math.MaxInt64
	for i, p := range queue[:min(len(queue), m.spec.Queue)] {
		if cost := m.arm.position(now, p.address) - time.Duration(aging*float64(now.Sub(p.arrived))); cost < least {
			best, least = i, cost
		}
	}
	return best, least
}

// programNext serves commands before write-backs, but interrupts no program or erase.
func (m *member) programNext(now blk.Time) {
	if len(m.direct) > 0 {
		m.doing = take(&m.direct, 0)
	} else {
		m.doing = take(&m.writeBacks, 0)
	}
	if !m.doing.writes {
		m.free = now.Add(m.spec.Overhead)
		return
	}
	m.free = now.Add(m.spec.Flash.Program)
	if m.programmed++; m.programmed%m.spec.Flash.EraseEvery == 0 {
		m.free = m.free.Add(m.spec.Flash.Erase)
	}
}

// take removes an element near the front of a long queue.
func take(queue *[]part, i int) part {
	p := (*queue)[i]
	copy((*queue)[1:], (*queue)[:i])
	*queue = (*queue)[1:]
	return p
}
