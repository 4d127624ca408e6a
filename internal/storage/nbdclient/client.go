// Package nbdclient makes an NBD server's export into a blk.Device.
//
// Either end may die at any moment. The journal makes up for a server that loses
// its cache, the ledger tells a killed daemon's successor what the server owes,
// and landmarks show whether an export that comes back is the same image.
package nbdclient

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"flubber/blk"
	"flubber/internal/nbd"
	"flubber/internal/storage/health"
)

// Options say how a Client uses its export.
type Options struct {
	Offset   blk.Bytes // where the volume begins in the export
	Size     blk.Bytes // zero is up to the end
	ReadOnly bool
	Log      zerolog.Logger

	// The rest may be left out.
	Health *health.Report
	Parker blk.Parker // of the disk's thread
	Ledger string     // a file that outlives the daemon, and need not outlive the host
	// InUse reports whether the volume has a client that may write. It must not
	// block. Call Review when its answer may have changed.
	InUse func() bool
}

// Client is a lasting connection to one export. While the server is away,
// commands wait and the client dials again, for as long as it takes.
type Client struct {
	uri     nbd.URI
	options Options
	first   nbd.Info // what later connections must live up to
	server  string   // its address, whatever name the URI has for it
	calls   *callQueue
	ledger  *ledger

	// edges is held by writers, and alone by one that rewrites part of a block.
	edges sync.RWMutex

	size, end atomic.Int64 // of the export, and of the volume in it if that is a slice
	outages   atomic.Int64
	fencing   atomic.Bool // it waits for the server to finish with an earlier connection
	checking  atomic.Bool // it reads back what a new connection should have
	abandoned atomic.Bool
	gaveUp    atomic.Bool // Close found it Stuck
	reviewing sync.Mutex

	stop    context.CancelFunc
	stopped chan struct{}
}

// Dial connects to an export. ctx bounds only this first connection.
func Dial(ctx context.Context, u nbd.URI, o Options) (*Client, error) {
	o.Log = o.Log.With().Str("server", u.Address).Logger()
	if o.ReadOnly {
		o.Ledger = ""
	}
	c := &Client{uri: u, options: o, ledger: openLedger(o.Ledger, o.Health), stopped: make(chan struct{})}
	l, err := c.connect(ctx)
	if err != nil {
		return nil, err
	}
	c.first, c.server = l.Info, l.Raw.RemoteAddr().String()
	c.calls = newCallQueue(l.Info, c.ledger, o.Health)
	c.size.Store(int64(l.Info.Size))
	if o.Size > 0 {
		c.end.Store(int64(o.Offset + o.Size))
	}
	if !o.ReadOnly && !c.ReadOnly() && !l.Info.Flags.Has(nbd.FlagFlush) && !l.Info.Flags.Has(nbd.FlagFUA) {
		o.Health.Warnf(noFlush, "the NBD server %s offers neither flush nor FUA, so a guest's flush does nothing: "+
			"if the server has a cache, a crash loses flushed writes; use a server that offers flush", u.Address)
	} else if !o.ReadOnly && !c.ReadOnly() && !l.Info.Flags.Has(nbd.FlagFlush) {
		o.Health.Warnf(noFlush, "the NBD server %s offers no flush, so every write goes with FUA, which is slow; "+
			"use a server that offers flush", u.Address)
	}
	life, stop := context.WithCancel(context.Background())
	c.stop = stop
	go c.run(life, l)
	return c, nil
}

// Size is the size of the whole export.
func (c *Client) Size() blk.Bytes { return blk.Bytes(c.size.Load()) }

// Outages rises when a connection ends although nobody here asked for that, and again when the next is up.
func (c *Client) Outages() int64 { return c.outages.Load() }

// ReadOnly reports whether the server refuses writes.
func (c *Client) ReadOnly() bool { return c.first.Flags.Has(nbd.FlagReadOnly) }

// Block is the smallest write that needs no read first.
func (c *Client) Block() blk.Bytes { return c.first.Block }

