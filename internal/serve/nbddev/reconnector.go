package nbddev

import (
	"context"
	"fmt"
	"path/filepath"
	"sync"
	"time"

	"github.com/rs/zerolog"
)

const (
	retryInterval = time.Second
	// grace is for a daemon that is still opening its volumes.
	grace = 3 * time.Second
)

// attempt is the work of giving one device a connection.
type attempt struct {
	began  time.Time
	lost   bool   // the device was seen to be cut off, and is not merely being checked
	logged string // the last failure
}

// Reconnector gives a daemon's devices a new connection whenever they need one.
type Reconnector struct {
	dir     string
	log     zerolog.Logger
	stop    context.CancelFunc
	running sync.WaitGroup
	refresh chan struct{}
	dead    chan index

	// Only run touches these.
	events   *events
	pending  map[index]*attempt
	unmarked bool // the process is no I/O flusher, and the log has yet to say so
}

// NewReconnector looks after the devices whose sockets are in dir, until Close. It is idle
// on a host that does not use the NBD driver. Call it before any storage is opened.
func NewReconnector(dir string, log zerolog.Logger) *Reconnector {
	ctx, stop := context.WithCancel(context.Background())
	r := &Reconnector{
		dir: dir, log: log, stop: stop,
		refresh: make(chan struct{}, 1), dead: make(chan index), pending: map[index]*attempt{},
	}
	r.unmarked = !mayUseDriver() || becomeFlusher() != nil
	var err error
	if r.events, err = listen(); err != nil {
		if driverLoaded() {
			log.Warn().Err(err).Msg("netlink is not available, so Xen guests' disks will not be reconnected")
		}
		return r
	}
	r.Refresh()
	r.running.Go(func() { r.relay(ctx) })
	r.running.Go(func() { r.run(ctx) })
	return r
}

// Refresh has every device checked soon, for a volume that came back or grew.
func (r *Reconnector) Refresh() {
	select {
	case r.refresh <- struct{}{}:
	default:
	}
}

// Close leaves the devices as they are, for the next daemon.
func (r *Reconnector) Close() {
	r.stop()
	if r.events != nil {
		_ = r.events.conn.Close() // only read from, and closed to wake relay
	}
	r.running.Wait()
}

func (r *Reconnector) relay(ctx context.Context) {
	for {
		dead, unsure, err := r.events.next()
		if err != nil {
			if ctx.Err() == nil {
				r.log.Error().Err(err).Msg("lost the kernel's news of NBD devices; restart flubberd if a Xen guest's disk hangs")
			}
			return
		}
		if unsure {
			r.Refresh()
		}
		for _, i := range dead {
			select {
			case r.dead <- i:
			case <-ctx.Done():
			}
		}
	}
}

func (r *Reconnector) run(ctx context.Context) {
	var retry <-chan time.Time
	for all := false; ; {
		select {
		case <-ctx.Done():
			return
		case <-r.refresh:
			all = true
		case i := <-r.dead:
			r.schedule(i).lost = true
		case <-retry:
		}
		if err := r.round(ctx, all); err == nil {
			all = false
		} else if ctx.Err() == nil {
			r.log.Warn().Err(err).Msg("cannot look after NBD devices")
		}
		retry = nil
		if all || len(r.pending) > 0 {
			retry = time.After(retryInterval)
		}
	}
}

func (r *Reconnector) schedule(i index) *attempt {
	if r.pending[i] == nil {
		r.pending[i] = &attempt{began: time.Now()}
	}
	return r.pending[i]
}

// round tries once to reconnect the pending devices, or all of them.
func (r *Reconnector) round(ctx context.Context, all bool) error {
	if !driverLoaded() {
		clear(r.pending)
		return nil
	}
	d, err := openDriver()
	if err != nil {
		return err
	}
	defer d.conn.Close()
	// Subscribing comes first, so that a link that dies after its check is heard of.
	if err := r.events.follow(d); err != nil {
		return err
	}
	if all {
		held, err := claims()
		if err != nil {
			return err
		}
		for i := range held {
			r.schedule(i)
		}
	}
	for i := range r.pending {
		r.try(ctx, d, i)
	}
	return nil
}

func (r *Reconnector) try(ctx context.Context, d *driver, i index) {
	c, labelled := i.claim()
	if !labelled || !r.serves(c.Socket) {
		delete(r.pending, i)
		return
	}
	log := r.log.With().Str("device", i.node()).Str("socket", c.Socket).Logger()
	if r.unmarked {
		r.unmarked = false
		log.Warn().Msg("flubberd is not marked as an I/O flusher, so a host that is short of memory can hang on this device; " +
			"restart flubberd now that the nbd module is loaded, with CAP_SYS_RESOURCE")
	}
	job, err := r.pending[i], reconnect(ctx, d, i, c)
	if err == nil {
		if job.lost {
			log.Info().Msg("reconnected an NBD device")
		}
		delete(r.pending, i)
		return
	}
	job.lost = true
	if ctx.Err() == nil && time.Since(job.began) > grace && err.Error() != job.logged {
		log.Warn().Err(err).Msg("cannot reconnect an NBD device; its requests wait")
		job.logged = err.Error()
	}
}

func (r *Reconnector) serves(socket string) bool {
	ours, err := resolve(filepath.Join(r.dir, filepath.Base(socket)))
	return err == nil && ours == socket
}

func reconnect(ctx context.Context, d *driver, i index, c Claim) error {
	l, err := dial(ctx, c)
	if err != nil {
		return err
	}
	defer l.socket.Close()
	size, err := i.size()
	if err != nil {
		return err
	}
	if l.size < size {
		return fmt.Errorf("the volume shrank from %d to %d bytes, so it may be another disk: restore its path and size", size, l.size)
	}
	if err := d.reconnect(i, c, l); err != nil || l.size == size {
		return err
	}
	return d.resize(i, c, l.size)
}
