package backup

import (
	"bufio"
	"context"
	"crypto/rand"
	"fmt"
	"net"
	"net/url"
	"slices"
	"strings"
	"sync"

	"flubber/blk"
	"flubber/internal/nbd"
	"flubber/internal/storage/extent"
)

// session is one NBD connection that takes requests from many goroutines. Unlike
// a volume's client it keeps no journal and never dials again: a copy that loses
// either end has failed.
type session struct {
	*nbd.Conn
	peer    string // for errors
	unwatch func() bool

	sending sync.Mutex

	mu     sync.Mutex
	calls  map[uint64]*call
	cookie uint64
	ended  error
}

type call struct {
	header nbd.Header
	data   []byte
	done   chan struct{}
	answer nbd.Answer
	err    error
}

// dial connects to an export on a unix socket. The session ends with ctx.
func dial(ctx context.Context, peer, socket, export string, contexts ...string) (*session, error) {
	uri, err := nbd.ParseURI("nbd+unix:///" + export + "?socket=" + strings.ReplaceAll(url.QueryEscape(socket), "+", "%20"))
	if err != nil {
		return nil, err
	}
	var id nbd.ClientID
	_, _ = rand.Read(id[:]) // it never fails
	conn, err := nbd.Connect(ctx, uri, id, append(contexts, nbd.Allocation)...)
	if err != nil {
		return nil, err
	}
	s := &session{Conn: conn, peer: peer, calls: map[uint64]*call{}}
	s.unwatch = context.AfterFunc(ctx, func() { _ = conn.Raw.Close() })
	go s.receive()
	return s, nil
}

func (s *session) close() {
	s.unwatch()
	s.sending.Lock()
	defer s.sending.Unlock()
	s.Disconnect()
}

// start sends a request. data is a write's payload, or where a read's goes.
func (s *session) start(command nbd.Command, r extent.Range, data []byte) *call {
	k := &call{header: nbd.Header{Command: command, Offset: uint64(r.Start), Length: uint32(r.Length())}, data: data, done: make(chan struct{})}
	s.mu.Lock()
	if k.err = s.ended; k.err != nil {
		s.mu.Unlock()
		close(k.done)
		return k
	}
	s.cookie++
	k.header.Cookie, s.calls[s.cookie] = s.cookie, k
	s.mu.Unlock()

	message := net.Buffers{s.AppendRequest(nil, &k.header)}
	if command == nbd.CmdWrite {
		message = append(message, data)
	}
	s.sending.Lock()
	defer s.sending.Unlock()
	if _, err := message.WriteTo(s.Wire); err != nil {
		_ = s.Raw.Close() // so that receive fails the call
	}
	return k
}

func (k *call) wait() error {
	<-k.done
	return k.err
}

func (s *session) receive() {
	replies := s.NewReplies(bufio.NewReader(s.Wire), func(cookie uint64) (*nbd.Header, []byte) {
		s.mu.Lock()
		defer s.mu.Unlock()
		if k := s.calls[cookie]; k != nil {
			return &k.header, k.data
		}
		return nil, nil
	})
	answer, err := replies.Next()
	for ; err == nil; answer, err = replies.Next() {
		s.mu.Lock()
		k := s.calls[answer.Cookie]
		delete(s.calls, answer.Cookie)
		s.mu.Unlock()
		if k.answer = answer; answer.Errno == nbd.ENOSPC {
			k.err = fmt.Errorf("%s has no space left: make room on its file system", s.peer)
		} else if answer.Errno != nbd.Success {
			k.err = fmt.Errorf("%s: %w", s.peer, answer.Errno.Err())
		}
		close(k.done)
	}
	_ = s.Raw.Close()
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ended = fmt.Errorf("%s: %w", s.peer, err); nbd.IsHangUp(err) {
		s.ended = fmt.Errorf("%s is no longer served: see flubberctl status, and run the command again", s.peer)
	}
	for _, k := range s.calls {
		k.err = s.ended
		close(k.done)
	}
}

// status returns the map of a metadata context, for one goroutine that moves
// forward. It asks far ahead and remembers, to save a round trip for each range.
func (s *session) status(name string) extent.Map {
	var known extent.List
	return func(_ context.Context, r extent.Range) (extent.List, error) {
		if !s.HasContext(name) {
			return extent.List{{Range: r}}, nil
		}
		i := slices.IndexFunc(known, func(e extent.Extent) bool { return e.Start <= r.Start && r.Start < e.End })
		if i < 0 {
			k := s.start(nbd.CmdBlockStatus, extent.Range{Start: r.Start, End: min(s.Info.Size, r.Start+nbd.MaxStatusLength)}, nil)
			if err := k.wait(); err != nil {
				return nil, err
			}
			i, known = 0, k.answer.Status[name]
		}
		known = known[i:]
		return extent.List{{Range: known[0].Intersect(r), Set: known[0].Set}}, nil
	}
}

// largestZeroing keeps the length of a request within its 32 bits.
const largestZeroing = blk.GiB

// zero clears what does not read as zeroes already. zeroes is the session's own map of that.
func (s *session) zero(ctx context.Context, zeroes extent.Map, r extent.Range) error {
	return zeroes.Walk(ctx, r, func(e extent.Extent) error {
		if e.Set {
			return nil
		}
		for piece := range e.Pieces(largestZeroing) {
			if err := s.start(nbd.CmdWriteZeroes, piece, nil).wait(); err != nil {
				return err
			}
		}
		return nil
	})
}

func (s *session) flush() error { return s.start(nbd.CmdFlush, extent.Range{}, nil).wait() }
