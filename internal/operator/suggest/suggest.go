// Package suggest proposes an SLO from what a VM sends, and finds what cannot
// work in one that an operator has chosen.
package suggest

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strconv"
	"time"

	"flubber/blk"
	"flubber/internal/daemon/config"
	"flubber/internal/daemon/control"
	"flubber/internal/units"
	"flubber/tapdisk"
	"flubber/vbc"
	"flubber/vlc"
)

const (
	// turns is the latency in service times: a request's own, and a neighbour's turn before it.
	turns = 2.5
	// leastLatency is about what a busy host adds by itself.
	leastLatency = 2 * time.Millisecond
	// tailFactor is the p99 over the mean that a disk with room gives.
	tailFactor = 3
	// largeRequest is the mean size from which a floor is better given in bytes.
	largeRequest = 64 * blk.KiB
	// nearlyAll requests must be so: a floor in bytes books the disk many times over once small ones come.
	nearlyAll = 0.95
	// leastBudget is too little of a disk to be worth a floor.
	leastBudget = 0.005

	// A shorter history than this draws a warning.
	fewRequests, fewSeconds = 500, 10
)

// Suggestion is an SLO for a VM, and how it came about.
type Suggestion struct {
	VM       string      `json:"vm"`
	Target   control.SLO `json:"target"` // the VM's whole SLO after Command
	Reasons  []string    `json:"reasons"`
	Warnings []string    `json:"warnings"`
	Command  string      `json:"command"`
}

// For proposes a floor and a latency for a VM that has the SLO present.
func For(vm string, present blk.SLO, loads []Load) (Suggestion, error) {
	loads = slices.DeleteFunc(slices.Clone(loads), func(l Load) bool { return l.Demand.Requests == 0 })
	if len(loads) == 0 {
		return Suggestion{}, fmt.Errorf("VM %s has sent nothing since flubberd began to serve it: let it do its usual work, or give a trace with --trace", vm)
	}
	p := proposal{Suggestion: Suggestion{VM: vm, Warnings: []string{}}}
	for _, l := range loads {
		if l.budget() < leastBudget {
			return Suggestion{}, fmt.Errorf("disk %s has no room for a floor: other VMs' floors take %s of it; lower some, or move a volume",
				l.Disk.Name, units.FormatShare(l.Others))
		}
		p.add(l)
	}
	disk := Busiest(loads).Disk
	slo := p.fit(present, tapdisk.Config{VBC: vbc.Kind(disk.VBC), VLC: vlc.Kind(disk.VLC)})
	if slo.IOPS == 0 && slo.Bandwidth == 0 && slo.Latency == 0 {
		return Suggestion{}, fmt.Errorf(`floors and latency have no effect under the policy of disk %s, %s+%s: use vbc = "credit"`, disk.Name, disk.VBC, disk.VLC)
	}
	p.Target, p.Command = control.NewSLO(slo), command(vm, present, slo)
	return p.Suggestion, nil
}

// proposal adds up the needs of a VM's loads.
type proposal struct {
	Suggestion
	iops, bytes float64 // a second
	depth       float64
	mixed       bool    // its requests may be small
	latency     float64 // the sum of each load's, times its iops
}

func (p *proposal) because(format string, args ...any) {
	p.Reasons = append(p.Reasons, fmt.Sprintf(format, args...))
}

func (p *proposal) warn(format string, args ...any) {
	p.Warnings = append(p.Warnings, fmt.Sprintf(format, args...))
}

func (p *proposal) add(l Load) {
	d, disk := l.Demand, "disk "+l.Disk.Name
	if l.Disk.Name == "" {
		disk = "the traced disk"
	}
	size := d.BytesPerSecond / d.IOPS
	p.because("When busy, %s sends %s IOPS (%s) to %s, in requests of %s.",
		p.VM, formatIOPS(d.IOPS), units.FormatBandwidth(blk.Bandwidth(d.BytesPerSecond)), disk, units.FormatBytes(blk.Bytes(size)))
	if d.Requests < fewRequests || d.Seconds < fewSeconds {
		p.mixed = true
		p.warn("this rests on only %d requests in %s of work: ask again when %s has done more", d.Requests, formatSeconds(d.Seconds), p.VM)
	}

	p.mixed = p.mixed || d.Large < nearlyAll

	iops := headroom * d.IOPS
	if cost := l.cost(); cost > 0 {
		most := float64(l.budget()) / cost
		iops = p.floor(l, disk, most)
		p.latency += iops * p.bound(l, most)
	} else {
		p.because("Floor: a fifth more than that.")
		p.warn("the trace has no completions and the disk is not measured, so there is no latency to suggest, and the floor may not fit")
	}
	p.iops, p.bytes, p.depth = p.iops+iops, p.bytes+iops*size, p.depth+d.Depth
}

// floor returns the rate to promise on a disk that can promise most.
func (p *proposal) floor(l Load, disk string, most float64) float64 {
	if l.Disk.Name != "" && !l.Disk.Measured {
		p.warn("%s is not measured yet, so what fits on it is an estimate", disk)
	}
	wanted := headroom * l.Demand.IOPS
	if wanted <= most {
		p.because("Floor: a fifth more than that, which takes %s of the disk's time. Other floors take %s.",
			units.FormatShare(blk.Share(wanted*l.cost())), units.FormatShare(l.Others))
		return wanted
	}
	p.because("Floor: %s IOPS, which is %s of the disk's time. Other floors take %s, and the rest is left for VMs that have none yet and to keep latency even. "+
		"Time that they do not use is still %s's.", formatIOPS(most), units.FormatShare(l.budget()), units.FormatShare(l.Others), p.VM)
	return most
}

