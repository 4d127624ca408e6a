package nbdserver

import (
	"context"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"time"

	"flubber/internal/nbd"
)

// handshake is the server's side of fixed newstyle negotiation. It never reads
// ahead, because what follows belongs to the disk's thread.
type handshake struct {
	door
	raw      net.Conn
	wire     net.Conn // raw, or TLS over it
	deadline time.Time
	padded   bool
	client   client
	entered  bool // transmission has begun
}

// client is what a handshake learns of the other side.
type client struct {
	nbd.Framing
	id       nbd.ClientID
	who      identity
	origin   string
	selected []metaContext
}

func (h *handshake) run() error {
	h.deadline = time.Now().Add(nbd.HandshakeTimeout)
	if err := errors.Join(h.raw.SetDeadline(h.deadline), nbd.KeepAlive(h.raw)); err != nil {
		return err
	}
	if err := binary.Write(h.wire, nbd.Order, nbd.Greeting{Magic: nbd.MagicGreeting, Style: nbd.MagicOption, Flags: nbd.FixedNewstyle | nbd.NoZeroes}); err != nil {
		return err
	}
	var flags uint32
	if err := binary.Read(h.wire, nbd.Order, &flags); err != nil {
		return err
	}
	if flags&^(nbd.FixedNewstyle|nbd.NoZeroes) != 0 {
		return fmt.Errorf("the client sent unknown flags %#x", flags)
	}
	h.padded = flags&nbd.NoZeroes == 0
	for !h.entered {
		if err := h.nextOption(); err != nil {
			return err
		}
	}
	return nil
}

// optionHandlers may return a *Refusal, after which the handshake goes on.
var optionHandlers = map[nbd.Option]func(h *handshake, data []byte) error{
	nbd.OptExportName: (*handshake).exportName,
	nbd.OptAbort:      (*handshake).abort,
	nbd.OptList:       (*handshake).list,
	nbd.OptStartTLS:   (*handshake).startTLS,
	nbd.OptInfo:       (*handshake).info,
	nbd.OptGo:         (*handshake).goOn,
	nbd.OptDMClock:    (*handshake).dmClock,

	nbd.OptStructuredReply: (*handshake).structuredReply,
	nbd.OptListMetaContext: (*handshake).listContexts,
	nbd.OptSetMetaContext:  (*handshake).setContexts,
}

func (h *handshake) nextOption() error {
	var o nbd.OptionHeader
	if err := binary.Read(h.wire, nbd.Order, &o); err != nil {
		return err
	}
	if o.Magic != nbd.MagicOption {
		return fmt.Errorf("an option begins with %#x and not the NBD magic", o.Magic)
	}
	data := make([]byte, min(o.Length, nbd.MaxOptionLength))
	if _, err := io.ReadFull(h.wire, data); err != nil {
		return err
	}
	if _, err := io.CopyN(io.Discard, h.wire, int64(o.Length)-int64(len(data))); err != nil {
		return err
	}
	err := h.handle(o, data)
	// The protocol has no way to refuse OptExportName but to hang up.
	if r, ok := errors.AsType[*nbd.Refusal](err); ok && o.Option != nbd.OptExportName {
		if r.Kind == nbd.RepPolicy {
			h.log.Warn().Err(r).Stringer("client", h.raw.RemoteAddr()).Msg("refused an NBD client")
		}
		return h.reply(o.Option, r.Kind, []byte(r.Message))
	}
	return err
}

func (h *handshake) handle(o nbd.OptionHeader, data []byte) error {
	handler := optionHandlers[o.Option]
	switch {
	case h.trust != nil && !h.secure() && o.Option != nbd.OptStartTLS && o.Option != nbd.OptAbort:
		return nbd.Refuse(nbd.RepTLSRequired, "this server needs TLS and a client certificate; use an nbds:// URI")
	case handler == nil:
		return nbd.Refuse(nbd.RepUnsupported, "")
	case o.Length > nbd.MaxOptionLength:
		return nbd.Refuse(nbd.RepTooBig, "the option is too long")
	}
	return handler(h, data)
}

func (h *handshake) secure() bool { return h.wire != h.raw }

func (h *handshake) reply(o nbd.Option, kind nbd.ReplyType, data []byte) error {
	return nbd.WriteMessage(h.wire, nbd.OptionReplyHeader{Magic: nbd.MagicOptionReply, Option: o, Type: kind, Length: uint32(len(data))}, data)
}

var errMalformed = nbd.Refuse(nbd.RepInvalid, "the option's data is malformed")

