package feedback

import (
	"math"
	"testing"
	"time"

	"flubber/blk"
	"flubber/internal/testkit/plot"
)

// teacher completes commands that take just what a true model says.
type teacher struct {
	*Costs
	head blk.Address
}

func (d *teacher) complete(truth *blk.CostModel, op blk.Op, size blk.Bytes, follows bool) time.Duration {
	c := &blk.Command{IO: blk.IO{Op: op, Length: size}, Address: d.head}
	if !follows {
		c.Address = d.head.Add(blk.GiB)
	}
	if op != blk.Flush && op != blk.Discard {
		d.head = c.Address.Add(size)
	}
	took := truth.Of(op, size, follows)
	d.Observe(c, took, 1)
	return took
}

func diskOf(seek time.Duration, rate blk.Bandwidth) *blk.CostModel {
	transfer := blk.TransferCost{Overhead: 50 * time.Microsecond, Position: seek, Rate: rate}
	return &blk.CostModel{Read: transfer, Write: transfer, Flush: 8 * ms, Discard: ms, WriteZeroes: rate}
}

func expectCost(t *testing.T, what string, got, want time.Duration) {
	t.Helper()
	if math.Abs(float64(got-want)) > 0.05*float64(want) {
		t.Errorf("%s costs %v, want %v", what, got, want)
	}
}

func TestCosts(t *testing.T) {
	plot.Run(t, "testdata/costs", func() plot.Step {
		d := &teacher{Costs: NewCosts(blk.CostModel{})}
		return func(s plot.Settings, p *plot.Plot) {
			truth := diskOf(time.Duration(s["seek"]*float64(ms)), blk.Bandwidth(s["rate"]*1e6))
			for range 5 {
				d.complete(truth, blk.Read, blk.Bytes(s["size"])*blk.KiB, s["follows"] > 0)
			}
			p.Add("seek", d.Model.Read.Position.Seconds()*1e3)
			p.Add("MiB", d.Model.Read.Rate.Time(blk.MiB).Seconds()*1e3)
		}
	})
}

func TestSlowdown(t *testing.T) {
	plot.Run(t, "testdata/slowdown", func() plot.Step {
		d := &teacher{Costs: NewCosts(blk.CostModel{})}
		return func(s plot.Settings, p *plot.Plot) {
			truth := diskOf(time.Duration(s["seek"]*float64(ms)), 100e6)
			for busy := time.Duration(0); busy < 3*time.Second; {
				busy += d.complete(truth, blk.Read, 4*blk.KiB, false)
			}
			p.Add("slowdown", d.Slowdown())
		}
	})
}

func TestCostsPriceEachOperationApart(t *testing.T) {
	truth := diskOf(9*ms, 100e6)
	truth.Write.Position, truth.Write.Rate, truth.WriteZeroes = 12*ms, 50e6, 400e6
	d := &teacher{Costs: NewCosts(blk.CostModel{})}
	if d.Measured() || d.Model.Position() > 0 {
		t.Errorf("the first guess is %+v, and measured is %v", d.Model, d.Measured())
	}
	for i := range 400 {
		for op := range blk.Ops {
			d.complete(truth, op, (256*blk.KiB)<<(i%3), i%2 == 0)
		}
	}
	for op := range blk.Ops {
		expectCost(t, op.String(), d.Model.Of(op, blk.MiB, false), truth.Of(op, blk.MiB, false))
	}
	if !d.Measured() {
		t.Error("the model does not count as measured")
	}
}

func TestASavedModelIsTheStartAndAFixedFieldStands(t *testing.T) {
	d := &teacher{Costs: NewCosts(*diskOf(9*ms, 100e6))}
	expectCost(t, "a seek, as saved", d.Model.Read.Position, 9*ms)
	d.Fix(blk.CostModel{Flush: 3 * ms})
	for range 200 {
		d.complete(diskOf(4*ms, 100e6), blk.Read, 4*blk.KiB, false)
		d.complete(diskOf(4*ms, 100e6), blk.Flush, 0, true)
	}
	expectCost(t, "a read, on a disk that has changed", d.Model.Of(blk.Read, 4*blk.KiB, false), 4090*time.Microsecond)
	expectCost(t, "a flush, as fixed", d.Model.Flush, 3*ms)
	d.Fix(blk.CostModel{})
	expectCost(t, "a flush, no longer fixed", d.Model.Flush, 8*ms)
}

func TestAShortQueueDoesNotUnteachAnSSDsCapacity(t *testing.T) {
	c := NewCosts(blk.CostModel{})
	for _, depth := range []int{8, 1} {
		for range 20000 {
			c.Observe(read(4*blk.KiB), 100*time.Microsecond/time.Duration(depth), depth)
		}
		expectCost(t, "a read", c.Model.Of(blk.Read, 4*blk.KiB, false), 12500*time.Nanosecond)
	}
}
