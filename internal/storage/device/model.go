package device

import (
	"fmt"

	"golang.org/x/sys/unix"

	"flubber/blk"
	"flubber/internal/sim/diskmodel"
)

// model holds each op back until a modelled disk would have done it. Its timer
// is a timerfd because Go's own are a millisecond late when idle.
type model struct {
	thread blk.Thread
	disk   diskmodel.Disk
	ops    map[*blk.Command]waiter
	timer  int
	watch  blk.Watch
	due    blk.Time // when to ask the disk again
	alarm  blk.Time // what the timer was last set to
}

func newModel(t blk.Thread, spec diskmodel.Spec) (*model, error) {
	timer, err := unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_CLOEXEC|unix.TFD_NONBLOCK)
	if err != nil {
		return nil, fmt.Errorf("make the modelled disk's timer: %w", err)
	}
	m := &model{thread: t, disk: diskmodel.New(spec), ops: map[*blk.Command]waiter{}, timer: timer, due: blk.Never, alarm: blk.Never}
	if m.watch, err = t.Watch(timer, m); err != nil {
		_ = unix.Close(timer)
		return nil, err
	}
	return m, nil
}

// waiter is told when the modelled disk has done its command.
type waiter interface{ partEnded() }

func (m *model) start(c *blk.Command, w waiter) {
	m.ops[c] = w
	m.due = m.thread.Now()
	m.disk.Start(m.due, c)
	m.watch.Wake()
}

func (m *model) Poll(signalled bool) (worked bool) {
	if signalled {
		m.alarm = blk.Never
	}
	for m.due <= m.thread.Now() {
		var c *blk.Command
		if c, m.due = m.disk.Next(m.thread.Now()); c == nil {
			break
		}
		o := m.ops[c]
		delete(m.ops, c)
		o.partEnded()
		worked = true
	}
	return worked
}

func (m *model) Rest() bool {
	if m.due == blk.Never || m.due == m.alarm {
		return true
	}
	wait := m.due.Sub(m.thread.Now())
	if wait <= 0 || unix.TimerfdSettime(m.timer, 0, &unix.ItimerSpec{Value: unix.NsecToTimespec(int64(wait))}, nil) != nil {
		return false
	}
	m.alarm = m.due
	return true
}

func (m *model) close() {
	m.watch.Close()
	_ = unix.Close(m.timer)
}