func (h *handshake) abort([]byte) error {
	_ = h.reply(nbd.OptAbort, nbd.RepAck, nil) // the client need not wait for it
	_ = h.wire.Close()
	return io.EOF
}

func (h *handshake) list(data []byte) error {
	if len(data) != 0 {
		return errMalformed
	}
	for _, name := range h.names(h.client.who) {
		if err := h.reply(nbd.OptList, nbd.RepServer, nbd.EncodeName(name)); err != nil {
			return err
		}
	}
	return h.reply(nbd.OptList, nbd.RepAck, nil)
}

func (h *handshake) startTLS(data []byte) error {
	switch {
	case h.trust == nil:
		return nbd.Refuse(nbd.RepUnsupported, "this socket does not use TLS")
	case h.secure():
		return nbd.Refuse(nbd.RepInvalid, "TLS is in use already")
	case len(data) != 0:
		return errMalformed
	}
	trust := h.trust()
	if trust == nil {
		return nbd.Refuse(nbd.RepShutdown, "this host no longer serves others")
	}
	if err := h.reply(nbd.OptStartTLS, nbd.RepAck, nil); err != nil {
		return err
	}
	secured := tls.Server(h.raw, trust.tls)
	if err := secured.Handshake(); err != nil {
		return err
	}
	h.wire, h.client.who = secured, secured.ConnectionState().PeerCertificates
	return nil
}

func (h *handshake) dmClock(data []byte) error {
	if len(data) != len(nbd.ClientID{}) {
		return errMalformed
	}
	h.client.DMClock, h.client.id = true, nbd.ClientID(data)
	return h.reply(nbd.OptDMClock, nbd.RepAck, nil)
}

func (h *handshake) exportName(name []byte) error {
	return h.enter(string(name), func(info nbd.Info) error {
		answer := h.appendSizeAndFlags(nil, info)
		if h.padded {
			answer = append(answer, make([]byte, nbd.ExportNamePadding)...)
		}
		_, err := h.wire.Write(answer)
		return err
	})
}

func (h *handshake) goOn(data []byte) error {
	name, ok := nbd.ParseName(data)
	if !ok {
		return errMalformed
	}
	return h.enter(name, func(info nbd.Info) error { return h.describe(nbd.OptGo, info) })
}

func (h *handshake) info(data []byte) error {
	name, ok := nbd.ParseName(data)
	if !ok {
		return errMalformed
	}
	e, refused := h.find(h.client.who, name)
	if refused != nil {
		return refused
	}
	ctx, cancel := context.WithDeadline(context.Background(), h.deadline)
	defer cancel()
	info, err := e.inquire(ctx, h.background)
	if err != nil {
		return err
	}
	return h.describe(nbd.OptInfo, info)
}

// describe sends the block sizes unasked, which is allowed as they demand nothing.
func (h *handshake) describe(o nbd.Option, info nbd.Info) error {
	sizes := nbd.Order.AppendUint16(nil, uint16(nbd.InfoBlockSize))
	for _, size := range []uint32{uint32(info.Block), minChunk, uint32(info.Payload)} {
		sizes = nbd.Order.AppendUint32(sizes, size)
	}
	for _, data := range [][]byte{h.appendSizeAndFlags(nbd.Order.AppendUint16(nil, uint16(nbd.InfoExport)), info), sizes} {
		if err := h.reply(o, nbd.RepInfo, data); err != nil {
			return err
		}
	}
	return h.reply(o, nbd.RepAck, nil)
}

// enter gives the connection to an export. The client counts as attached
// before it is answered.
func (h *handshake) enter(name string, answer func(nbd.Info) error) error {
	e, refused := h.find(h.client.who, name)
	if refused != nil {
		return refused
	}
	h.client.origin = origin(h.raw, h.client.who)
	c := newConn(e, h.background, h.client)
	ctx, cancel := context.WithDeadline(context.Background(), h.deadline)
	defer cancel()
	info, err := e.admit(ctx, c)
	if err == nil {
		err = answer(info)
	}
	var t transport
	if err == nil {
		t, err = h.transport()
	}
	if err != nil {
		e.do(c.abort)
		return err
	}
	h.entered = true
	if !e.do(func() { c.start(t) }) {
		t.close()
	}
	return nil
}

func (h *handshake) transport() (transport, error) {
	if secured, ok := h.wire.(*tls.Conn); ok {
		return bridge(secured)
	}
	s, err := takeSocket(h.raw)
	return transport{socket: s}, err
}
