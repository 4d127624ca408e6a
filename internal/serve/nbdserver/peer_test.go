package nbdserver

import (
	"encoding/binary"
	"io"
	"net"
	"testing"
	"time"

	"flubber/blk"
	"flubber/internal/nbd"
	"flubber/internal/testkit/nbdtest"
)

// peer is a client that the test drives message by message.
type peer struct {
	*nbd.Conn
	t      testing.TB
	cookie uint64
}

func dialPeer(t testing.TB, network, address string) *peer {
	t.Helper()
	c, err := net.Dial(network, address)
	nbdtest.Must(t, err)
	t.Cleanup(func() { _ = c.Close() })
	nbdtest.Must(t, c.SetDeadline(time.Now().Add(nbdtest.Timeout)))
	return &peer{Conn: &nbd.Conn{Raw: c, Wire: c}, t: t}
}

func greetPeer(t testing.TB, socket string) *peer {
	t.Helper()
	p := dialPeer(t, "unix", socket)
	nbdtest.Must(t, p.Greet())
	return p
}

func attachPeer(t testing.TB, socket string) *peer {
	t.Helper()
	p := greetPeer(t, socket)
	nbdtest.Must(t, p.Choose("a"))
	return p
}

func (p *peer) close() { _ = p.Raw.Close() }

func (p *peer) optionReply() (nbd.ReplyType, []byte) {
	p.t.Helper()
	var r nbd.OptionReplyHeader
	nbdtest.Must(p.t, binary.Read(p.Wire, nbd.Order, &r))
	return r.Type, p.bytes(blk.Bytes(r.Length))
}

func (p *peer) listNames() (names []string) {
	p.t.Helper()
	nbdtest.Must(p.t, p.Send(nbd.OptList, nil))
	for kind, data := p.optionReply(); kind == nbd.RepServer; kind, data = p.optionReply() {
		names = append(names, string(data[4:]))
	}
	return names
}

func (p *peer) bytes(n blk.Bytes) []byte {
	p.t.Helper()
	data := make([]byte, n)
	_, err := io.ReadFull(p.Wire, data)
	nbdtest.Must(p.t, err)
	return data
}

// message returns a request with the next cookie.
func (p *peer) message(h nbd.Header, payload []byte) []byte {
	p.cookie++
	h.Cookie = p.cookie
	return append(p.AppendRequest(nil, &h), payload...)
}

func (p *peer) post(h nbd.Header, payload []byte) {
	p.t.Helper()
	_, err := p.Wire.Write(p.message(h, payload))
	nbdtest.Must(p.t, err)
}

// flood sends n requests in one write, since many small ones would fill the socket.
func (p *peer) flood(n int, h nbd.Header) {
	p.t.Helper()
	var messages []byte
	for range n {
		messages = append(messages, p.message(h, nil)...)
	}
	_, err := p.Wire.Write(messages)
	nbdtest.Must(p.t, err)
}

func (p *peer) reply() nbd.Reply {
	p.t.Helper()
	r, err := p.ParseReply(p.bytes(blk.Bytes(p.ReplySize())))
	nbdtest.Must(p.t, err)
	return r
}

func (p *peer) expect(want nbd.Errno) {
	p.t.Helper()
	if got := p.reply().Errno; got != want {
		p.t.Fatalf("the reply has error %d, want %d", got, want)
	}
}

func (p *peer) expectHangUp() {
	p.t.Helper()
	if n, err := p.Wire.Read(make([]byte, 1)); n > 0 || !nbd.IsHangUp(err) {
		p.t.Fatalf("read %d bytes and %v, want the end of the connection", n, err)
	}
}

func span(c nbd.Command, offset, length blk.Bytes) nbd.Header {
	return nbd.Header{Command: c, Offset: uint64(offset), Length: uint32(length)}
}

func (p *peer) postWrite(offset blk.Bytes, data []byte) {
	p.t.Helper()
	p.post(span(nbd.CmdWrite, offset, blk.Bytes(len(data))), data)
}

func (p *peer) write(offset blk.Bytes, data []byte) {
	p.t.Helper()
	p.postWrite(offset, data)
	p.expect(nbd.Success)
}

func (p *peer) read(offset, length blk.Bytes) []byte {
	p.t.Helper()
	p.post(span(nbd.CmdRead, offset, length), nil)
	p.expect(nbd.Success)
	return p.bytes(length)
}
