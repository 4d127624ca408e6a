package slowfile

import (
	"fmt"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"flubber/blk"
	"flubber/internal/sim/diskmodel"
)

// pacer makes callers wait as long as a modelled disk would. Its timer is a
// timerfd because Go's own are a millisecond late when idle. A nil pacer takes no time.
type pacer struct {
	epoch time.Time
	timer *os.File
	fd    int

	mu      sync.Mutex
	disk    diskmodel.Disk // nil once closed
	waiting map[*blk.Command]chan struct{}
}

func newPacer(spec diskmodel.Spec) (*pacer, error) {
	fd, err := unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_CLOEXEC|unix.TFD_NONBLOCK)
	if err != nil {
		return nil, fmt.Errorf("make a timer: %w", err)
	}
	p := &pacer{
		epoch: time.Now(), timer: os.NewFile(uintptr(fd), "timer"), fd: fd,
		disk: diskmodel.New(spec), waiting: map[*blk.Command]chan struct{}{},
	}
	go p.run()
	return p, nil
}

func (p *pacer) now() blk.Time { return blk.Time(time.Since(p.epoch)) }

func (p *pacer) wait(io blk.IO) {
	if p == nil {
		return
	}
	c, done := &blk.Command{IO: io, Address: blk.Address(io.Offset)}, make(chan struct{})
	p.mu.Lock()
	if p.disk == nil {
		p.mu.Unlock()
		return
	}
	p.waiting[c] = done
	p.disk.Start(p.now(), c)
	p.release()
	p.mu.Unlock()
	<-done
}

func (p *pacer) run() {
	var expirations [8]byte
	for {
		if _, err := p.timer.Read(expirations[:]); err != nil {
			return
		}
		p.mu.Lock()
		p.release()
		p.mu.Unlock()
	}
}

// release wakes the callers whose time has come, and sets the timer for the next.
func (p *pacer) release() {
	for p.disk != nil {
		c, again := p.disk.Next(p.now())
		if c == nil {
			if again != blk.Never {
				// A zero would disarm the timer.
				_ = unix.TimerfdSettime(p.fd, 0, &unix.ItimerSpec{Value: unix.NsecToTimespec(max(1, int64(again-p.now())))}, nil)
			}
			return
		}
		close(p.waiting[c])
		delete(p.waiting, c)
	}
}

func (p *pacer) close() {
	if p == nil {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, done := range p.waiting {
		close(done)
	}
	p.disk, p.waiting = nil, nil
	_ = p.timer.Close()
}
