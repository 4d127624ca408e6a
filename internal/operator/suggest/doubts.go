package suggest

import (
	"fmt"
	"time"

	"flubber/blk"
	"flubber/internal/units"
)

// Doubts says what in an SLO cannot work for a VM with these loads. Floors that
// overbook a measured disk are left out, since status warns of those.
func Doubts(slo blk.SLO, loads []Load) (doubts []string) {
	doubt := func(format string, args ...any) { doubts = append(doubts, fmt.Sprintf(format, args...)) }
	if slo.Background {
		return nil
	}
	if slo.P99Latency > 0 && slo.P99Latency < slo.Latency {
		doubt("p99_latency is under latency, which bounds the mean and so adds nothing: see whether the two are swapped")
	}
	if len(loads) == 0 {
		return doubts
	}
	var most reach
	for _, l := range loads {
		r, known := reachOf(l)
		if !known {
			return doubts
		}
		most = most.plus(r)
	}

	if !most.measured && (float64(slo.IOPS) > most.iops || slo.Bandwidth > most.bandwidth) {
		doubt("the floor is out of reach: %s gives about %s IOPS at random, or %s in sequence; lower the floor, or use a faster disk",
			most.subject, formatIOPS(roundDown(most.iops)), units.FormatBandwidth(most.bandwidth))
	}
	capped := capOf(slo, most.size)
	for _, target := range []struct {
		key   string
		bound time.Duration
	}{{"latency", slo.Latency}, {"p99_latency", slo.P99Latency}} {
		name := target.key + " " + units.FormatDuration(target.bound)
		const needs = "%s is out of reach while the VM keeps %.0f requests outstanding: that needs %s IOPS, and %s %s; raise it, %s"
		switch needed := most.depth / target.bound.Seconds(); {
		case target.bound == 0:
		case target.bound.Seconds() < most.quickest:
			doubt("%s is out of reach: %s takes about %s for one request; raise it, or use a faster disk", name, most.subject, formatSeconds(most.quickest))
		case most.depth < 1:
		case needed > capped:
			doubt(needs, name, most.depth, formatIOPS(needed), "its caps allow", formatIOPS(capped), "or the cap")
		case needed > most.iops:
			doubt(needs, name, most.depth, formatIOPS(needed), most.subject+" gives about", formatIOPS(roundDown(most.iops)), "or lower the guest's queue depth")
		}
	}
	return doubts
}

// reach is the most that a VM could get if it had its disks to itself.
type reach struct {
	subject     string
	measured    bool
	iops        float64
	bandwidth   blk.Bandwidth
	quickest    float64 // seconds for one request
	depth, size float64 // of what it sends; no depth if that is unknown
}

func reachOf(l Load) (_ reach, known bool) {
	model, known := expectedModel(l.Disk)
	r := reach{
		subject: "disk " + l.Disk.Name, measured: l.Disk.Measured, bandwidth: model.Read.Rate,
		quickest: model.Of(blk.Read, 4*blk.KiB, false).Seconds(), size: float64(4 * blk.KiB),
	}
	if d := l.Demand; l.Disk.Measured && d.Share > 0 {
		r.quickest, r.depth, r.size = l.cost(), d.Depth, d.BytesPerSecond/d.IOPS
	} else if !l.Disk.Measured && !l.Disk.Seeks {
		r.subject += " reports that it spins, and one such drive"
	}
	r.iops = 1 / max(r.quickest, 1e-9)
	return r, known
}

func (r reach) plus(s reach) reach {
	if r.subject == "" {
		return s
	}
	return reach{
		subject: "its storage", measured: r.measured && s.measured, iops: r.iops + s.iops, bandwidth: r.bandwidth + s.bandwidth,
		quickest: min(r.quickest, s.quickest), depth: r.depth + s.depth, size: min(r.size, s.size),
	}
}
