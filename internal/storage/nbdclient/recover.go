package nbdclient

import (
	"bufio"
	"context"
	"fmt"
	"syscall"
	"time"

	"flubber/internal/nbd"
)

// recover makes a new link safe to use, before any call is sent on it.
func (c *Client) recover(life context.Context, l *nbd.Conn) error {
	if err := c.fence(life, l); err != nil {
		return err
	}
	defer context.AfterFunc(life, func() { _ = l.Raw.SetDeadline(time.Now()) })()
	c.checking.Store(true)
	defer c.checking.Store(false)

	c.Review()
	p := newProbe(l)
	if err := c.checkLandmarks(p); err != nil {
		return err
	}
	inherited, unflushed := c.calls.debts()
	if !unflushed || !l.Info.Flags.Has(nbd.FlagFlush) {
		return nil
	}
	p.progress = c.calls.heard
	// The flush comes first: what is read after it is durable.
	flush := &call{Header: nbd.Header{Command: nbd.CmdFlush}}
	if err := p.run([]*call{flush}); err != nil {
		return err
	}
	lost := flush.err
	if missing, err := p.missing(inherited); err != nil {
		return err
	} else if missing > 0 && lost == nil {
		lost = fmt.Errorf("%d sectors that it had taken before the daemon restarted are gone: %w", missing, syscall.EIO)
	}
	c.calls.repaid(lost)
	c.ledger.sync()
	return nil
}

// probe runs calls on a link that the queue does not have yet.
type probe struct {
	link     *nbd.Conn
	replies  *nbd.Replies
	sent     map[uint64]*call
	progress func()
}

func newProbe(l *nbd.Conn) *probe {
	p := &probe{link: l, sent: map[uint64]*call{}, progress: func() {}}
	// A server sends nothing unasked, so the buffer is empty when the probe is done.
	p.replies = l.NewReplies(bufio.NewReader(l.Wire), func(cookie uint64) (*nbd.Header, []byte) {
		if k := p.sent[cookie]; k != nil {
			return &k.Header, k.data
		}
		return nil, nil
	})
	return p
}

// run sends calls that have no payload, too few to fill a socket, and waits for them all.
func (p *probe) run(calls []*call) error {
	var requests []byte
	for i, k := range calls {
		k.Cookie = uint64(i)
		p.sent[k.Cookie], requests = k, p.link.AppendRequest(requests, &k.Header)
	}
	if _, err := p.link.Wire.Write(requests); err != nil {
		return err
	}
	for len(p.sent) > 0 {
		answer, err := p.replies.Next()
		if err != nil {
			return err
		} else if answer.Errno == nbd.ESHUTDOWN {
			return errShutdown
		}
		p.sent[answer.Cookie].err = answer.Errno.Err()
		delete(p.sent, answer.Cookie)
		p.progress()
	}
	return nil
}

func newRead(s span) *call {
	return &call{Header: nbd.Header{Command: nbd.CmdRead, Offset: s.from, Length: uint32(s.length())}, data: make([]byte, s.length())}
}
