package vbc

import (
	"testing"

	"flubber/blk"
)

func TestAllocate(t *testing.T) {
	over := func(slo blk.SLO, has blk.Bandwidth) bid { return bid{&vm{slo: slo}, statusOver, has, has} }
	under := func(slo blk.SLO, uses, has blk.Bandwidth) bid { return bid{&vm{slo: slo}, statusUnder, uses, has} }
	var plain blk.SLO
	for name, c := range map[string]struct {
		bids []bid
		want []float64
	}{
		"a step up is a fifth":       {[]bid{over(plain, 200), over(plain, 800)}, []float64{240, 760}},
		"and so is a step down":      {[]bid{under(plain, 100, 500), over(plain, 900)}, []float64{400, 900}},
		"a quarter of a share stays": {[]bid{under(plain, 1, 100), over(plain, 999)}, []float64{125, 999}},
		"weights bound the steps":    {[]bid{over(plain, 280), over(blk.SLO{Weight: 3}, 720)}, []float64{250, 750}},
		"a reservation comes first":  {[]bid{over(blk.SLO{Bandwidth: 700}, 600), over(plain, 400)}, []float64{700, 300}},
		"a limit leaves the rest":    {[]bid{over(blk.SLO{MaxBandwidth: 450}, 500), over(plain, 500)}, []float64{450, 550}},
	} {
		t.Run(name, func(t *testing.T) {
			allocate(c.bids)
			for i, want := range c.want {
				expectNear(t, "an allocation", float64(c.bids[i].allocation), want, 0.001)
			}
		})
	}
}
