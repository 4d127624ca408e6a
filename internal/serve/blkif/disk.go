package blkif

import (
	"errors"
	"os"
	"sync"
	"time"

	"flubber/internal/serve/blkif/xenstore"
	"flubber/internal/storage/health"
)

// RingProblem is what a volume reports when a guest's ring is not being served.
const RingProblem health.Kind = "xen-ring"

// reportAfter keeps what passes by itself, such as a predecessor's last requests, out of the log.
const reportAfter = 250 * time.Millisecond

var errUnclaimed = errors.New("the disk has been removed")

// disk is one guest's disk, for as long as it is claimed.
type disk struct {
	backend *Backend
	id      ID
	claim   Claim
	changes signal
	broken  chan error // from the connection

	mu         sync.Mutex
	ended      bool
	export     *Export // nil while the volume is not served
	detach     func()
	connection *connection
	reported   bool // export has a RingProblem on this disk's account

	watching *xenstore.Client // the connection on which frontEnd is watched
	frontEnd string
	offered  bool
	refused  bool // the guest's rings will not be served until it starts over
}

func (d *disk) wake() { d.changes.raise() }

func (d *disk) run() {
	for pause := stepInterval; ; {
		err := d.step()
		if errors.Is(err, errUnclaimed) {
			d.end()
			return
		}
		var retry <-chan time.Time
		if err == nil {
			pause = stepInterval
		} else if pause = min(2*pause, retryInterval); d.backend.ctx.Err() == nil {
			retry = time.After(pause)
			if pause > reportAfter {
				d.reportWait(err)
			}
		}
		earliest := time.Now().Add(stepInterval)
		select {
		case <-d.backend.ctx.Done():
			d.awaitExportClose()
			return
		case <-d.changes:
		case <-retry:
		}
		time.Sleep(time.Until(earliest))
	}
}

// awaitExportClose keeps the disk listed, so that its export finds it and waits for its requests.
func (d *disk) awaitExportClose() {
	for ; ; <-d.changes {
		d.mu.Lock()
		d.ended = d.export == nil
		ended := d.ended
		d.mu.Unlock()
		if ended {
			return
		}
	}
}

func (d *disk) end() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.ended = true
	d.forget(abandoned)
	d.unbind()
	if d.watching != nil {
		_ = d.watching.Unwatch(d.frontEnd + "/state") // if this fails, the watch went with its connection
	}
}

// bind attaches the disk to its volume's present export. d.mu is held.
func (d *disk) bind() error {
	e := d.backend.export(d.claim.Volume)
	if d.ended || e == d.export {
		return nil
	}
	if d.unbind(); e == nil {
		return nil
	}
	detach, err := e.volume.Attach()
	if err == nil {
		d.export, d.detach = e, detach
		e.volume.Log.Info().Stringer("xen_disk", d.id).Msg("Xen disk attached")
	}
	return err
}

func (d *disk) unbind() {
	if d.export == nil {
		return
	}
	d.disconnect(abandoned)
	d.clearProblem()
	d.export.volume.Log.Info().Stringer("xen_disk", d.id).Msg("Xen disk detached")
	d.detach()
	d.export = nil
}

// connect maps the guest's rings, with a new ledger or with the one that they have.
func (d *disk) connect(t transport, a access, open func(string, transport) (*ledger, error)) error {
	e := d.export
	if !a.readOnly && e.volume.ReadOnly {
		return errors.New("the volume is read_only: make it writable, or give the disk access=ro")
	}
	if err := os.MkdirAll(d.backend.ledgerDir(), 0o700); err != nil {
		return err
	}
	if !a.readOnly && !e.writing.CompareAndSwap(false, true) {
		return errors.New("another Xen guest is writing to the volume: detach that one")
	}
	c := &connection{access: a, export: e, report: func(err error) {
		d.broken <- err // a connection breaks once, and disconnect empties this
		d.wake()
	}}
	if !a.readOnly {
		c.undo = append(c.undo, func() { e.writing.Store(false) })
	}
	l, err := open(d.backend.ledgerPath(d.id), t)
	if err == nil {
		err = c.open(d.backend.host, d.id.Domain, t, l)
	}
	if err != nil {
		c.close(abandoned)
		return err
	}
	d.connection = c
	return nil
}

// disconnect keeps the ledger, from which the rings can be taken up again.
func (d *disk) disconnect(how phase) {
	if d.connection == nil {
		return
	}
	d.connection.close(how)
	d.connection = nil
	select {
	case <-d.broken: //nolint:errcheck // the rings that broke are gone
	default:
	}
}

// forget is for rings that will not be served again.
func (d *disk) forget(how phase) {
	d.disconnect(how)
	_ = os.Remove(d.backend.ledgerPath(d.id)) // there may be none
}

func (d *disk) reportWait(cause error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	switch {
	case d.connection != nil: // only xenstore is away, which the backend logs
	case d.export != nil:
		d.reported = true
		d.export.volume.Health.Failf(RingProblem, "Xen disk %s waits: %v", d.id, cause)
	default:
		d.backend.log.Warn().Err(cause).Stringer("xen_disk", d.id).Str("volume", d.claim.Volume).Msg("a Xen disk waits")
	}
}

// reportClosed is a warning, since the volume may serve other guests well.
func (d *disk) reportClosed(cause error) {
	d.reported = true
	d.export.volume.Health.Warnf(RingProblem, "Xen disk %s was closed: %v: attach it again, or restart the guest", d.id, cause)
}

func (d *disk) clearProblem() {
	if d.reported {
		d.reported = false
		d.export.volume.Health.Clear(RingProblem)
	}
}
