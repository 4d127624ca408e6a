package vbc

import (
	"testing"
	"time"

	"flubber/blk"
	"flubber/internal/testkit/plot"
)

func TestCensus(t *testing.T) {
	plot.Run(t, "testdata/census", func() plot.Step {
		var p population
		var total totals
		var now blk.Time
		return func(s plot.Settings, lines *plot.Plot) {
			now = now.Add(censusLength)
			total.requests += int64(s["iops"] * censusLength.Seconds())
			total.latency += time.Duration(s["depth"] * float64(censusLength))
			p.peak = int(s["peak"])
			p.census(now, total, blk.IOPS(s["floor"]), time.Millisecond/10)
			lines.Add("depth", s["depth"])
			lines.Add("population", float64(p.size))
		}
	})
}
