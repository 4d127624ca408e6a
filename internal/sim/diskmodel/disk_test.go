package diskmodel

import (
	"math/rand/v2"
	"testing"
	"time"

	"flubber/blk"
)

// load keeps depth commands at a preset for ten seconds, and returns the disk and its rate over the last five.
func load(t *testing.T, name string, depth int, op blk.Op, size blk.Bytes, random bool) (Disk, blk.Time, blk.IOPS) {
	t.Helper()
	spec, ok := Preset(name)
	if !ok {
		t.Fatalf("no model %q", name)
	}
	disk, places := New(spec), rand.New(rand.NewPCG(1, 2))
	var now blk.Time
	var next blk.Address
	start := func() {
		if random {
			next = blk.Address(places.Int64N(int64(16*blk.GiB/size))) * blk.Address(size)
		}
		disk.Start(now, &blk.Command{IO: blk.IO{Op: op, Length: size}, Address: next})
		next = next.Add(size)
	}
	for range depth {
		start()
	}
	var done int
	for now < blk.Time(10*time.Second) {
		c, again := disk.Next(now)
		if now = again; c != nil {
			start()
			if now > blk.Time(5*time.Second) {
				done++
			}
		}
	}
	return disk, now, blk.IOPS(done) / 5
}

func TestPresetsDoWhatTheirDataSheetsSay(t *testing.T) {
	for _, c := range []struct {
		model       string
		depth       int
		op          blk.Op
		size        blk.Bytes
		random      bool
		least, most blk.IOPS
	}{
		{"hdd", 32, blk.Read, 4 * blk.KiB, true, 145, 170},
		{"array", 1, blk.Read, 4 * blk.KiB, true, 155, 190},
		{"array", 64, blk.Read, 4 * blk.KiB, true, 1800, 2500},
		{"array", 32, blk.Read, blk.MiB, false, 780, 860},
		{"array-battery", 1, blk.Write, blk.MiB, false, 780, 860},
		{"hdd-writeback", 4, blk.Write, blk.MiB, false, 135, 144},
		{"flash", 16, blk.Write, blk.MiB, false, 235, 250},
		{"flash", 1, blk.Read, 4 * blk.KiB, true, 11e3, 13e3},
		{"network", 1, blk.Read, 4 * blk.KiB, true, 950, 1050},
		{"network", 32, blk.Read, 4 * blk.KiB, true, 2970, 3030},
		{"network", 32, blk.Write, blk.MiB, false, 117, 121},
	} {
		if _, _, got := load(t, c.model, c.depth, c.op, c.size, c.random); got < c.least || got > c.most {
			t.Errorf("%+v: %.0f IOPS", c, got)
		}
	}
}

func TestAFlushEmptiesTheCacheUnlessItHasABattery(t *testing.T) {
	for _, c := range []struct {
		model       string
		least, most time.Duration
	}{
		{"hdd-writeback", 420 * time.Millisecond, 470 * time.Millisecond},
		{"flash", 120 * time.Millisecond, 145 * time.Millisecond},
		{"array-battery", 0, time.Millisecond},
	} {
		disk, began, _ := load(t, c.model, 1, blk.Write, blk.MiB, false)
		flush, now := &blk.Command{IO: blk.IO{Op: blk.Flush}}, began
		disk.Start(now, flush)
		for done := (*blk.Command)(nil); done != flush; {
			done, now = disk.Next(now)
		}
		if took := now.Sub(began); took < c.least || took > c.most {
			t.Errorf("%+v: the flush took %v", c, took)
		}
	}
}
