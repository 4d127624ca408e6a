package nbdserver

import (
	"bytes"
	"fmt"
	"io"
	"math"
	"syscall"
	"testing"
	"unsafe"

	"pgregory.net/rapid"

	"flubber/blk"
	"flubber/internal/nbd"
	"flubber/internal/testkit/nbdtest"
)

func TestCommandsReachTheSchedulerAsSent(t *testing.T) {
	h := newHost(t, blk.MiB)
	p := attachPeer(t, h.guestSocket)
	for _, c := range []struct {
		sent nbd.Header
		want blk.IO
	}{
		{nbd.Header{Command: nbd.CmdWrite, Flags: nbd.CmdFUA, Offset: 7, Length: 3}, blk.IO{Op: blk.Write, FUA: true, Offset: 7, Length: 3}},
		{nbd.Header{Command: nbd.CmdFlush, Offset: 5, Length: 5}, blk.IO{Op: blk.Flush}},
		{nbd.Header{Command: nbd.CmdTrim, Flags: nbd.CmdFUA, Offset: 1, Length: 9}, blk.IO{Op: blk.Discard, FUA: true, Offset: 1, Length: 9}},
		{nbd.Header{Command: nbd.CmdWriteZeroes, Length: 9}, blk.IO{Op: blk.WriteZeroes, Length: 9}},
		{nbd.Header{Command: nbd.CmdWriteZeroes, Flags: nbd.CmdNoHole, Length: 9}, blk.IO{Op: blk.WriteZeroes, KeepAllocated: true, Length: 9}},
	} {
		var payload []byte
		if c.sent.Command == nbd.CmdWrite {
			payload = make([]byte, c.sent.Length)
		}
		p.post(c.sent, payload)
		p.expect(nbd.Success)
		seen := h.port.Requests()
		got := seen[len(seen)-1].IO
		if got.Data = nil; fmt.Sprint(got) != fmt.Sprint(c.want) {
			t.Errorf("the scheduler got %+v, want %+v", got, c.want)
		}
	}
}

func TestRefusedRequestsLeaveTheStreamInStep(t *testing.T) {
	const size, cache = 33 * blk.MiB, 5
	h := newHost(t, size)
	p := attachPeer(t, h.guestSocket)
	for _, c := range []struct {
		sent nbd.Header
		want nbd.Errno
	}{
		{span(nbd.CmdRead, size-1, 2), nbd.EINVAL},
		{span(nbd.CmdTrim, size, 1), nbd.EINVAL},
		{span(nbd.CmdWrite, size-1, 300*blk.KiB), nbd.ENOSPC},
		{span(nbd.CmdWriteZeroes, size-1, 2), nbd.ENOSPC},
		{nbd.Header{Command: nbd.CmdRead, Offset: math.MaxUint64, Length: 2}, nbd.EINVAL},
		{nbd.Header{Command: nbd.CmdWrite, Offset: 1 << 63, Length: 2}, nbd.ENOSPC},
		{span(nbd.CmdRead, 0, nbd.MaxPayload+1), nbd.EINVAL},
		{span(nbd.CmdWrite, 0, nbd.MaxPayload+1), nbd.EINVAL},
		{nbd.Header{Command: nbd.CmdWrite, Flags: nbd.CmdNoHole, Length: 512}, nbd.EINVAL},
		{span(cache, 0, 512), nbd.EINVAL},
		{span(999, 0, 512), nbd.EINVAL},
		{span(nbd.CmdRead, 0, 0), nbd.Success},
		{span(nbd.CmdWrite, size, 0), nbd.Success},
	} {
		var payload []byte
		if c.sent.Command == nbd.CmdWrite {
			payload = make([]byte, c.sent.Length)
		}
		p.post(c.sent, payload)
		if got := p.reply(); got.Errno != c.want || got.Cookie != p.cookie {
			t.Errorf("%+v got %+v, want error %d", c.sent, got, c.want)
		}
	}
	if seen := h.port.Requests(); len(seen) > 0 {
		t.Errorf("the scheduler got %+v", seen[0].IO)
	}
}

func TestReadOnlyVolumeRefusesChanges(t *testing.T) {
	h := newHost(t, blk.MiB)
	e, _, _ := h.add(Volume{Name: "b", Size: blk.MiB, ReadOnly: true})
	p := attachPeer(t, nbdtest.Listen(h.t, "unix", h.guestSocket+"b", e.Serve))
	if !p.Info.Flags.Has(nbd.FlagReadOnly) {
		t.Errorf("the flags are %#x", p.Info.Flags)
	}
	p.postWrite(0, nbdtest.Noise(1, 512))
	p.post(span(nbd.CmdTrim, 0, 512), nil)
	p.post(span(nbd.CmdWriteZeroes, 0, 512), nil)
	for range 3 {
		p.expect(nbd.EPERM)
	}
	p.read(0, 512)
}

