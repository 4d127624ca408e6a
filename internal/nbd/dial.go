package nbd

import (
	"context"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"time"

	"flubber/blk"
)

// Conn is a client's connection to a server.
type Conn struct {
	Framing
	Raw      net.Conn
	Wire     net.Conn // raw, or TLS over it
	Info     Info
	Contexts []Context

	padded bool
}

// Negotiate does a client's handshake on c, for simple replies and no TLS. It
// reads nothing ahead, so raw can then be given to the kernel.
func Negotiate(raw net.Conn, export string) (Info, error) {
	c := Conn{Raw: raw, Wire: raw}
	if err := c.Greet(); err != nil {
		return Info{}, err
	}
	err := c.Choose(export)
	return c.Info, err
}

// Connect opens a connection that is ready for requests, with those of the
// metadata contexts that the server has.
func Connect(ctx context.Context, u URI, id ClientID, contexts ...string) (*Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, HandshakeTimeout)
	defer cancel()
	raw, err := new(net.Dialer).DialContext(ctx, u.network, u.Address)
	if err != nil {
		return nil, fmt.Errorf("reach the NBD server: %w", err)
	}
	spare := context.AfterFunc(ctx, func() { _ = raw.Close() })
	c := &Conn{Raw: raw, Wire: raw}
	err = c.Negotiate(u, id, contexts...)
	if !spare() {
		err = fmt.Errorf("no answer (qemu-nbd takes one client unless it has --shared): %w", ctx.Err())
	}
	if err != nil {
		_ = raw.Close()
		return nil, fmt.Errorf("NBD server %s: %w", u.Address, err)
	}
	return c, nil
}

// Negotiate does the whole handshake, and offers the dmClock extension.
func (c *Conn) Negotiate(u URI, id ClientID, contexts ...string) error {
	if err := KeepAlive(c.Raw); err != nil {
		return err
	}
	if err := c.Greet(); err != nil {
		return err
	}
	if u.secure {
		if err := c.StartTLS(u); err != nil {
			return fmt.Errorf("start TLS: %w", err)
		}
	}
	err := c.Ask(OptDMClock, id[:])
	if _, refused := errors.AsType[*Refusal](err); err != nil && !refused {
		return err
	}
	c.DMClock = err == nil
	if err := c.AskContexts(u.Export, contexts...); err != nil {
		return err
	}
	return c.Choose(u.Export)
}

// Greet reads the server's greeting and answers it.
func (c *Conn) Greet() error {
	var g Greeting
	if err := binary.Read(c.Wire, Order, &g); err != nil {
		return fmt.Errorf("read the greeting: %w", err)
	}
	if g.Magic != MagicGreeting {
		return errors.New("it does not speak NBD")
	}
	if g.Style != MagicOption || g.Flags&FixedNewstyle == 0 {
		return errors.New("it does not offer the fixed newstyle handshake")
	}
	c.padded = g.Flags&NoZeroes == 0
	return binary.Write(c.Wire, Order, uint32(g.Flags&(FixedNewstyle|NoZeroes)))
}

// StartTLS secures the connection with the certificates that u names.
func (c *Conn) StartTLS(u URI) error {
	config, err := u.tlsConfig()
	if err != nil {
		return err
	}
	if err := c.Ask(OptStartTLS, nil); err != nil {
		return err
	}
	secured := tls.Client(c.Raw, config)
	c.Wire = secured
	return secured.Handshake()
}

// Choose selects an export, which ends the handshake.
func (c *Conn) Choose(export string) error {
	c.Info = Info{Block: 1, Payload: MaxPayload}
	wishes := Order.AppendUint16(Order.AppendUint16(EncodeName(export), 1), uint16(InfoBlockSize))
	err := c.Ask(OptGo, wishes)
	if r, ok := errors.AsType[*Refusal](err); ok && r.Kind == RepUnsupported {
		err = c.chooseByName(export)
	}
	if err == nil && !c.Info.Flags.Has(FlagHasFlags) {
		err = errors.New("the server did not describe it")
	}
	if err != nil {
		return fmt.Errorf("export %q: %w", export, err)
	}
	c.Info.Size -= c.Info.Size % c.Info.Block
	return nil
}

