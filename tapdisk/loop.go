package tapdisk

import (
	"context"
	"fmt"
	"runtime"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"

	"flubber/blk"
)

// Loop is the thread that owns a disk: it polls the sources, schedules, and
// hands commands to the devices. It is a blk.Thread and a blk.Parker.
type Loop struct {
	// Owned by the thread.
	scheduler *Scheduler
	parking   *parking // the way to the scheduler, for requests and commands
	events    *events
	now       blk.Time
	awake     []*watch
	spin      spinner
	yield     yielder
	stopping  bool

	hasMail atomic.Bool
	stopped chan struct{}

	mu     sync.Mutex
	mail   []func()
	closed bool
}

var epoch = time.Now()

func clock() blk.Time { return blk.Time(time.Since(epoch)) }

// Start runs a new scheduler on a thread of its own, until Close.
func Start(config Config) (*Loop, error) {
	events, err := newEvents()
	if err != nil {
		return nil, fmt.Errorf("start a disk's thread: %w", err)
	}
	l := &Loop{scheduler: NewScheduler(config), events: events, stopped: make(chan struct{})}
	l.parking = newParking(l.scheduler)
	go l.run()
	return l, nil
}

// Close runs what Do was given and ends the thread. Close the sources and
// devices first: later calls of Do are dropped.
func (l *Loop) Close() {
	l.Do(func() { l.stopping = true })
	<-l.stopped
}

// Do runs f on the thread soon, in order with earlier calls, and does not wait.
func (l *Loop) Do(f func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed {
		return
	}
	l.mail = append(l.mail, f)
	if !l.hasMail.Swap(true) {
		l.events.interrupt()
	}
}

// Call runs f with the scheduler on the thread and waits for it. If ctx ends
// first, f may still run later.
func (l *Loop) Call(ctx context.Context, f func(now blk.Time, s *Scheduler)) error {
	done := make(chan struct{})
	l.Do(func() {
		f(l.now, l.scheduler)
		close(done)
	})
	select {
	case <-done:
		return nil
	case <-l.stopped:
		return context.Canceled
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Now is the time of the present step.
func (l *Loop) Now() blk.Time { return l.now }

// Finish ends a command that a device was given.
func (l *Loop) Finish(c *blk.Command, err error) {
	l.now = clock()
	l.parking.Finish(l.now, c, err)
}

func (l *Loop) run() {
	runtime.LockOSThread()
	debug.SetPanicOnFault(true)
	defer close(l.stopped)

	for !l.stopping {
		l.now = clock()
		worked := l.readMail()
		worked = l.poll() || worked
		dispatched, again := l.dispatch()
		if worked || dispatched {
			l.spin.worked(l.now)
			l.events.glance(l.now)
		} else {
			l.idle(again)
		}
	}

	l.mu.Lock()
	defer l.mu.Unlock()
	l.closed = true
	l.events.close()
}

// idle polls once or sleeps, but not past until. It polls only for a guest's next
// request: polling for the device takes a core, and can delay the device's interrupt.
func (l *Loop) idle(until blk.Time) {
	awaitsGuest := l.scheduler.vlc.InFlight() == 0
	if awaitsGuest && l.spin.worthwhile(l.now) || l.yield.beforeSleep(l.now) || !l.rest() {
		l.events.check(l.now)
		return
	}
	l.events.sleep(l.now, until)
	if awaitsGuest {
		l.spin.woke(clock())
	} else {
		l.spin.awaitedDisk = true
	}
}

func (l *Loop) readMail() bool {
	if !l.hasMail.Load() {
		return false
	}
	l.mu.Lock()
	mail := l.mail
	l.mail = nil
	l.hasMail.Store(false)
	l.mu.Unlock()
	for _, f := range mail {
		f()
	}
	return true
}

func (l *Loop) dispatch() (dispatched bool, again blk.Time) {
	for {
		c, again := l.parking.Next(l.now)
		if c == nil {
			return dispatched, again
		}
		c.Volume.Device.Start(c)
		dispatched = true
	}
}
