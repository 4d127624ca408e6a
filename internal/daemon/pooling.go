package daemon

import (
	"context"
	"errors"
	"fmt"
	"time"

	"flubber/blk"
	"flubber/feedback"
	"flubber/internal/storage/area"
	"flubber/internal/storage/device"
	"flubber/internal/units"
	"flubber/tapdisk"
)

const (
	// poolEvery is a round of the hosts on a shared disk.
	poolEvery = 250 * time.Millisecond
	// reopenAfter spaces the attempts on an area, each of which reads all of it.
	reopenAfter = 2 * time.Second
)

// pooling carries figures between a shared disk's scheduler and its area.
type pooling struct {
	disk *disk
	path string
	stop context.CancelFunc

	// Guarded by Daemon.mu.
	err      error
	answered time.Time
}

// poolThrough has a disk use the area at path, or with no path none. d.mu is held.
func (d *Daemon) poolThrough(k *disk, path string) {
	if k.pooling != nil && k.pooling.path != path {
		k.pooling.stop()
		k.pooling = nil
	}
	if k.pooling == nil && path != "" && d.ctx.Err() == nil {
		ctx, stop := context.WithCancel(d.ctx)
		p := &pooling{disk: k, path: path, stop: stop, answered: time.Now()}
		k.pooling = p
		d.monitoring.Go(func() { d.keepPooling(ctx, p) })
	}
}

func (d *Daemon) keepPooling(ctx context.Context, p *pooling) {
	for ctx.Err() == nil {
		err := d.pool(ctx, p)
		d.mu.Lock()
		p.err = err
		d.mu.Unlock()
		pause(ctx, reopenAfter)
	}
}

func pause(ctx context.Context, length time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(length):
	}
}

// pool opens the area and runs rounds until one fails.
func (d *Daemon) pool(ctx context.Context, p *pooling) error {
	// What cannot be inspected cannot be opened either, and Open says why.
	info, _ := device.Inspect(device.Spec{Path: p.path})
	if err := d.checkArea(info); err != nil {
		return err
	}
	a, err := area.Open(ctx, p.path)
	if err != nil {
		return err
	}
	defer a.Close()
	for hosts := 0; ctx.Err() == nil; pause(ctx, poolEvery) {
		err := a.Exchange(time.Now(), func(others []feedback.Figures) (feedback.Figures, error) {
			if len(others) != hosts {
				hosts = len(others)
				d.log.Info().Str("disk", p.disk.name).Int("other_hosts", hosts).Msg("pooling figures")
			}
			own, err := p.disk.round(ctx, others)
			return own, errors.Join(err, d.checkArea(info))
		})
		if err != nil {
			return err
		}
		d.mu.Lock()
		p.err, p.answered = nil, time.Now()
		d.mu.Unlock()
	}
	return nil
}

// checkArea refuses an area that has come to be a volume's, however blank that is.
func (d *Daemon) checkArea(info device.Info) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, v := range d.volumes {
		if info.Path != "" && v.claim != nil && info.Conflicts(*v.claim) {
			return fmt.Errorf("it overlaps volume %s: give the area 1 MiB of its own", v.name)
		}
	}
	return nil
}

// round gives the scheduler the other hosts' figures, and returns this host's.
func (k *disk) round(ctx context.Context, others []feedback.Figures) (feedback.Figures, error) {
	var own feedback.Figures
	if err := k.loop.Call(ctx, func(now blk.Time, s *tapdisk.Scheduler) { own = s.Pool(now, others) }); err != nil {
		return feedback.Figures{}, err
	}
	return own, nil
}

// failure says why the area is out of use, if there is one and it is. Daemon.mu is held.
func (p *pooling) failure() error {
	switch {
	case p == nil:
		return nil
	case p.err != nil:
		return fmt.Errorf("%s: %w", p.path, p.err)
	case time.Since(p.answered) > longStall:
		return fmt.Errorf("%s: it has not answered for %s: look at its storage", p.path, units.FormatDuration(time.Since(p.answered)))
	}
	return nil
}
