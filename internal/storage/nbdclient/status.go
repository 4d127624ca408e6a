package nbdclient

import (
	"context"

	"flubber/internal/nbd"
	"flubber/internal/storage/extent"
)

// Zeroes is the extent.Map of what the server knows to read as zeroes. Where it
// cannot or will not tell, all is data.
func (c *Client) Zeroes(ctx context.Context, r extent.Range) (list extent.List, _ error) {
	r.End = min(r.End, r.Start+nbd.MaxStatusLength)
	asked := extent.Range{Start: r.Start + c.options.Offset, End: r.End + c.options.Offset}.Widen(c.first.Block)
	answered := make(chan *call, 1)
	c.calls.add(&call{
		Header: nbd.Header{Command: nbd.CmdBlockStatus, Offset: uint64(asked.Start), Length: uint32(asked.Length())},
		done:   func(k *call) { answered <- k },
	})
	select {
	case <-ctx.Done():
		return nil, ctx.Err()
	case k := <-answered:
		if k.err == nil {
			for _, e := range k.zeroes {
				list = list.With(r.Intersect(extent.Range{Start: e.Start - c.options.Offset, End: e.End - c.options.Offset}), e.Set)
			}
		}
	}
	if len(list) == 0 {
		list = list.With(r, false)
	}
	return list, nil
}

// decline ends a call that the present connection's server would not understand.
func (q *callQueue) decline(cookie uint64) {
	if k := q.find(cookie); k != nil {
		q.answered(k, nbd.Reply{Cookie: cookie, Errno: nbd.EINVAL})
		q.deliver(k)
	}
}
