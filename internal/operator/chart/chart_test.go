package chart

import (
	"fmt"
	"math"
	"testing"
)

func plain(v float64) string { return fmt.Sprintf("%.6g", v) }

func TestTicksAreRoundNumbers(t *testing.T) {
	for want, axis := range map[string]Axis{
		"[0 50 100 150]":              Linear(0, 142, 4, plain),
		"[0 0.5 1]":                   Linear(0, 0, 2, plain),
		"[8192 12288 16384]":          Binary(9000, 16000, 2, plain),
		"[0.001 0.1 10]":              Logarithmic(0.002, 7, 2, plain),
		"[0 -1000 1000]":              Symmetric(1, 5000, plain),
		"[0s 10s 20s 30s]":            Seconds(29.99, 4),
		"[0ms 100ms 200ms]":           Seconds(0.25, 4),
		"[0min 20min 40min 60min]":    Seconds(3600, 4),
		"[0h 5h 10h 15h 20h]":         Seconds(86400, 6),
		"[0s 0.2s 0.4s 0.6s 0.8s 1s]": Seconds(0, 5),
	} {
		var got []string
		for _, tick := range axis.ticks {
			got = append(got, axis.label(tick))
		}
		if fmt.Sprint(got) != want {
			t.Errorf("got %v, want %s", got, want)
		}
	}
}

func TestShapes(t *testing.T) {
	axis := Linear(0, 100, 2, plain)
	c := New("", 100+marginLeft+marginRight, 100+marginTop+marginBottom, axis, axis)
	c.Line("", "", []Point{{0, 0}, {10, 50}, {20, math.NaN()}, {math.Inf(1), 500}})
	c.Dots("", "", []Point{{1, 1}, {1.2, 1.2}, {2, 1}})
	if line, dots := c.Paths[1].Data, c.Paths[2].Data; line != "M62 126h0L72 76M162 26h0" || dots != "M63 125h0M64 125h0" {
		t.Errorf("the line is %s and the dots are %s", line, dots)
	}
}
