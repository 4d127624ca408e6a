package nbdserver

import (
	"bytes"
	"io"
	"net"
	"slices"
	"testing"
	"time"

	"flubber/blk"
	"flubber/internal/nbd"
	"flubber/internal/testkit/nbdtest"
)

func optionBytes(o nbd.Option, data []byte) []byte {
	var b bytes.Buffer
	_ = nbd.WriteMessage(&b, nbd.OptionHeader{Magic: nbd.MagicOption, Option: o, Length: uint32(len(data))}, data)
	return b.Bytes()
}

func everyCommand(f nbd.Framing) []byte {
	p := peer{Conn: &nbd.Conn{Framing: f}}
	return slices.Concat(
		p.message(nbd.Header{Command: nbd.CmdWrite, Flags: nbd.CmdFUA, Offset: 3, Length: 9}, nbdtest.Noise(1, 9)),
		p.message(span(nbd.CmdRead, 0, 300*blk.KiB), nil),
		p.message(span(nbd.CmdWrite, blk.MiB, 5), nbdtest.Noise(2, 5)),
		p.message(nbd.Header{Command: nbd.CmdWriteZeroes, Flags: nbd.CmdNoHole, Length: 4096}, nil),
		p.message(span(nbd.CmdTrim, 512, 512), nil),
		p.message(nbd.Header{Command: nbd.CmdFlush}, nil),
		p.message(nbd.Header{Command: nbd.CmdDisconnect}, nil))
}

// FuzzServer sends arbitrary bytes as a client's options and requests. The port
// panics at a request outside the volume; the connection must end and give back
// all that it held, and a neighbour on the same thread must still be served.
func FuzzServer(f *testing.F) {
	flags, name := []byte{0, 0, 0, 3}, append(nbd.EncodeName("a"), 0, 0)
	f.Add(slices.Concat(flags, optionBytes(nbd.OptGo, name)), everyCommand(nbd.Framing{}), false)
	f.Add(slices.Concat(flags, optionBytes(nbd.OptList, nil), optionBytes(nbd.OptInfo, name), optionBytes(nbd.OptExportName, []byte("a"))),
		everyCommand(nbd.Framing{}), true)
	f.Add(slices.Concat(flags, optionBytes(nbd.OptDMClock, make([]byte, 16)), optionBytes(nbd.OptGo, name)),
		everyCommand(nbd.Framing{DMClock: true}), false)
	f.Add(slices.Concat(flags, optionBytes(99, []byte("x")), optionBytes(nbd.OptStartTLS, nil), optionBytes(nbd.OptAbort, nil)), []byte{}, true)

	h := newHost(f, blk.MiB)
	other, otherPort, _ := h.add(Volume{Name: "neighbour", Size: 4096})
	neighbour := attachPeer(f, nbdtest.Listen(h.t, "unix", h.guestSocket+"2", other.Serve))
	nbdtest.Must(f, neighbour.Raw.SetDeadline(time.Time{}))

	f.Fuzz(func(t *testing.T, options, requests []byte, background bool) {
		socket := h.guestSocket
		if background {
			socket = h.backSocket
		}
		p := dialPeer(t, "unix", socket)
		go func() {
			_, _ = p.Raw.Write(slices.Concat(options, requests))
			_ = p.Raw.(*net.UnixConn).CloseWrite()
		}()
		if _, err := io.Copy(io.Discard, p.Raw); err != nil && !nbd.IsHangUp(err) {
			t.Fatal(err)
		}
		h.t, neighbour.t = t, t
		defer func() { h.t = f }()
		h.awaitIdle()
		neighbour.read(0, 512)
		h.port.On(func() { h.port.Seen, h.deferred.Seen, otherPort.Seen = nil, nil, nil })
	})
}
