package vhost

import (
	"testing"

	"flubber/blk"
	"flubber/internal/serve/vhost/frontend"
)

func TestReadOnlyVolumeServesManyFrontEnds(t *testing.T) {
	h := newHost(t, Config{ReadOnly: true})
	var guests []*guest
	for range maxConnections + 1 {
		guests = append(guests, h.attach(frontend.Options{Memory: blk.MiB}))
	}
	guests[0].Close()
	h.server.Resize(2 * volumeSize)
	for _, g := range guests[1:] {
		g.expectWorking()
		eventually(t, "each guest to see the new size", func() bool { return g.Size() == 2*volumeSize })
		if _, err := g.WriteAt(make([]byte, block), 0); err == nil {
			t.Error("a guest wrote to the volume")
		}
	}
}

func TestTopologyCountsInTheGuestsSectors(t *testing.T) {
	for _, c := range []struct {
		sector, physical blk.Bytes
		exponent         uint8
	}{{512, 4096, 3}, {4096, 512, 0}, {4096, 4096, 0}, {4096, 16384, 2}} {
		got := newVolume(Config{Size: volumeSize, SectorSize: c.sector, PhysicalBlock: c.physical}).config()
		if blk.Bytes(got.BlockSize) != c.sector || got.PhysicalBlockExp != c.exponent || got.MinIOSize != 1<<c.exponent ||
			blk.Bytes(got.DiscardAlignment)*blk.Sector != max(c.sector, c.physical) || blk.Bytes(got.Capacity)*blk.Sector != volumeSize {
			t.Errorf("%+v gave %+v", c, got)
		}
	}
}