const sizeAndFlags = 8 + 2

// chooseByName is for servers that are older than OptGo.
func (c *Conn) chooseByName(export string) error {
	if err := c.Send(OptExportName, []byte(export)); err != nil {
		return err
	}
	answer := make([]byte, sizeAndFlags+ExportNamePadding)
	if !c.padded {
		answer = answer[:sizeAndFlags]
	}
	if _, err := io.ReadFull(c.Wire, answer); err != nil {
		return err
	}
	return c.learnSize(answer)
}

// Send sends an option without waiting for its replies.
func (c *Conn) Send(o Option, data []byte) error {
	return WriteMessage(c.Wire, OptionHeader{MagicOption, o, uint32(len(data))}, data)
}

// Ask sends an option and reads its replies. An error reply is a *Refusal.
func (c *Conn) Ask(o Option, data []byte) error {
	// A server that hung up may have said why first, as with a certificate it refused.
	if err := c.Send(o, data); err != nil && !IsHangUp(err) {
		return err
	}
	for {
		var r OptionReplyHeader
		if err := binary.Read(c.Wire, Order, &r); err != nil {
			return err
		}
		if r.Magic != MagicOptionReply || r.Option != o || r.Length > MaxOptionLength {
			return errors.New("a reply to an option is malformed")
		}
		data := make([]byte, r.Length)
		if _, err := io.ReadFull(c.Wire, data); err != nil {
			return err
		}
		switch {
		case r.Type == RepAck:
			return nil
		case r.Type&RepError != 0:
			return Refuse(r.Type, explain(r.Type, data))
		case r.Type == RepMetaContext:
			if err := c.learnContext(data); err != nil {
				return err
			}
		case r.Type == RepInfo:
			if err := c.learn(data); err != nil {
				return err
			}
		}
	}
}

func explain(kind ReplyType, message []byte) string {
	switch {
	case kind == RepTLSRequired:
		return "the server needs TLS; use the scheme nbds"
	case len(message) > 0:
		return fmt.Sprintf("the server says %#q", message)
	case kind == RepUnknown:
		return "the server has no such export"
	}
	return fmt.Sprintf("the server refuses, with error %d", kind-RepError)
}

// maxBlock is the largest minimum block size that the protocol allows.
const maxBlock = 64 * blk.KiB

func (c *Conn) learn(data []byte) error {
	if len(data) < 2 {
		return errors.New("a description of the export is empty")
	}
	kind, data := InfoType(Order.Uint16(data)), data[2:]
	switch {
	case kind == InfoExport && len(data) == sizeAndFlags:
		return c.learnSize(data)
	case kind == InfoBlockSize && len(data) == 3*4:
		block, payload := blk.Bytes(Order.Uint32(data)), blk.Bytes(Order.Uint32(data[8:]))
		if block == 0 || block&(block-1) != 0 || block > maxBlock || payload < block {
			return fmt.Errorf("block sizes from %d to %d are impossible", block, payload)
		}
		c.Info.Block, c.Info.Payload = block, min(payload-payload%block, MaxPayload)
	}
	return nil
}

func (c *Conn) learnSize(data []byte) error {
	size := Order.Uint64(data)
	if size > math.MaxInt64 {
		return fmt.Errorf("a size of %d is impossible", size)
	}
	c.Info.Size, c.Info.Flags = blk.Bytes(size), Flags(Order.Uint16(data[8:]))
	return nil
}

// Disconnect says farewell if the server still listens.
func (c *Conn) Disconnect() {
	_ = c.Raw.SetDeadline(time.Now().Add(CloseTimeout))
	_, _ = c.Wire.Write(c.AppendRequest(nil, &Header{Command: CmdDisconnect}))
	_ = c.Wire.Close()
}
