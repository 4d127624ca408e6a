package nbdclient

import (
	"bytes"
	"context"
	"io"
	"net"
	"slices"
	"testing"
	"time"

	"flubber/blk"
	"flubber/internal/nbd"
	"flubber/internal/storage/extent"
	"flubber/internal/testkit/nbdtest"
)

func optionReplyBytes(o nbd.Option, kind nbd.ReplyType, data []byte) []byte {
	var b bytes.Buffer
	_ = nbd.WriteMessage(&b, nbd.OptionReplyHeader{Magic: nbd.MagicOptionReply, Option: o, Type: kind, Length: uint32(len(data))}, data)
	return b.Bytes()
}

// script is a server that says the same whatever it is told.
type script struct {
	net.Conn
	says io.Reader
}

func (s script) Read(b []byte) (int, error) { return s.says.Read(b) }

func (script) Write(b []byte) (int, error) { return len(b), nil }

func (script) SetDeadline(time.Time) error { return nil }

func (script) Close() error { return nil }

// FuzzClient has a server say arbitrary bytes. Each call must end exactly once.
func FuzzClient(f *testing.F) {
	info := nbd.AppendSizeAndFlags([]byte{0, 0}, nbd.Info{Size: blk.MiB, Flags: nbd.FlagHasFlags | nbd.FlagFlush})
	f.Add(slices.Concat([]byte("NBDMAGICIHAVEOPT\x00\x03"),
		optionReplyBytes(nbd.OptDMClock, nbd.RepUnsupported, nil),
		optionReplyBytes(nbd.OptStructuredReply, nbd.RepUnsupported, nil),
		optionReplyBytes(nbd.OptGo, nbd.RepInfo, info),
		optionReplyBytes(nbd.OptGo, nbd.RepInfo, []byte{0, 3, 0, 0, 2, 0, 0, 0, 16, 0, 0, 1, 0, 0}),
		optionReplyBytes(nbd.OptGo, nbd.RepAck, nil),
		nbd.Framing{}.AppendReply(nil, nbd.Reply{Cookie: 2}),
		nbd.Framing{}.AppendReply(nil, nbd.Reply{Cookie: 1}), nbdtest.Noise(1, 8),
		nbd.Framing{}.AppendReply(nil, nbd.Reply{Cookie: 3, Errno: nbd.EIO})))
	structured, read := nbd.Framing{Structured: true}, &nbd.Header{Command: nbd.CmdRead, Cookie: 1, Length: 8}
	f.Add(slices.Concat([]byte("NBDMAGICIHAVEOPT\x00\x03"),
		optionReplyBytes(nbd.OptDMClock, nbd.RepUnsupported, nil),
		optionReplyBytes(nbd.OptStructuredReply, nbd.RepAck, nil),
		optionReplyBytes(nbd.OptSetMetaContext, nbd.RepMetaContext, []byte("\x00\x00\x00\x00"+nbd.Allocation)),
		optionReplyBytes(nbd.OptSetMetaContext, nbd.RepAck, nil),
		optionReplyBytes(nbd.OptGo, nbd.RepInfo, info),
		optionReplyBytes(nbd.OptGo, nbd.RepAck, nil),
		structured.AppendAnswer(nil, read, nbd.Success, false), nbdtest.Noise(1, 8),
		nbd.Context{Name: nbd.Allocation}.AppendStatus(nil, 4, extent.List{{Range: read.Range(), Set: true}}, true)))

	f.Fuzz(func(t *testing.T, says []byte) {
		server := script{says: bytes.NewReader(says)}
		l := &nbd.Conn{Raw: server, Wire: server}
		if l.Negotiate(nbd.URI{}, nbd.ClientID{}, nbd.Allocation) != nil {
			return
		}
		if l.Info.Size < 0 || l.Info.Block < 1 || l.Info.Payload < l.Info.Block || l.Info.Payload%l.Info.Block != 0 {
			t.Fatalf("the client accepted %+v", l.Info)
		}
		calls, ended := newCallQueue(l.Info, openLedger("", nil), nil), make([]int, 4)
		for i, c := range []nbd.Command{nbd.CmdRead, nbd.CmdWrite, nbd.CmdFlush, nbd.CmdBlockStatus} {
			calls.add(&call{Header: nbd.Header{Command: c, Length: 8}, data: make([]byte, 8), done: func(*call) { ended[i]++ }})
		}
		_, err := calls.take(t.Context(), nil)
		nbdtest.Must(t, err)
		if err := exchange(context.Background(), l, calls); err == nil {
			t.Fatal("the connection ended without a cause")
		}
		calls.rewind()
		calls.close()
		if !slices.Equal(ended, []int{1, 1, 1, 1}) {
			t.Fatalf("the calls ended %v times", ended)
		}
	})
}
