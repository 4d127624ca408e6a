package nbdserver

import (
	"bytes"
	"errors"
	"os"
	"slices"
	"strings"
	"testing"

	"flubber/blk"
	"flubber/internal/nbd"
	"flubber/internal/testkit/nbdtest"
)

func expectRefusal(t *testing.T, err error, want nbd.ReplyType) {
	t.Helper()
	if r, ok := errors.AsType[*nbd.Refusal](err); !ok || r.Kind != want {
		t.Fatalf("got %v, want refusal %d", err, want-nbd.RepError)
	}
}

func TestGuestSocketServesItsVolumeUnderAnyName(t *testing.T) {
	h := newHost(t, blk.MiB)
	h.add(Volume{Name: "b", Size: 4096})
	want := nbd.FlagHasFlags | nbd.FlagFlush | nbd.FlagFUA | nbd.FlagTrim | nbd.FlagWriteZeroes | nbd.FlagMultiConn
	for _, name := range []string{"", "a", "b", strings.Repeat("x", nbd.MaxNameLength)} {
		info, err := nbd.Negotiate(dialPeer(t, "unix", h.guestSocket).Raw, name)
		nbdtest.Must(t, err)
		if info.Size != blk.MiB || info.Flags != want || info.Block != 1 || info.Payload != nbd.MaxPayload {
			t.Errorf("export %.8q is %+v", name, info)
		}
	}
	if names := greetPeer(t, h.guestSocket).listNames(); !slices.Equal(names, []string{"a"}) {
		t.Errorf("the guest's socket lists %q", names)
	}
}

func TestExportNameIsPaddedUnlessNoZeroesIsAgreed(t *testing.T) {
	h := newHost(t, blk.MiB)
	for flags, padding := range map[byte]blk.Bytes{0: 124, nbd.FixedNewstyle: 124, nbd.FixedNewstyle | nbd.NoZeroes: 0} {
		p := dialPeer(t, "unix", h.guestSocket)
		if got := string(p.bytes(18)); got != "NBDMAGICIHAVEOPT\x00\x03" {
			t.Fatalf("the greeting is %q", got)
		}
		_, err := p.Wire.Write(append([]byte{0, 0, 0, flags}, optionBytes(nbd.OptExportName, nil)...))
		nbdtest.Must(t, err)
		want := append([]byte{0, 0, 0, 0, 0, 0x10, 0, 0, 0x01, 0x6d}, make([]byte, padding)...)
		if got := p.bytes(10 + padding); !bytes.Equal(got, want) {
			t.Errorf("with flags %d the answer is %x", flags, got)
		}
		p.read(0, 512)
	}
}

func TestBadOptionsAreReadOffAndRefused(t *testing.T) {
	const extendedHeaders nbd.Option = 11
	p := greetPeer(t, newHost(t, blk.MiB).guestSocket)
	for _, c := range []struct {
		option nbd.Option
		data   []byte
		want   nbd.ReplyType
	}{
		{extendedHeaders, nil, nbd.RepUnsupported},
		{nbd.OptStructuredReply, []byte{1}, nbd.RepInvalid},
		{nbd.OptSetMetaContext, nbd.ContextQuery{Queries: []string{nbd.Allocation}}.Encode(), nbd.RepInvalid},
		{nbd.OptListMetaContext, []byte{0, 0, 0, 0, 255, 255, 255, 255}, nbd.RepInvalid},
		{1234, nbdtest.Noise(1, 100*blk.KiB), nbd.RepUnsupported},
		{nbd.OptStartTLS, nil, nbd.RepUnsupported},
		{nbd.OptGo, nbdtest.Noise(1, 100*blk.KiB), nbd.RepTooBig},
		{nbd.OptGo, nil, nbd.RepInvalid},
		{nbd.OptGo, []byte{255, 255, 255, 255, 0, 0}, nbd.RepInvalid},
		{nbd.OptInfo, []byte{0, 0, 0, 0, 0, 1}, nbd.RepInvalid},
		{nbd.OptList, []byte{1}, nbd.RepInvalid},
		{nbd.OptDMClock, []byte{1}, nbd.RepInvalid},
	} {
		expectRefusal(t, p.Ask(c.option, c.data), c.want)
	}
	nbdtest.Must(t, p.Choose(""))
	p.read(0, 512)
}

func TestInfoDescribesWithoutAttaching(t *testing.T) {
	h := newHost(t, blk.MiB)
	p := greetPeer(t, h.guestSocket)
	nbdtest.Must(t, p.Ask(nbd.OptInfo, []byte{0, 0, 0, 0, 0, 0}))
	if guests, _ := h.export.Clients(); p.Info.Size != blk.MiB || guests != 0 {
		t.Errorf("the size is %d and %d guests are attached", p.Info.Size, guests)
	}
	nbdtest.Must(t, p.Ask(nbd.OptAbort, nil))
	p.expectHangUp()
}

func TestUnknownClientFlagsEndTheHandshake(t *testing.T) {
	p := dialPeer(t, "unix", newHost(t, blk.MiB).guestSocket)
	p.bytes(18)
	_, err := p.Wire.Write([]byte{0, 0, 0, 7})
	nbdtest.Must(t, err)
	p.expectHangUp()
}

func TestConnectionsAreLimited(t *testing.T) {
	h := newHost(t, blk.MiB)
	for range maxHandshakes {
		greetPeer(t, h.guestSocket)
	}
	dialPeer(t, "unix", h.guestSocket).expectHangUp()

	var last *peer
	for range maxConnections {
		last = attachPeer(t, h.backSocket)
	}
	late := greetPeer(t, h.backSocket)
	expectRefusal(t, late.Choose("a"), nbd.RepPolicy)
	last.read(0, 512)
	last.close()
	nbdtest.Must(t, late.Choose("a"))
}

func TestResizeReachesOldAndNewConnections(t *testing.T) {
	h := newHost(t, 2*blk.MiB)
	h.export.Resize(blk.MiB)
	old := attachPeer(t, h.guestSocket)
	h.export.Resize(2 * blk.MiB)
	old.write(blk.MiB, nbdtest.Noise(1, 512))
	if fresh := attachPeer(t, h.guestSocket); old.Info.Size != blk.MiB || fresh.Info.Size != 2*blk.MiB {
		t.Errorf("the sizes were %d and %d", old.Info.Size, fresh.Info.Size)
	}
}

// TestMain looks for leaked goroutines.
func TestAThousandAttachmentsLeakNothing(t *testing.T) {
	h := newHost(t, blk.MiB)
	descriptors := func() int {
		open, err := os.ReadDir("/proc/self/fd")
		nbdtest.Must(t, err)
		return len(open)
	}
	before := descriptors()
	for i := range 1000 {
		p := greetPeer(t, []string{h.guestSocket, h.backSocket}[i%2])
		if i%5 > 0 {
			nbdtest.Must(t, p.Choose("a"))
		}
		switch i % 5 {
		case 1:
			p.read(0, 4096)
			p.Disconnect()
		case 2:
			p.post(span(nbd.CmdRead, 0, blk.MiB), nil)
		case 3:
			p.post(span(nbd.CmdWrite, 0, 8192), nbdtest.Noise(1, 100))
		}
		p.close()
	}
	h.awaitIdle()
	nbdtest.Eventually(t, "the descriptors are closed", func() bool { return descriptors() <= before })
}
