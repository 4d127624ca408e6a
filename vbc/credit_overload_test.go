package vbc

import (
	"math"
	"testing"

	"flubber/blk"
	"flubber/internal/testkit/plot"
)

func TestOverload(t *testing.T) {
	plot.Run(t, "testdata/overload", func() plot.Step {
		var o overload
		var h history
		var now blk.Time
		return func(s plot.Settings, lines *plot.Plot) {
			now = now.Add(historyStep)
			h.total += s["writes"] * historyStep.Seconds()
			h.mark(now)
			o.observe(now, s["strain"], &loans{rate: s["writes"], history: &h})
			lines.Add("writes", s["writes"])
			if ceiling := o.ceiling(now); !math.IsInf(ceiling, 1) {
				lines.Add("ceiling", ceiling)
			}
		}
	})
}
