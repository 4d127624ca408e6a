package nbdclient

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"syscall"
	"time"

	"flubber/internal/nbd"
	"flubber/internal/storage/health"
)

// Changed is the problem of an export that came back different, and is not used.
const Changed health.Kind = "nbd-changed"

// The other problems that a Client reports.
const (
	away        health.Kind = "nbd-away"
	stalled     health.Kind = "nbd-stalled"
	noFlush     health.Kind = "no-flush"
	flushFailed health.Kind = "flush-failed"
	noLedger    health.Kind = "nbd-ledger"
)

// changedError says why an export that has come back is not used.
type changedError string

func (e changedError) Error() string { return string(e) }

// run uses one link after another until life ends.
func (c *Client) run(life context.Context, l *nbd.Conn) {
	defer close(c.stopped)
	defer c.calls.close()
	var watching sync.WaitGroup
	defer watching.Wait()
	watching.Go(func() { c.watch(life) })

	for pause := firstRedial; life.Err() == nil; {
		began := time.Now()
		err := c.use(life, l)
		// A server that drops every connection at once must not be dialled ever faster.
		if time.Since(began) > lastRedial {
			pause = firstRedial
		}
		for l = nil; l == nil; pause = min(2*pause, lastRedial) {
			if life.Err() != nil {
				return
			}
			if !errors.Is(err, errRenew) {
				c.calls.fail()
				c.report(err)
			}
			if c.Review(); !sleep(life, pause) {
				return
			}
			if l, err = c.connect(life); errors.Is(err, syscall.ECONNREFUSED) && c.ledger.link == (serverSocket{}) {
				c.ledger.settle() // with nothing better to go by, the old server is taken for dead
			}
		}
	}
	_ = l.Raw.Close()
}

func (c *Client) connect(ctx context.Context) (*nbd.Conn, error) {
	l, err := nbd.Connect(ctx, c.uri, c.ledger.client, nbd.Allocation)
	if err == nil {
		// The kernel would go on sending a dead connection's writes, even after a kill.
		setLinger(l, 0)
	}
	return l, err
}

func setLinger(l *nbd.Conn, seconds int) {
	if tcp, ok := l.Raw.(*net.TCPConn); ok {
		_ = tcp.SetLinger(seconds) // it fails only once the connection is closed
	}
}

// use serves calls on a link, if it is fit for them, and closes it.
func (c *Client) use(life context.Context, l *nbd.Conn) error {
	err := c.accept(l.Info)
	if err == nil {
		err = c.recover(life, l)
	}
	if err != nil {
		hangUp(l)
		return err
	}
	c.size.Store(int64(l.Info.Size - l.Info.Size%c.first.Block))
	c.options.Health.Clear(away)
	c.options.Health.Clear(Changed)
	if c.calls.resume() {
		c.outages.Add(1)
	}

	err = exchange(life, l, c.calls)
	if !errors.Is(err, errRenew) && life.Err() == nil {
		c.outages.Add(1)
	}
	c.calls.rewind()
	return err
}

// accept checks that a new connection can run the requests made for earlier ones.
func (c *Client) accept(info nbd.Info) error {
	needed := c.first.Flags & (nbd.FlagFlush | nbd.FlagFUA | nbd.FlagTrim | nbd.FlagWriteZeroes)
	switch {
	case info.Size < c.Size():
		return changedError(fmt.Sprintf("the export shrank from %d to %d bytes; serve the earlier image", c.Size(), info.Size))
	case c.options.ReadOnly || c.ReadOnly():
	case info.Flags.Has(nbd.FlagReadOnly):
		return changedError("the export is now read-only; make it writable")
	case !info.Flags.Has(needed), info.Flags.Has(nbd.FlagFlush) != needed.Has(nbd.FlagFlush):
		return changedError("the export's commands have changed; start the server with its earlier options")
	}
	if info.Block > c.first.Block || info.Payload < c.first.Payload {
		return changedError("the export's block sizes have narrowed; start the server with its earlier options")
	}
	return nil
}

// report says why there is no link.
func (c *Client) report(err error) {
	report := c.options.Health
	if _, is := errors.AsType[changedError](err); is {
		report.Clear(away)
		report.Failf(Changed, `the NBD server %s is back, but requests wait: %v, or take it as it is with "flubberctl volume accept"`, c.uri.Address, err)
	} else {
		report.Clear(Changed)
		report.Failf(away, "lost the NBD server %s (%v); requests wait until it is started again", c.uri.Address, err)
	}
}

// watch reports a server that is there and does not answer, and notices a client that left unseen.
func (c *Client) watch(life context.Context) {
	for sleep(life, watchEvery) {
		c.Review()
		switch {
		case c.abandoned.Load() && c.Stuck():
			c.stop()
		case c.fencing.Load() && c.calls.silence() >= stalledAfter:
			c.options.Health.Failf(stalled, "the NBD server %s has not finished with an earlier connection, whose writes could "+
				"undo newer ones; requests wait until it has, or is restarted", c.uri.Address)
		case (c.checking.Load() || !c.calls.away.Load()) && c.calls.silence() >= stalledAfter:
			c.options.Health.Failf(stalled, "the NBD server %s has answered nothing for over %v, and requests wait; "+
				"look at the server and its storage", c.uri.Address, stalledAfter)
		default:
			c.options.Health.Clear(stalled)
		}
	}
}

// sleep reports whether the time passed before ctx ended.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}
