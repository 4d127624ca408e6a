package blkif

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"strconv"

	"flubber/internal/serve/blkif/xendev"
	"flubber/internal/serve/blkif/xenstore"
)

// handshake is one look at a disk's two ends. What follows from it depends on
// nothing that an earlier daemon knew, so changes may be missed or merged.
type handshake struct {
	*disk
	store       *xenstore.Client
	own         *nodes // the back end's, which only dom0 can write
	back, front state
	online      bool // xl is not removing the disk
}

// step brings the disk in line with xenstore and with its volume.
func (d *disk) step() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	h, err := d.look(d.backend.store.Load())
	if err != nil {
		return err
	}
	// A disk can close without its volume.
	bindErr := d.bind()
	err = h.follow()
	if fatal, ok := errors.AsType[fatalError](err); ok {
		d.refused = true
		d.reportClosed(fatal)
		d.forget(abandoned)
		err = h.moveTo(stateClosed, nil)
	}
	return cmp.Or(bindErr, err)
}

func (d *disk) look(store *xenstore.Client) (*handshake, error) {
	own := &nodes{tree: store.Tree, dir: d.id.String()}
	h := &handshake{disk: d, store: store, own: own, back: state(own.text("state")), online: own.text("online") == "1"}
	if d.frontEnd == "" {
		d.frontEnd = own.text("frontend")
	}
	claim, err := readClaim(store.Tree, d.id)
	if err = cmp.Or(own.err, err); err != nil {
		return nil, err
	} else if claim != d.claim {
		return nil, errUnclaimed
	}
	if d.watching != store {
		if err := store.Watch(d.frontEnd+"/state", func(string) { d.wake() }); err != nil {
			return nil, err
		}
		d.watching = store
	}
	front, err := store.Read(d.frontEnd + "/state")
	if _, hidden := errors.AsType[xenstore.Refusal](err); err != nil && !hidden {
		return nil, err
	}
	h.front = state(front)
	return h, nil
}

func (h *handshake) follow() error {
	select {
	case err := <-h.broken:
		return fatalError{err}
	default:
	}
	ready := h.front == stateInitialised || h.front == stateConnected
	h.refused = h.refused && ready
	switch {
	case h.online && (h.front == stateInitialising || h.front == stateInitWait):
		return h.awaitRings()
	case h.front == stateClosed:
		h.forget(closing)
		return h.moveTo(stateClosed, nil)
	case h.refused || !ready && h.front != stateClosing: // gone, or talking nonsense
		h.forget(abandoned)
		return h.moveTo(stateClosed, nil)
	case h.back == stateConnected || h.back == stateClosing:
		return h.keepServing()
	// Some firmware sets up its rings without waiting for the back end to start over.
	case h.online && ready && (h.back != stateClosed || h.front == stateInitialised):
		return h.accept()
	default:
		h.forget(abandoned)
		return h.moveTo(stateClosed, nil)
	}
}

func (h *handshake) moveTo(next state, v values) error {
	if h.back == next && v == nil {
		return nil
	}
	_, err := advance(h.store, h.id, h.back, next, v)
	return err
}

// awaitRings also meets a guest that starts over without closing, as after a crash. Its old pages are not ours to touch.
func (h *handshake) awaitRings() error {
	h.forget(abandoned)
	if h.back == stateInitWait && h.offered {
		return nil
	}
	err := h.moveTo(stateInitWait, offer())
	h.offered = err == nil
	return err
}

// access and info come from what xl wrote.
func (h *handshake) access() access {
	return access{readOnly: h.claim.ReadOnly, discard: !h.claim.ReadOnly && h.own.text("discard-enable") != "0"}
}

func (h *handshake) info() (info int) {
	if h.own.text("device-type") == "cdrom" {
		info |= infoCDROM
	}
	if h.own.text("removable") == "1" {
		info |= infoRemovable
	}
	return info
}

// accept connects new rings. They start only once the state says so, because
// until then the next daemon would not look for their ledger.
func (h *handshake) accept() error {
	h.forget(abandoned)
	if h.export == nil {
		return nil
	}
	a, info := h.access(), h.info()
	t, err := readTransport(h.store.Tree, h.frontEnd)
	if err = cmp.Or(h.own.err, err); err != nil {
		return err
	}
	if err := h.connect(t, a, createLedger); errors.Is(err, xendev.ErrRefused) {
		return fatalError{err}
	} else if err != nil {
		return err
	}
	if done, err := advance(h.store, h.id, h.back, stateConnected, h.export.describe(a, info)); !done {
		h.disconnect(abandoned)
		return err
	}
	return h.start()
}

func (h *handshake) start() error {
	if err := h.connection.start(); err != nil {
		h.disconnect(abandoned)
		return err
	}
	h.clearProblem()
	return nil
}

// keepServing lasts through closing, when a guest may yet flush.
func (h *handshake) keepServing() error {
	if _, err := os.Stat(h.backend.ledgerPath(h.id)); err != nil && h.back == stateClosing && h.connection == nil {
		return h.moveTo(stateClosed, nil) // it never connected
	}
	if h.front == stateClosing && h.back != stateClosing {
		return h.moveTo(stateClosing, nil) // which brings another step
	}
	if h.export == nil {
		return nil
	}
	told, _ := strconv.ParseUint(h.own.text("sectors"), 10, 64)
	sectors := h.export.sectors.Load()
	switch {
	case h.own.err != nil:
		return h.own.err
	case sectors < told:
		return fmt.Errorf("the volume shrank from %d to %d sectors, so it may be another disk: restore its path and size", told, sectors)
	case h.connection == nil:
		if err := h.resume(); err != nil {
			return err
		}
	}
	if sectors == told || h.back != stateConnected {
		return nil
	}
	// A guest reads the size again whenever the state is written.
	return h.moveTo(stateConnected, values{"sectors": decimal(sectors)})
}

// resume takes up rings that were connected before. A grant or a port that is
// refused may still be a dying daemon's, so that is tried again.
func (h *handshake) resume() error {
	a := h.access()
	t, err := readTransport(h.store.Tree, h.frontEnd)
	if err = cmp.Or(h.own.err, err); err != nil {
		return err
	}
	err = h.connect(t, a, openLedger)
	if errors.Is(err, errNoLedger) {
		// Guessing which requests are done could repeat an old write over a newer one.
		if err = h.connect(t, a, h.ledgerIfIdle); errors.Is(err, errNoLedger) {
			return fatalError{fmt.Errorf("%w in %s", err, h.backend.ledgerDir())}
		}
	}
	if err != nil {
		return err
	}
	return h.start()
}

// ledgerIfIdle makes a new ledger for rings in which every request has its response.
func (h *handshake) ledgerIfIdle(path string, t transport) (*ledger, error) {
	grants, err := h.backend.host.Grants(h.id.Domain)
	if err != nil {
		return nil, err
	}
	defer grants.Close()
	for _, q := range t.queues {
		pages, err := grants.Map(q.refs)
		if err != nil {
			return nil, err
		}
		if r := t.layout.share(pages); r.requests.Load() != r.responses.Load() {
			return nil, errNoLedger
		}
	}
	return createLedger(path, t)
}
