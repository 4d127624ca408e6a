package nbdserver

import (
	"bytes"
	"slices"
	"testing"

	"flubber/blk"
	"flubber/internal/nbd"
	"flubber/internal/testkit/nbdtest"
)

func TestBackgroundSocketPicksTheVolumeByNameAndDefers(t *testing.T) {
	h := newHost(t, blk.MiB)
	_, guests, deferred := h.add(Volume{Name: "b", Size: 4096})
	p := greetPeer(t, h.backSocket)
	if names := p.listNames(); !slices.Equal(names, []string{"a", "b"}) {
		t.Errorf("it lists %q", names)
	}
	expectRefusal(t, p.Choose(""), nbd.RepUnknown)
	nbdtest.Must(t, p.Choose("b"))
	p.write(0, nbdtest.Noise(1, 4096))
	if len(deferred.Requests()) != 1 || len(guests.Requests()) != 0 {
		t.Error("the write was not deferred")
	}

	old := greetPeer(t, h.backSocket)
	nbdtest.Must(t, old.Send(nbd.OptExportName, []byte("c")))
	old.expectHangUp()
}

func TestBackgroundSocketIsWritableOnlyWithoutAGuest(t *testing.T) {
	for kind, attach := range map[string]func(h *host) (detach func()){
		"vhost-user": func(h *host) func() { return h.export.Attach() },
		"NBD":        func(h *host) func() { return attachPeer(h.t, h.guestSocket).close },
	} {
		t.Run(kind, func(t *testing.T) {
			h := newHost(t, blk.MiB)
			restore := attachPeer(t, h.backSocket)
			restore.write(0, nbdtest.Noise(1, 512))
			h.deferred.HoldAll(nbdtest.Queued)
			restore.postWrite(0, nbdtest.Noise(2, 512))
			restore.post(span(nbd.CmdWrite, 0, 512), nbdtest.Noise(3, 100))
			h.deferred.AwaitHolding(t, 1)

			detach := attach(h)
			restore.expect(nbd.EPERM) // the one that was queued
			h.deferred.Release()
			_, err := restore.Wire.Write(nbdtest.Noise(3, 412))
			nbdtest.Must(t, err)
			restore.expect(nbd.EPERM) // the one that was arriving
			restore.post(span(nbd.CmdTrim, 0, 512), nil)
			restore.expect(nbd.EPERM)

			backup := attachPeer(t, h.backSocket)
			if !backup.Info.Flags.Has(nbd.FlagReadOnly) || !bytes.Equal(backup.read(0, 512), nbdtest.Noise(1, 512)) {
				t.Errorf("the backup has flags %#x, or the wrong data", backup.Info.Flags)
			}

			backup.close()
			detach()
			nbdtest.Eventually(t, "the guest has left", func() bool { guests, _ := h.export.Clients(); return guests == 0 })
			attachPeer(t, h.backSocket).write(0, nbdtest.Noise(4, 512))
		})
	}
}
