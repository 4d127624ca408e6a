package cases

import (
	"fmt"
	"math"
	"strings"
	"time"

	"flubber/blk"
	"flubber/internal/serve/vhost/frontend"
)

// A VM meets its SLO with 95% of its IOPS and a mean latency within 105% of its target.
const (
	iopsTolerance    = 0.95
	latencyTolerance = 1.05
)

// Outcome is what a VM got during one window, as its client measured it.
type Outcome struct {
	VM
	Got frontend.Result
}

// Margin is the factor by which the VM cleared the nearest of its bounds. Below 1 it missed.
func (o Outcome) Margin() float64 {
	if o.Got.Requests == 0 || o.Got.Errors > 0 {
		return 0
	}
	margin := math.Inf(1)
	if o.IOPS > 0 {
		margin = min(margin, float64(o.Got.IOPS()/o.IOPS)/iopsTolerance)
	}
	if o.Latency > 0 {
		margin = min(margin, latencyTolerance*float64(o.Latency)/float64(o.Got.Mean))
	}
	if o.Backup > 0 {
		margin = min(margin, float64(o.Got.Bandwidth()/o.Backup))
	}
	return margin
}

// Met reports whether the VM got what it was promised.
func (o Outcome) Met() bool { return o.Margin() >= 1 }

// Target describes the promise.
func (vm VM) Target() string {
	var parts []string
	if vm.IOPS > 0 {
		parts = append(parts, fmt.Sprintf("%g IOPS", vm.IOPS))
	}
	if vm.Latency > 0 {
		parts = append(parts, fmt.Sprintf("%g ms", milliseconds(vm.Latency)))
	}
	if vm.Backup > 0 {
		parts = append(parts, Megabytes(vm.Backup))
	}
	return strings.Join(parts, ", ")
}

// Actual describes what the VM got, in the terms of Target.
func (o Outcome) Actual() string {
	switch {
	case o.Got.Errors > 0:
		return fmt.Sprintf("%d errors", o.Got.Errors)
	case o.Got.Requests == 0:
		return "nothing"
	case o.Backup > 0:
		return Megabytes(o.Got.Bandwidth())
	default:
		return figure(float64(o.Got.IOPS())) + " IOPS, " + Milliseconds(o.Got.Mean)
	}
}

// Milliseconds formats a latency.
func Milliseconds(d time.Duration) string { return figure(milliseconds(d)) + " ms" }

// Megabytes formats a bandwidth.
func Megabytes(b blk.Bandwidth) string { return figure(float64(b)/1e6) + " MB/s" }

func milliseconds(d time.Duration) float64 { return float64(d) / float64(time.Millisecond) }

func figure(x float64) string {
	if x < 100 {
		return fmt.Sprintf("%.3g", x)
	}
	return fmt.Sprintf("%.0f", x)
}

// Row returns a line of a Markdown table.
func Row(cells ...string) string { return "| " + strings.Join(cells, " | ") + " |" }

// Heading returns the first two lines of a Markdown table.
func Heading(cells ...string) string {
	return Row(cells...) + "\n|" + strings.Repeat(" --- |", len(cells))
}
