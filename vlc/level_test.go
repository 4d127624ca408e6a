package vlc

import (
	"errors"
	"slices"
	"testing"
	"time"

	"flubber/bdedf"
	"flubber/blk"
)

const ms = time.Millisecond

var (
	spinning = model(blk.TransferCost{Position: 5 * ms, Rate: 100e6})
	solid    = model(blk.TransferCost{Overhead: ms, Rate: 1e12})
)

func model(transfer blk.TransferCost) blk.CostModel {
	return blk.CostModel{Read: transfer, Write: transfer, WriteZeroes: transfer.Rate}
}

// bench is a Level between a level one that lends nothing and a device that the test plays.
type bench struct {
	*Level
	volume    *blk.Volume
	completed []*blk.Request
}

func (*bench) Lend(blk.Time, blk.VMID) bool                            { return false }
func (*bench) Standing(blk.Time, blk.VMID) bdedf.Standing              { return bdedf.Spent }
func (*bench) Waited(blk.Time, blk.VMID, blk.EventKind, time.Duration) {}
func (*bench) Dispatched(blk.Time, *blk.Request)                       {}
func (b *bench) Completed(_ blk.Time, r *blk.Request)                  { b.completed = append(b.completed, r) }

func newBench(kind Kind, c Conditions) *bench {
	b := &bench{volume: &blk.Volume{Layout: blk.Layout{{}}}}
	b.Level = New(kind, b)
	b.Tune(c)
	return b
}

func (b *bench) add(vm blk.VMID, offset, length blk.Bytes, deadline time.Duration, due bool) *blk.Request {
	r := &blk.Request{IO: blk.IO{Op: blk.Read, Offset: offset, Length: length, Data: [][]byte{make([]byte, length)}}}
	r.VM, r.Volume, r.Address, r.Deadline, r.Due = vm, b.volume, blk.Address(offset), blk.Time(deadline), due
	b.Add(0, r)
	return r
}

// fill returns all the commands that the window lets go.
func (b *bench) fill(now time.Duration) (commands []*blk.Command) {
	for c, _ := b.Next(blk.Time(now)); c != nil; c, _ = b.Next(blk.Time(now)) {
		commands = append(commands, c)
	}
	return commands
}

func TestTheWindowFollowsTheConditions(t *testing.T) {
	for _, c := range []struct {
		name       string
		kind       Kind
		conditions Conditions
		due        bool
		want       int
	}{
		{"half the tightest deadline", BDEDF, Conditions{Model: spinning, Tolerance: 40 * ms}, false, 4},
		{"one command however tight", BDEDF, Conditions{Model: spinning, Tolerance: ms}, false, 1},
		{"but for a least depth", BDEDF, Conditions{Model: spinning, Tolerance: ms, LeastDepth: 4}, false, 4},
		{"a lone VM", BDEDF, Conditions{Model: spinning}, false, 50},
		{"a plain queue", BDEDF, Conditions{Model: spinning, Tolerance: ms, Plain: true}, false, 199},
		{"a bound on the depth", BDEDF, Conditions{Model: spinning, Depth: 7}, false, 7},
		{"enough to fill a parallel device", BDEDF, Conditions{Model: solid, Tolerance: ms, Latency: 12 * ms, Parallel: true}, false, 12},
		{"and as much again of what is owed", BDEDF, Conditions{Model: solid, Tolerance: ms, Latency: 12 * ms, Parallel: true}, true, 24},
		{"the paper's one", BDEDFPaper, Conditions{Model: spinning, LeastDepth: 4}, false, 1},
		{"no scheduler", FIFO, Conditions{Model: spinning, Tolerance: ms}, false, maxDepth},
	} {
		b := newBench(c.kind, c.conditions)
		for i := range blk.Bytes(300) {
			b.add(0, (i+1)*blk.GiB, 4*blk.KiB, 0, c.due)
		}
		if got := len(b.fill(0)); got != c.want {
			t.Errorf("%s: %d commands, want %d", c.name, got, c.want)
		}
	}
}

func TestADiskThatSitsOnACommandGetsNoMore(t *testing.T) {
	b := newBench(BDEDF, Conditions{Model: spinning, Tolerance: 40 * ms})
	for i := range blk.Bytes(10) {
		b.add(0, (i+1)*blk.GiB, 4*blk.KiB, 0, true)
	}
	first := b.fill(0)
	b.Finish(blk.Time(50*ms), first[1], 5*ms, nil)
	if more := b.fill(50 * ms); len(more) > 0 {
		t.Errorf("%d more commands went while the oldest was passed over", len(more))
	}
	for _, c := range slices.Delete(first, 1, 2) {
		b.Finish(blk.Time(60*ms), c, 5*ms, nil)
	}
	if len(b.fill(60*ms)) == 0 {
		t.Error("none went once it was served")
	}
}

