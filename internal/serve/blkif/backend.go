// Package blkif serves volumes to Xen guests on their block rings, in place of blkback.
//
// The hotplug script marks a disk's directory in xenstore with a Claim. Each
// claimed disk has a goroutine that follows the handshake and does all that may
// block (disk, handshake). Its rings belong to the thread of the volume's physical
// disk (connection, ring, request). All that must outlive the daemon is in
// xenstore and in a ledger, so the next daemon takes up the rings unnoticed.
//
// A guest is trusted in neither its rings nor its nodes: whatever it does wrong
// ends its own disk and nothing else.
package blkif

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"flubber/internal/serve/blkif/xenstore"
)

// startTimeout is how long Start waits for a xenstore that hangs.
const startTimeout = 3 * time.Second

// Backend serves the disks that are claimed for one daemon.
type Backend struct {
	host   Host
	runDir string
	log    zerolog.Logger

	ctx     context.Context
	stop    context.CancelFunc
	running sync.WaitGroup
	probes  chan chan error
	store   atomic.Pointer[xenstore.Client] // the latest connection

	mu      sync.Mutex
	exports map[string]*Export
	disks   map[ID]*disk
	changed map[ID]bool // directories that may have gained a claim
	news    signal      // of those
}

// signal wakes a goroutine once, however often it is raised meanwhile.
type signal chan struct{}

func (s signal) raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// Start finds the disks that an earlier daemon left, and watches for more. It is
// idle on a host without Xen. runDir must be spelled as a Claim spells it.
func Start(host Host, runDir string, log zerolog.Logger) *Backend {
	b := &Backend{
		host: host, runDir: runDir, log: log, probes: make(chan chan error),
		exports: map[string]*Export{}, disks: map[ID]*disk{}, changed: map[ID]bool{}, news: make(signal, 1),
	}
	b.ctx, b.stop = context.WithCancel(context.Background())
	b.running.Go(b.run)
	ctx, cancel := context.WithTimeout(b.ctx, startTimeout)
	defer cancel()
	_ = b.reachStore(ctx) // run logs what matters
	return b
}

// Close leaves xenstore as it is, for the next daemon. The exports are closed apart.
func (b *Backend) Close() {
	b.stop()
	b.running.Wait()
}

// Probe says why a disk could not be served on its ring, if it could not.
func (b *Backend) Probe(ctx context.Context) error {
	if err := b.reachStore(ctx); err != nil {
		return err
	}
	grants, err := b.host.Grants(0)
	if err != nil {
		return err
	}
	grants.Close()
	events, err := b.host.Events(0)
	if err == nil {
		events.Close()
	}
	return err
}

// reachStore has run connect if it is not connected, and returns the outcome.
func (b *Backend) reachStore(ctx context.Context) error {
	answer := make(chan error, 1)
	select {
	case b.probes <- answer:
		select {
		case err := <-answer:
			return err
		case <-ctx.Done():
		}
	case <-ctx.Done():
	}
	return fmt.Errorf("wait for xenstore: %w", ctx.Err())
}

// run keeps a connection to xenstore. The rings do not need it, and go on without.
func (b *Backend) run() {
	var retry <-chan time.Time
	for logged := ""; ; {
		asker := make(chan error, 1)
		select {
		case <-b.ctx.Done():
			return
		case asker = <-b.probes:
		case <-retry:
		}
		err := b.session(asker)
		retry = nil
		// Most hosts have no xenstore. Where it has yet to start, the first guest's script will probe.
		if ledgers, _ := os.ReadDir(b.ledgerDir()); b.ctx.Err() != nil || b.store.Load() == nil && len(ledgers) == 0 {
			continue
		}
		if retry = time.After(retryInterval); err.Error() != logged {
			logged = err.Error()
			b.log.Warn().Err(err).Msg("Xen guests' rings cannot be attached, resized or detached until xenstore is back")
		}
	}
}

// session lasts as long as one connection, and tells asker how it began.
func (b *Backend) session(asker chan<- error) error {
	store, err := b.host.Store()
	if err == nil {
		defer store.Close()
		defer context.AfterFunc(b.ctx, store.Close)()
		err = b.scan(store)
	}
	for asker <- err; err == nil; {
		select {
		case <-store.Lost():
			return errors.New("the connection to xenstore has ended")
		case asker := <-b.probes:
			asker <- nil
		case <-b.news:
			err = b.examineChanged(store)
		}
	}
	return err
}

// scan watches first, so that it misses no claim.
func (b *Backend) scan(store *xenstore.Client) error {
	b.store.Store(store)
	if err := store.Watch(backEnds, b.notice); err != nil {
		return err
	}
	claims, err := Claims(store)
	if err != nil {
		return err
	}
	b.notice(backEnds)
	ledgers := map[string]bool{}
	for id, c := range claims {
		b.examine(store, id, c)
		ledgers[b.ledgerPath(id)] = c.RunDir == b.runDir
	}
	// The others are of guests that went while no daemon ran.
	entries, _ := os.ReadDir(b.ledgerDir())
	for _, entry := range entries {
		if path := filepath.Join(b.ledgerDir(), entry.Name()); !ledgers[path] {
			_ = os.Remove(path)
		}
	}
	return nil
}

func (b *Backend) ledgerDir() string { return filepath.Join(b.runDir, "xen") }

func (b *Backend) ledgerPath(id ID) string {
	return filepath.Join(b.ledgerDir(), fmt.Sprintf("%d-%d.ledger", id.Domain, id.Device))
}

// notice takes the path of a change under the back ends' directory.
func (b *Backend) notice(path string) {
	id, ok := ParseID(path)
	b.mu.Lock()
	defer b.mu.Unlock()
	switch {
	case !ok: // above any one disk
		for _, d := range b.disks {
			d.wake()
		}
	case b.disks[id] != nil:
		b.disks[id].wake()
	case strings.HasSuffix(path, "/"+claimNode) || strings.HasSuffix(path, "/script") || path == id.String():
		b.changed[id] = true
		b.news.raise()
	}
}

func (b *Backend) examineChanged(store *xenstore.Client) error {
	b.mu.Lock()
	changed := b.changed
	b.changed = map[ID]bool{}
	b.mu.Unlock()
	for id := range changed {
		c, err := readClaim(store.Tree, id)
		if err != nil {
			return err
		}
		b.examine(store, id, c)
	}
	return nil
}

func (b *Backend) examine(store *xenstore.Client, id ID, c Claim) {
	if b.adopt(id, c); c == (Claim{}) && !b.host.HasBlkback() {
		b.running.Go(func() { b.standInForBlkback(store, id) })
	}
}

// adopt starts to serve a disk, if it is this daemon's and is not being served.
func (b *Backend) adopt(id ID, c Claim) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if c.RunDir != b.runDir || b.disks[id] != nil {
		return
	}
	d := &disk{backend: b, id: id, claim: c, changes: make(signal, 1), broken: make(chan error, 1)}
	b.disks[id] = d
	// Close does not wait for it, since it may be waiting for a hung disk.
	go func() {
		d.run()
		b.mu.Lock()
		delete(b.disks, id)
		b.mu.Unlock()
		b.notice(id.String()) // the name may be in use again
	}()
}

func (b *Backend) disksOf(volume string) (disks []*disk) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, d := range b.disks {
		if d.claim.Volume == volume {
			disks = append(disks, d)
		}
	}
	return disks
}

func (b *Backend) export(volume string) *Export {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.exports[volume]
}
