package nbdclient

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"strings"
	"syscall"
	"testing"

	"flubber/blk"
	"flubber/internal/nbd"
	"flubber/internal/testkit/nbdtest"
)

// volatileCache makes nbdkit keep writes from its image until a flush, so that a kill loses them.
var volatileCache = []string{"--filter=cache", "cache=writeback"}

func TestNoWriteIsLostWhenTheServerIsKilled(t *testing.T) {
	const size, block, depth = 256 * blk.KiB, 4096, 16
	server := nbdtest.StartNbdkit(t, size, volatileCache...)
	u, model, random := use(t, nbdtest.UnixURI(server.Socket)), make([]byte, size), rand.New(rand.NewPCG(3, 4))
	copy(model, nbdtest.Noise(0, block))
	u.write(0, model[:block])
	if server.Restart(); bytes.Equal(server.Stored(), model) {
		t.Fatal("a kill loses nothing, so the test proves nothing")
	}
	for round := range 60 {
		var waits []func() error
		for i, n := range random.Perm(int(size / block))[:depth] {
			offset := blk.Bytes(n * block)
			place := model[offset:][:block]
			copy(place, nbdtest.Noise(byte(round*depth+i), block))
			io := transfer(blk.Write, offset, bytes.Clone(place))
			if i == 0 {
				clear(place)
				io = blk.IO{Op: blk.WriteZeroes, Offset: offset, Length: block}
			}
			waits = append(waits, u.begin(&blk.Command{IO: io}))
		}
		if round%12 == 11 {
			server.Restart()
		}
		for _, wait := range waits {
			nbdtest.Must(t, wait())
		}
	}
	server.Restart()
	if !bytes.Equal(u.read(0, size), model) {
		t.Error("a read after the restart misses answered writes")
	}
	server.Restart()
	nbdtest.Must(t, u.flush())
	server.Kill()
	if !bytes.Equal(server.Stored(), model) {
		t.Error("the flush left writes behind")
	}
}

func TestFUAIsDurableOnAServerWithoutIt(t *testing.T) {
	server := nbdtest.StartNbdkit(t, blk.MiB, append([]string{"--filter=fua"}, volatileCache...)...)
	u, io := use(t, nbdtest.UnixURI(server.Socket)), transfer(blk.Write, 0, nbdtest.Noise(1, 4096))
	io.FUA = true
	nbdtest.Must(t, u.run(io))
	server.Kill()
	if u.first.Flags.Has(nbd.FlagFUA) || !bytes.HasPrefix(server.Stored(), nbdtest.Noise(1, 4096)) {
		t.Errorf("the write is not in the image; the server's flags are %#x", u.first.Flags)
	}
}

func TestCloseFlushesOrSaysThatItCouldNot(t *testing.T) {
	server := nbdtest.StartNbdkit(t, blk.MiB, volatileCache...)
	first, second := use(t, nbdtest.UnixURI(server.Socket)), use(t, nbdtest.UnixURI(server.Socket))
	first.write(0, nbdtest.Noise(1, 4096))
	nbdtest.Must(t, first.Close(t.Context()))
	second.write(0, nbdtest.Noise(2, 4096))
	server.Kill()
	if !bytes.HasPrefix(server.Stored(), nbdtest.Noise(1, 4096)) {
		t.Error("Close did not flush")
	}

	wait := second.begin(&blk.Command{IO: transfer(blk.Read, 0, make([]byte, 512))})
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if err := second.Close(ctx); err == nil || !strings.Contains(err.Error(), "may lack recent writes") {
		t.Errorf("Close returned %v", err)
	}
	if err := wait(); !errors.Is(err, errClosed) {
		t.Errorf("the pending read ended with %v", err)
	}
}