func TestDeadlinesOrderAllButFIFO(t *testing.T) {
	for kind, want := range map[Kind][]blk.VMID{FIFO: {0, 1, 2}, EDF: {1, 2, 0}, BDEDF: {1, 2, 0}} {
		b := newBench(kind, Conditions{Model: solid})
		var got []blk.VMID
		for vm, deadline := range []time.Duration{30 * ms, 10 * ms, 20 * ms} {
			b.add(blk.VMID(vm), blk.Bytes(vm)*blk.GiB, 4*blk.KiB, deadline, true)
		}
		for _, c := range b.fill(0) {
			got = append(got, b.Owner(c))
		}
		if !slices.Equal(got, want) {
			t.Errorf("%s served %v, want %v", kind, got, want)
		}
	}
}

func TestALargeRequestGoesInPiecesAndCompletesOnce(t *testing.T) {
	b := newBench(BDEDF, Conditions{Model: spinning, Tolerance: 20 * ms})
	r := b.add(0, 0, 2*blk.MiB, 0, true)
	var reached blk.Bytes
	pieces := 0
	for commands := b.fill(0); len(commands) > 0; commands = b.fill(0) {
		for _, c := range commands {
			if c.Offset != reached || len(b.completed) > 0 {
				t.Fatalf("a piece at %d follows %d bytes and %d completions", c.Offset, reached, len(b.completed))
			}
			reached, pieces = reached+c.Length, pieces+1
			b.Finish(0, c, ms, nil)
		}
	}
	if reached != r.Length || pieces != 16 || len(b.completed) != 1 || r.Cost != 16*ms {
		t.Errorf("%d bytes in %d pieces, with %d completions and a cost of %v", reached, pieces, len(b.completed), r.Cost)
	}
}

func TestAPacedRequestHasOnePieceAtTheDevice(t *testing.T) {
	b := newBench(BDEDF, Conditions{Model: solid})
	r := b.add(0, 0, blk.MiB, 0, false)
	r.Piece = 256 * blk.KiB
	for offset := blk.Bytes(0); offset < r.Length; offset += r.Piece {
		commands := b.fill(0)
		if len(commands) != 1 || commands[0].Offset != offset || commands[0].Length != r.Piece || len(b.completed) > 0 {
			t.Fatalf("at %d: %d commands and %d completions", offset, len(commands), len(b.completed))
		}
		b.Finish(0, commands[0], ms, nil)
	}
	if more := b.fill(0); len(more) > 0 || len(b.completed) != 1 {
		t.Errorf("in the end: %d commands and %d completions", len(more), len(b.completed))
	}
}

func TestThePacedRestOfAParkedPieceGoesOn(t *testing.T) {
	b := newBench(BDEDF, Conditions{Model: solid})
	r := b.add(0, 0, blk.MiB, 0, false)
	r.Piece = 256 * blk.KiB
	b.Park(0, b.fill(0)[0])
	if b.fill(0); r.Sent != 2*r.Piece {
		t.Errorf("%d bytes went, want two pieces", r.Sent)
	}
}

func TestAMergedCommandsFaultGoesToTheRequestThatHasIt(t *testing.T) {
	b, fault := newBench(BDEDF, Conditions{Model: spinning}), errors.New("bad sector")
	good, bad := b.add(0, 0, 4*blk.KiB, 0, true), b.add(0, 4*blk.KiB, 4*blk.KiB, 0, true)
	merged := b.fill(0)
	if len(merged) != 1 || merged[0].Length != 8*blk.KiB {
		t.Fatalf("the neighbours went as %d commands", len(merged))
	}
	b.Finish(0, merged[0], ms, fault)
	for _, c := range b.fill(0) {
		var err error
		if c.Offset == bad.Offset {
			err = fault
		}
		b.Finish(0, c, ms, err)
	}
	if len(b.completed) != 2 || good.Err != nil || !errors.Is(bad.Err, fault) {
		t.Errorf("%d completed, with %v and %v", len(b.completed), good.Err, bad.Err)
	}
}
