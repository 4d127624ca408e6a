package nbd

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"slices"

	"flubber/blk"
	"flubber/internal/storage/extent"
)

// Answer is a whole reply, simple or structured. The data of a read is in its place.
type Answer struct {
	Reply
	Status map[string]extent.List // of CmdBlockStatus, by context
}

// Lookup returns a request that awaits its reply, and for a read where its data goes.
// It returns nil for a cookie that it does not know.
type Lookup func(cookie uint64) (h *Header, data []byte)

// Replies reads a client's replies, whose chunks a server may interleave.
type Replies struct {
	conn   *Conn
	r      *bufio.Reader
	lookup Lookup
	begun  map[uint64]*assembly
	head   [MaxReplySize]byte
}

// assembly is a structured reply of which some chunks have come.
type assembly struct {
	Answer
	filled blk.Bytes
}

// NewReplies reads the connection's replies through r.
func (c *Conn) NewReplies(r *bufio.Reader, lookup Lookup) *Replies {
	return &Replies{conn: c, r: r, lookup: lookup, begun: map[uint64]*assembly{}}
}

var errMalformedChunk = errors.New("the server sent a malformed structured reply")

// Next returns the next reply that is complete. After an error the connection is of no use.
func (rs *Replies) Next() (Answer, error) {
	for {
		magic, err := rs.r.Peek(4)
		if err != nil {
			return Answer{}, err
		}
		if !rs.conn.Structured || Order.Uint32(magic) != magicChunk {
			return rs.simple()
		}
		if answer, done, err := rs.chunk(); done || err != nil {
			return answer, err
		}
	}
}

func (rs *Replies) take(n int) ([]byte, error) {
	_, err := io.ReadFull(rs.r, rs.head[:n])
	return rs.head[:n], err
}

func errUnasked(cookie uint64) error {
	return fmt.Errorf("the server answered request %d, which it does not have", cookie)
}

func (rs *Replies) simple() (a Answer, _ error) {
	head, err := rs.take(rs.conn.ReplySize())
	if err == nil {
		a.Reply, err = rs.conn.ParseReply(head)
	}
	if err != nil {
		return a, err
	}
	switch h, data := rs.lookup(a.Cookie); {
	case h == nil:
		err = errUnasked(a.Cookie)
	case a.Errno != Success:
	case h.Command == CmdRead:
		_, err = io.ReadFull(rs.r, data)
	case h.Command == CmdBlockStatus:
		err = errMalformedChunk
	}
	return a, err
}

func (rs *Replies) chunk() (_ Answer, done bool, _ error) {
	head, err := rs.take(chunkSize)
	if err != nil {
		return Answer{}, false, err
	}
	flags, kind, cookie := Order.Uint16(head[4:]), chunkType(Order.Uint16(head[6:])), Order.Uint64(head[8:])
	h, data := rs.lookup(cookie)
	if h == nil {
		return Answer{}, false, errUnasked(cookie)
	}
	a := rs.begun[cookie]
	if a == nil {
		a = &assembly{Answer: Answer{Reply: Reply{Cookie: cookie}}}
	}
	if err := rs.payload(a, h, data, kind, blk.Bytes(Order.Uint32(head[16:]))); err != nil {
		return Answer{}, false, err
	}
	if flags&chunkDone == 0 {
		rs.begun[cookie] = a
		return Answer{}, false, nil
	}
	delete(rs.begun, cookie)
	incomplete := h.Command == CmdRead && a.filled != blk.Bytes(h.Length) || h.Command == CmdBlockStatus && len(a.Status) != len(rs.conn.Contexts)
	if a.Errno == Success && incomplete {
		return Answer{}, false, errMalformedChunk
	}
	return a.Answer, true, nil
}

func (rs *Replies) payload(a *assembly, h *Header, data []byte, kind chunkType, length blk.Bytes) error {
	switch {
	case kind == chunkNone && length == 0:
		return nil
	case h.Command == CmdRead && (kind == chunkData && length > 8 || kind == chunkHole && length == 8+4):
		return rs.content(a, h, data, kind, length)
	case h.Command == CmdBlockStatus && kind == chunkStatus && length%descriptorSize == 4 && length > 4 && length <= MaxPayload:
		return rs.status(a, h, length)
	case kind&anyError != 0 && length >= 4+2 && length <= MaxOptionLength:
		field, err := rs.take(4)
		if err != nil {
			return err
		}
		if a.Errno = Errno(Order.Uint32(field)); a.Errno == Success {
			a.Errno = EIO
		}
		_, err = rs.r.Discard(int(length) - 4)
		return err
	}
	return errMalformedChunk
}

func (rs *Replies) content(a *assembly, h *Header, data []byte, kind chunkType, length blk.Bytes) error {
	fields := blk.Bytes(8)
	if kind == chunkHole {
		fields += 4
	}
	field, err := rs.take(int(fields))
	if err != nil {
		return err
	}
	at, n := Order.Uint64(field)-h.Offset, uint64(length-fields)
	if kind == chunkHole {
		n = uint64(Order.Uint32(field[8:]))
	}
	if at > uint64(len(data)) || n > uint64(len(data))-at {
		return errMalformedChunk
	}
	a.filled += blk.Bytes(n)
	if kind == chunkHole {
		clear(data[at:][:n])
		return nil
	}
	_, err = io.ReadFull(rs.r, data[at:][:n])
	return err
}

// status keeps as much of a context's descriptors as was asked for and fits in a List.
func (rs *Replies) status(a *assembly, h *Header, length blk.Bytes) error {
	field, err := rs.take(4)
	if err != nil {
		return err
	}
	i := slices.IndexFunc(rs.conn.Contexts, func(c Context) bool { return c.ID == ContextID(Order.Uint32(field)) })
	if i < 0 {
		return errMalformedChunk
	}
	context, rest := rs.conn.Contexts[i], h.Range()
	_, telling := context.states()
	var list extent.List
	for range length / descriptorSize {
		if field, err = rs.take(descriptorSize); err != nil {
			return err
		}
		if len(list) < extent.Most {
			r := extent.Range{Start: rest.Start, End: min(rest.End, rest.Start+blk.Bytes(Order.Uint32(field)))}
			list, rest.Start = list.With(r, Order.Uint32(field[4:])&telling != 0), r.End
		}
	}
	if len(list) == 0 {
		return errMalformedChunk
	}
	if a.Status == nil {
		a.Status = map[string]extent.List{}
	}
	a.Status[context.Name] = list
	return nil
}

// HasContext reports whether the server answers CmdBlockStatus for a context.
func (c *Conn) HasContext(name string) bool {
	return slices.ContainsFunc(c.Contexts, func(context Context) bool { return context.Name == name })
}

// AskContexts agrees on structured replies and on those of the contexts that the server has, if it can.
func (c *Conn) AskContexts(export string, names ...string) error {
	if len(names) == 0 {
		return nil
	}
	err := c.Ask(OptStructuredReply, nil)
	if c.Structured = err == nil; c.Structured {
		err = c.Ask(OptSetMetaContext, ContextQuery{export, names}.Encode())
	}
	if _, refused := errors.AsType[*Refusal](err); refused {
		c.Contexts, err = nil, nil
	}
	return err
}

// mostContexts bounds what a server can make a client remember.
const mostContexts = 64

func (c *Conn) learnContext(data []byte) error {
	if len(data) < 4 || len(c.Contexts) == mostContexts {
		return errors.New("the list of metadata contexts is malformed")
	}
	c.Contexts = append(c.Contexts, Context{ContextID(Order.Uint32(data)), string(data[4:])})
	return nil
}