func TestLostWritesFailEveryLaterFlush(t *testing.T) {
	for name, op := range map[string]blk.Op{"a flush fails": blk.Flush, "a replay fails": blk.Write} {
		t.Run(name, func(t *testing.T) {
			h := newHost(t)
			u := use(t, nbdtest.UnixURI(h.guestSocket))
			u.write(0, nbdtest.Noise(1, 512))
			h.failAll(op, syscall.EIO)
			h.dropClients()
			for range 2 {
				if err := u.flush(); !errors.Is(err, syscall.EIO) {
					t.Errorf("the flush ended with %v", err)
				}
				h.failAll(op, nil)
			}
		})
	}
}

func TestReplayKeepsOverlappingWritesInOrder(t *testing.T) {
	h := newHost(t)
	u := use(t, nbdtest.UnixURI(h.guestSocket))
	u.write(0, nbdtest.Noise(1, 1024))
	u.write(4096, nbdtest.Noise(2, 512))
	u.write(512, nbdtest.Noise(3, 512))
	h.port.HoldAll(nbdtest.Started)
	h.dropClients()
	wait := u.begin(&blk.Command{IO: transfer(blk.Write, 4096, nbdtest.Noise(4, 512))})
	nbdtest.Eventually(t, "the replay has begun", func() bool { return h.port.Holding() >= 2 })
	h.port.Release()
	nbdtest.Must(t, wait())
	if !bytes.Equal(h.port.Bytes(512, 512), nbdtest.Noise(3, 512)) || !bytes.Equal(h.port.Bytes(4096, 512), nbdtest.Noise(4, 512)) {
		t.Error("an older write landed last")
	}
}

func TestReplayCannotUndoAFUAWrite(t *testing.T) {
	h := newHost(t)
	u, durable := use(t, nbdtest.UnixURI(h.guestSocket)), transfer(blk.Write, 0, nbdtest.Noise(2, 512))
	durable.FUA = true
	u.write(0, nbdtest.Noise(1, 512))
	nbdtest.Must(t, u.run(durable))
	before := len(h.port.Requests())
	h.dropClients()
	u.read(0, 512)
	for _, r := range h.port.Requests()[before:] {
		if r.Op != blk.Read {
			t.Errorf("the client repeated a %v", r.Op)
		}
	}
}

func TestJournalIsBounded(t *testing.T) {
	h := newHost(t)
	u := use(t, nbdtest.UnixURI(h.guestSocket))
	h.port.On(func() {
		h.port.Hold = func(r *blk.Request) nbdtest.Stage { return map[blk.Op]nbdtest.Stage{blk.Flush: nbdtest.Started}[r.Op] }
	})
	data := make([]byte, blk.MiB)
	for range journalFull / blk.MiB {
		u.write(0, data)
	}
	h.port.AwaitHolding(t, 1) // the client's own flush
	wait := u.begin(&blk.Command{IO: transfer(blk.Write, 0, data)})
	u.calls.mu.Lock()
	if u.calls.next() != nil || len(u.calls.queue) != 1 {
		t.Error("a write may pass a full journal")
	}
	u.calls.mu.Unlock()
	h.port.Release()
	nbdtest.Must(t, wait())
}

func TestChangedExportIsNotUsed(t *testing.T) {
	flags := nbd.FlagHasFlags | nbd.FlagFlush | nbd.FlagFUA
	first := nbd.Info{Size: blk.MiB, Flags: flags, Block: 512, Payload: blk.MiB}
	for want, info := range map[string]nbd.Info{
		"shrank":      {Size: 4096, Flags: flags, Block: 512, Payload: blk.MiB},
		"read-only":   {Size: blk.MiB, Flags: flags | nbd.FlagReadOnly, Block: 512, Payload: blk.MiB},
		"commands":    {Size: blk.MiB, Flags: flags &^ nbd.FlagFUA, Block: 512, Payload: blk.MiB},
		"block sizes": {Size: blk.MiB, Flags: flags, Block: 4096, Payload: blk.MiB},
	} {
		c := &Client{first: first}
		c.size.Store(int64(first.Size))
		if err := c.accept(info); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