func TestLargestRequests(t *testing.T) {
	h := newHost(t, nbd.MaxPayload+1)
	p, data := attachPeer(t, h.guestSocket), nbdtest.Noise(1, nbd.MaxPayload)
	p.write(1, data)
	if !bytes.Equal(p.read(1, nbd.MaxPayload), data) {
		t.Error("32 MiB came back changed")
	}

	h.export.Resize(8 * blk.GiB)
	c := newConn(h.export, false, client{})
	for _, command := range []nbd.Command{nbd.CmdTrim, nbd.CmdWriteZeroes} {
		if got := c.check(&nbd.Header{Command: command, Offset: 4 << 30, Length: math.MaxUint32}); got != nbd.Success {
			t.Errorf("command %d on 4 GiB got error %d", command, got)
		}
	}
}

func TestDeviceErrorsReachTheClient(t *testing.T) {
	h := newHost(t, blk.MiB)
	p := attachPeer(t, h.guestSocket)
	for cause, want := range map[error]nbd.Errno{
		syscall.ENOSPC: nbd.ENOSPC, syscall.EDQUOT: nbd.ENOSPC, syscall.EIO: nbd.EIO, io.ErrUnexpectedEOF: nbd.EIO,
	} {
		h.port.On(func() { h.port.Fail = func(*blk.Request) error { return fmt.Errorf("disk: %w", cause) } })
		p.post(span(nbd.CmdRead, 0, 512), nil)
		p.expect(want) // no payload follows
		p.postWrite(0, nbdtest.Noise(1, 512))
		p.expect(want)
	}
}

func TestRequestsRunTogetherAndRepliesComeOutOfOrder(t *testing.T) {
	h := newHost(t, blk.MiB)
	p := attachPeer(t, h.guestSocket)
	h.port.HoldAll(nbdtest.Started)
	p.flood(32, span(nbd.CmdRead, 0, 4096))
	h.port.AwaitHolding(t, 32)
	h.port.On(func() {
		for _, r := range h.port.Held[nbdtest.Started] {
			if uintptr(unsafe.Pointer(&r.Data[0][0]))%4096 != 0 {
				t.Error("a buffer is not aligned for O_DIRECT")
			}
		}
	})
	h.port.Release()
	for want := uint64(32); want > 0; want-- {
		if got := p.reply().Cookie; got != want {
			t.Fatalf("reply %d came in place of %d", got, want)
		}
		p.bytes(4096)
	}
}

func TestFlushIsRunOnAConnectionThatWroteNothing(t *testing.T) {
	h := newHost(t, blk.MiB)
	attachPeer(t, h.guestSocket).write(0, nbdtest.Noise(1, 512))
	other := attachPeer(t, h.guestSocket)
	other.post(nbd.Header{Command: nbd.CmdFlush}, nil)
	other.expect(nbd.Success)
	if seen := h.port.Requests(); len(seen) != 2 || seen[1].Op != blk.Flush {
		t.Errorf("the scheduler got %+v", seen)
	}
}

func TestStreamMayBeCutAnywhere(t *testing.T) {
	const size = blk.MiB
	h := newHost(t, size)
	p, model, source := attachPeer(t, h.guestSocket), make([]byte, size), nbdtest.Noise(1, 2*size)
	lengths := rapid.OneOf(rapid.IntRange(1, 5000), rapid.IntRange(stageSize-64, stageSize+64), rapid.IntRange(maxChunk-2, maxChunk+2))
	rapid.Check(t, func(r *rapid.T) {
		var stream []byte
		writes := rapid.SliceOfN(lengths, 1, 3).Draw(r, "lengths")
		for _, length := range writes {
			offset := rapid.IntRange(0, int(size)-length).Draw(r, "offset")
			data := source[rapid.IntRange(0, int(size)).Draw(r, "data"):][:length]
			stream = append(stream, p.message(span(nbd.CmdWrite, blk.Bytes(offset), blk.Bytes(length)), data)...)
			copy(model[offset:], data)
		}
		for len(stream) > 0 {
			n := min(len(stream), rapid.OneOf(rapid.IntRange(1, 40), lengths).Draw(r, "cut"))
			_, err := p.Wire.Write(stream[:n])
			nbdtest.Must(t, err)
			stream = stream[n:]
			h.port.On(func() {})
		}
		for range writes {
			p.expect(nbd.Success)
		}
		if !bytes.Equal(p.read(0, size), model) {
			r.Fatal("the volume differs from the model")
		}
	})
}

func TestGarbageEndsOnlyItsConnection(t *testing.T) {
	h := newHost(t, blk.MiB)
	good, bad := attachPeer(t, h.guestSocket), attachPeer(t, h.guestSocket)
	_, err := bad.Wire.Write(nbdtest.Noise(1, 100))
	nbdtest.Must(t, err)
	bad.expectHangUp()
	good.read(0, 512)
}
