package shares_test

import (
	"fmt"
	"testing"

	"flubber/blk"
	"flubber/internal/serve/vhost/frontend"
	"flubber/test/internal/rig"
)

func TestMaxMin(t *testing.T) {
	// The short check runs at a tenth of the paper's rates, to spare the processor.
	// So does the short range, which stays in the page cache.
	unit, load := blk.Bandwidth(1e5), frontend.Load{Op: blk.Read, BlockSize: 64 * blk.KiB, Depth: 32, Length: 16 * blk.MiB}
	if *measure {
		unit, load.BlockSize = 1e6, 256*blk.KiB
	}
	floor := func(units blk.Bandwidth) string { return fmt.Sprintf("bandwidth = '%.0fB/s'", units*unit) }
	rates := func(want ...float64) judge {
		return near(fmt.Sprintf("x %g MB/s", unit/1e6), float64(load.BlockSize)/float64(unit), want...)
	}

	d := rig.NewDaemon(t)
	d.Configure(modelled(710*unit, "vbc = 'maxmin'") + guest(t, d, "one", floor(290)) + guest(t, d, "two", floor(270)) + guest(t, d, "greedy"))
	d.Start()
	one, two, greedy := start(t, d, load, "one"), start(t, d, load, "two"), start(t, d, load, "greedy")
	expect(t, "the reservations", 0.05, rates(290, 270, 150), one, two, greedy)
	rig.Check(t, one[0].Stop())
	expect(t, "the first VM's part to be handed back", 0.05, rates(355, 355), two, greedy)
}

func TestMaxMinOnADiskThatSeeks(t *testing.T) {
	t.Parallel()
	d := rig.NewDaemon(t)
	d.Configure("[disk.model]\nmodel = 'hdd'\nvbc = 'maxmin'\n" +
		guest(t, d, "reserved", "bandwidth = '45MB/s'") + guest(t, d, "second") + guest(t, d, "third"))
	d.Start()
	load := frontend.Load{Op: blk.Read, BlockSize: blk.MiB, Depth: 4, Random: true, Length: blk.GiB}
	expect(t, "a reservation at depth 4", 0.05, near("MB/s", float64(blk.MiB)/1e6, 45),
		start(t, d, load, "reserved"), start(t, d, load, "second"), start(t, d, load, "third"))
}
