package nbdclient

import (
	"bufio"
	"context"
	"errors"
	"io"
	"time"

	"flubber/internal/nbd"
)

// exchange sends calls over l and reads their replies, until the link fails,
// is to be renewed, or life ends. It closes the link.
func exchange(life context.Context, l *nbd.Conn, calls *callQueue) error {
	ctx, end := context.WithCancelCause(life)
	defer end(nil)
	// Either direction may be stuck in the kernel when the other ends.
	interrupted := make(chan struct{})
	context.AfterFunc(ctx, func() {
		_ = l.Raw.SetDeadline(time.Now())
		close(interrupted)
	})
	received := make(chan struct{})
	go func() {
		defer close(received)
		end(receive(l, calls))
	}()
	end(transmit(ctx, l, calls))
	<-received
	<-interrupted

	if calls.quiet() {
		hangUp(l)
	} else {
		// Without a farewell, the server may drop what it has not started.
		_ = l.Raw.Close()
	}
	return context.Cause(ctx)
}

func hangUp(l *nbd.Conn) {
	setLinger(l, -1)
	l.Disconnect()
}

func transmit(ctx context.Context, l *nbd.Conn, calls *callQueue) error {
	w := bufio.NewWriterSize(l.Wire, bufferSize)
	var batch []outgoing
	for {
		var err error
		if batch, err = calls.take(ctx, batch[:0]); err != nil {
			return err
		}
		calls.ledger.sync()
		for _, o := range batch {
			if o.Command == nbd.CmdBlockStatus && !l.HasContext(nbd.Allocation) {
				calls.decline(o.Cookie)
				continue
			}
			// The writer keeps its first error for Flush.
			_, _ = w.Write(l.AppendRequest(w.AvailableBuffer(), &o.Header))
			_, _ = w.Write(o.payload)
		}
		clear(batch)
		if err := w.Flush(); err != nil {
			return err
		}
	}
}

var errShutdown = errors.New("the server is shutting down")

// inbox reads from the server, and delivers the calls that were answered before each wait for more.
type inbox struct {
	wire     io.Reader
	calls    *callQueue
	answered []*call
}

func (in *inbox) Read(b []byte) (int, error) {
	in.deliver()
	return in.wire.Read(b)
}

func (in *inbox) deliver() {
	if len(in.answered) > 0 {
		in.calls.deliver(in.answered...)
		clear(in.answered)
		in.answered = in.answered[:0]
	}
}

func receive(l *nbd.Conn, calls *callQueue) error {
	in := &inbox{wire: l.Wire, calls: calls}
	defer in.deliver()
	var k *call // that the last reply or chunk was for
	replies := l.NewReplies(bufio.NewReaderSize(in, bufferSize), func(cookie uint64) (*nbd.Header, []byte) {
		if k = calls.find(cookie); k == nil {
			return nil, nil
		}
		return &k.Header, k.data
	})
	for {
		answer, err := replies.Next()
		switch {
		case err != nil:
			return err
		case answer.Errno == nbd.ESHUTDOWN:
			return errShutdown
		}
		k.zeroes = answer.Status[nbd.Allocation]
		calls.answered(k, answer.Reply)
		in.answered = append(in.answered, k)
	}
}