// bound returns the mean latency to promise, in seconds.
func (p *proposal) bound(l Load, most float64) float64 {
	alone, queued := turns*l.serviceTime(), headroom*l.Demand.Depth/most
	switch {
	case max(alone, queued) < leastLatency.Seconds():
		p.because("Latency: the disk takes %s for a request, but a busy host can add a millisecond or so.", formatSeconds(l.serviceTime()))
	case queued > alone:
		p.because("Latency: it keeps %.1f requests outstanding, and at the %s IOPS that can be set aside for it each takes %s.",
			l.Demand.Depth, formatIOPS(most), formatSeconds(l.Demand.Depth/most))
	case l.Disk.Rotational && !l.Disk.Seeks:
		p.because("Latency: the disk reports that it spins, so beside a neighbour a request may take %s with its seek, and wait for a turn before that.",
			formatSeconds(l.serviceTime()))
	default:
		p.because("Latency: the disk takes up to %s for a request, which may also have to wait for a neighbour's turn.", formatSeconds(l.serviceTime()))
	}
	return max(alone, queued, leastLatency.Seconds())
}

// fit returns present with the proposed targets, in the keys that the disk's policy heeds and within the VM's caps.
func (p *proposal) fit(present blk.SLO, policy tapdisk.Config) blk.SLO {
	size, iops, latency := p.bytes/p.iops, p.iops, p.latency/p.iops
	if most := capOf(present, size); most < iops {
		iops = most
		if latency > 0 {
			latency = max(latency, headroom*p.depth/most)
		}
		p.because("Its caps allow %s IOPS, and the targets keep within that.", formatIOPS(most))
	}
	slo := present
	slo.Background, slo.Latency = false, roundUp(latency)
	slo.IOPS, slo.Bandwidth = blk.IOPS(roundDown(iops)), blk.Bandwidth(roundDown(iops*size))
	if present.P99Latency > 0 && latency > 0 {
		slo.P99Latency = roundUp(tailFactor * latency)
	}
	for _, unused := range config.Unused(slo, policy) {
		switch unused.Key {
		case "iops":
			slo.IOPS = 0
		case "bandwidth":
			slo.Bandwidth = 0
		case "latency":
			slo.Latency = 0
		}
	}
	if slo.Bandwidth > 0 && !p.mixed {
		slo.IOPS = 0
	} else if slo.IOPS > 0 {
		slo.Bandwidth = 0
	}
	return slo
}

// capOf returns the rate that an SLO's caps allow to requests of a size, whichever way they go.
func capOf(s blk.SLO, size float64) float64 {
	under := func(iops blk.IOPS, bandwidth blk.Bandwidth) float64 {
		return min(cmp.Or(float64(iops), math.Inf(1)), cmp.Or(float64(bandwidth), math.Inf(1))/size)
	}
	return min(under(s.MaxIOPS, s.MaxBandwidth), under(s.MaxReadIOPS, s.MaxReadBandwidth)+under(s.MaxWriteIOPS, s.MaxWriteBandwidth))
}

// command sets the keys that either SLO has, so that no earlier floor is left behind.
func command(vm string, present, slo blk.SLO) string {
	line := "flubberctl slo set " + vm
	add := func(flag string, was, is bool, value string) {
		if is {
			line += " --" + flag + " " + value
		} else if was {
			line += " --" + flag + " 0"
		}
	}
	add("iops", present.IOPS > 0, slo.IOPS > 0, strconv.FormatFloat(float64(slo.IOPS), 'f', -1, 32))
	add("bandwidth", present.Bandwidth > 0, slo.Bandwidth > 0, units.FormatBandwidth(slo.Bandwidth))
	add("latency", present.Latency > 0, slo.Latency > 0, units.FormatDuration(slo.Latency))
	add("p99-latency", false, slo.P99Latency != present.P99Latency, units.FormatDuration(slo.P99Latency))
	if present.Background {
		line += " --background=false"
	}
	return line
}

// roundDown keeps two digits, and no more than two decimals.
func roundDown(n float64) float64 {
	if n <= 0 {
		return 0
	}
	unit := max(0.01, math.Pow(10, math.Floor(math.Log10(n))-1))
	return max(1, math.Floor(n/unit+1e-9)) * unit
}

// roundUp returns the next time that a person would choose.
func roundUp(seconds float64) time.Duration {
	if seconds <= 0 {
		return 0
	}
	for unit := 100 * time.Microsecond; unit < time.Minute; unit *= 10 {
		for _, tenths := range []int{10, 15, 20, 25, 30, 40, 50, 60, 80} {
			if round := time.Duration(tenths) * unit; round >= control.Duration(seconds) {
				return round
			}
		}
	}
	return time.Hour
}

func formatIOPS(n float64) string { return units.FormatIOPS(blk.IOPS(n)) }

func formatSeconds(s float64) string { return units.FormatDuration(control.Duration(s)) }