// Grow lets the volume have size bytes if the export has room, and returns the export's size.
func (c *Client) Grow(ctx context.Context, size blk.Bytes) (blk.Bytes, error) {
	end := c.options.Offset + size
	if c.Size() < end {
		if err := c.await(ctx, c.calls.connected()); err != nil {
			return 0, err
		}
	}
	if c.Size() < end {
		if whole, err := c.refresh(ctx, end); err != nil || whole < end {
			return whole, err
		}
	}
	if c.options.Size > 0 {
		c.end.Store(int64(end))
	}
	return c.Size(), nil
}

// refresh asks for the size, which NBD tells only to a new connection, and moves
// to one if the export reaches end. Many a server exits with its last client, so
// a second connection stands in meanwhile.
func (c *Client) refresh(ctx context.Context, end blk.Bytes) (blk.Bytes, error) {
	briefly, cancel := context.WithTimeout(ctx, secondDial)
	defer cancel()
	second, err := nbd.Connect(briefly, c.uri, newClientID())
	if err != nil {
		return 0, fmt.Errorf("the export had %d bytes, and only a second connection can learn of more: %w; "+
			"restart the server on the larger image, and resize again", c.Size(), err)
	}
	defer second.Disconnect()
	if second.Info.Size < end {
		return second.Info.Size, nil
	}
	if err := c.await(ctx, c.calls.renew()); err != nil {
		return 0, err
	}
	return c.Size(), nil
}

func (c *Client) await(ctx context.Context, connected <-chan struct{}) error {
	select {
	case <-connected:
		return nil
	case <-c.stopped:
		return errClosed
	case <-ctx.Done():
		return fmt.Errorf("reconnect to NBD server %s: %w", c.uri.Address, ctx.Err())
	}
}

// Review asks InUse. What the last client leaves behind is flushed at once, and
// never sent to another connection: the image may have been changed on purpose.
func (c *Client) Review() {
	if c.options.InUse == nil {
		return
	}
	c.reviewing.Lock()
	defer c.reviewing.Unlock()
	if lost, noted := c.calls.occupy(c.options.InUse()); noted {
		go func() {
			if c.ledger.sync(); lost > 0 {
				c.options.Log.Warn().Int("writes", lost).Msg("the volume's last client left without a flush, and the NBD server is away; " +
					"its writes are not sent again, and the server may lack them")
			}
		}()
	}
}

// Forgive says that another host has had the volume, so that what this one was
// owed or knew to be lost no longer counts.
func (c *Client) Forgive() { c.calls.forgive() }

// Stuck reports whether the client has work, and has long had no word from the server.
func (c *Client) Stuck() bool {
	waited := c.calls.waited()
	return c.gaveUp.Load() || waited >= stuckAfter || waited >= stuckAfter/2 && c.calls.away.Load() // one that is connected may only be slow
}

// Abandon says that no guest will come back to the volume. From now on commands
// fail once the client is Stuck, and Close leaves no debt in the ledger.
func (c *Client) Abandon() { c.abandoned.Store(true) }

// Close flushes and disconnects. If ctx ends first or the client is Stuck, the
// commands that are pending fail, and so does Close if writes were left unflushed.
func (c *Client) Close(ctx context.Context) error {
	err := c.lastFlush(ctx)
	c.stop()
	<-c.stopped
	c.ledger.close(c.abandoned.Load())
	if err != nil {
		return fmt.Errorf("flush NBD server %s, which may lack recent writes: %w", c.uri.Address, err)
	}
	return nil
}

func (c *Client) lastFlush(ctx context.Context) error {
	if !c.calls.dirty() {
		return nil
	}
	flushed := make(chan error, 1)
	c.calls.add(&call{Header: nbd.Header{Command: nbd.CmdFlush}, done: func(k *call) { flushed <- k.err }})
	for !c.Stuck() {
		select {
		case err := <-flushed:
			return err
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(reviewEvery):
		}
	}
	c.gaveUp.Store(true)
	return errors.New("it does not answer")
}

var errClosed = errors.New("the NBD client is closed")
