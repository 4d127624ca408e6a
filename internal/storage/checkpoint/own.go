package checkpoint

import (
	"context"
	"sync"

	"flubber/blk"
)

// ownRequests are the tracker's own requests at the scheduler.
type ownRequests struct {
	pending sync.WaitGroup

	mu     sync.Mutex
	closed bool
}

// payer is on whose behalf the tracker makes a request.
type payer struct {
	ctx        context.Context // ends if the request is no longer wanted
	background bool
	urgent     bool
}

var backgroundWork = payer{ctx: context.Background(), background: true}

type ownRequest struct {
	blk.Request
	payer
	owner *ownRequests
	done  chan error
}

func (r *ownRequest) Complete(_ *blk.Request, err error) { r.done <- err }

// run submits an operation and waits for it. Once the tracker closes or the payer leaves, it gives blk.ErrCanceled.
func (o *ownRequests) run(ports Ports, by payer, op blk.Op, offset blk.Bytes, data []byte) error {
	p := ports.Guest
	if by.background {
		p = ports.Background
	}
	r := &ownRequest{payer: by, owner: o, done: make(chan error, 1)}
	r.Request = blk.Request{IO: blk.IO{Op: op, Offset: offset, Length: blk.Bytes(len(data))}, Source: r, Urgent: by.urgent}
	if op.Transfers() {
		r.Data = [][]byte{data}
	}
	o.mu.Lock()
	if o.closed {
		o.mu.Unlock()
		return blk.ErrCanceled
	}
	o.pending.Add(1)
	defer o.pending.Done()
	p.Do(func() {
		if by.ctx.Err() != nil {
			r.done <- blk.ErrCanceled
			return
		}
		p.Submit(&r.Request)
	})
	o.mu.Unlock()
	return <-r.done
}

func (o *ownRequests) close(ports Ports) {
	o.mu.Lock()
	o.closed = true
	o.mu.Unlock()
	for _, p := range []blk.Port{ports.Guest, ports.Background} {
		p.Do(func() {
			p.Cancel(func(r *blk.Request) bool {
				own, ok := r.Source.(*ownRequest)
				return ok && own.owner == o
			})
		})
	}
	o.pending.Wait()
}
