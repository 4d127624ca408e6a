// Package sim runs the daemon's own scheduler in virtual time, on modelled disks
// and with modelled guests. The same seed gives the same run.
package sim

import (
	"container/heap"
	"math/rand/v2"
	"time"

	"flubber/blk"
)

// World is a clock and all that runs by it.
type World struct {
	now    blk.Time
	events events
	alarms []*alarm // kept apart from events, since they are moved far more often than they ring
	serial int64
	seeds  *rand.Rand
}

// New returns an empty world at time zero.
func New(seed uint64) *World { return &World{seeds: rand.New(rand.NewPCG(seed, 0))} }

// Now returns the virtual time.
func (w *World) Now() blk.Time { return w.now }

// Run lets d pass.
func (w *World) Run(d time.Duration) {
	end := w.now.Add(d)
	for {
		next, ringing := event{at: blk.Never}, (*alarm)(nil)
		if len(w.events) > 0 {
			next = w.events[0]
		}
		for _, a := range w.alarms {
			if a.before(&next) {
				next, ringing = a.event, a
			}
		}
		if next.at > end {
			break
		}
		if ringing != nil {
			ringing.at = blk.Never
		} else {
			heap.Pop(&w.events)
		}
		w.now = next.at
		next.do()
	}
	w.now = end
}

// After has do called when d has passed.
func (w *World) After(d time.Duration, do func()) { w.at(w.now.Add(d), do) }

func (w *World) at(t blk.Time, do func()) {
	w.serial++
	w.events = append(w.events, event{max(t, w.now), w.serial, do})
	heap.Fix(&w.events, len(w.events)-1)
}

// random returns a source of its own, so that one guest's draws do not move another's.
func (w *World) random() *rand.Rand { return rand.New(rand.NewPCG(w.seeds.Uint64(), 0)) }

type event struct {
	at     blk.Time
	serial int64
	do     func()
}

func (e *event) before(other *event) bool {
	return e.at < other.at || e.at == other.at && e.serial < other.serial
}

// events is a heap.Interface that is read and appended to directly, which
// spares each event an allocation.
type events []event

func (e events) Len() int           { return len(e) }
func (e events) Swap(i, j int)      { e[i], e[j] = e[j], e[i] }
func (e events) Less(i, j int) bool { return e[i].before(&e[j]) }
func (e *events) Push(any)          { panic("events are appended") }
func (e *events) Pop() any {
	*e = (*e)[:len(*e)-1]
	return nil
}

// alarm calls do at the earliest time that it has been set to.
type alarm struct {
	event
	world *World
}

func (w *World) newAlarm(do func()) *alarm {
	a := &alarm{event{at: blk.Never, do: do}, w}
	w.alarms = append(w.alarms, a)
	return a
}

func (a *alarm) set(at blk.Time) {
	if at < a.at {
		a.world.serial++
		a.at, a.serial = max(at, a.world.now), a.world.serial
	}
}
