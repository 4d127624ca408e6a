package sim

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"flubber/blk"
	"flubber/internal/sim/diskmodel"
	"flubber/tapdisk"
)

// contest is guests with targets beside hogs with none. It sets Flubber against
// two baselines that know nothing of its policy: no scheduler, and a fixed cap on the hogs.
type contest struct {
	name         string
	seed         uint64
	disk         diskmodel.Spec
	guests, hogs []tenant
	guestsIOPS   blk.IOPS // with no hog, where that is known
}

// baseline is the best that can be had with no scheduler.
type baseline struct {
	Unscheduled []Result
	Results     []Result // of the run that met the targets, or nil if none did
	Capped      bool
	Caps        []blk.IOPS
}

// run returns the guests' results and then the hogs'. caps is for each hog, or 0 for none.
func (c contest) run(config tapdisk.Config, caps ...blk.IOPS) []Result {
	hogs := slices.Clone(c.hogs)
	for i := range hogs {
		hogs[i].slo.MaxIOPS = caps[i%len(caps)]
	}
	return newBench(c.seed, c.disk, config, slices.Concat(c.guests, hogs)...).measure(10*time.Second, 15*time.Second)
}

// met reports whether each guest has 95% of its floor, a mean within 105% of L, and
// a p99 within 110% of its target for that, or else within 3 L.
func (c contest) met(results []Result) bool {
	for i, vm := range c.guests {
		got, tail := results[i], 3*vm.slo.Latency
		if vm.slo.P99Latency > 0 {
			tail = vm.slo.P99Latency * 11 / 10
		}
		if got.Requests == 0 || vm.load.Rate == 0 && got.IOPS < 0.95*vm.slo.IOPS ||
			vm.slo.Latency > 0 && got.Mean > vm.slo.Latency*105/100 || got.P99 > tail {
			return false
		}
	}
	return true
}

// baseline finds by bisection the largest part of their unscheduled rates that the hogs can be left.
func (c contest) baseline() baseline {
	b := baseline{Unscheduled: c.run(unscheduled, 0)}
	if c.met(b.Unscheduled) {
		b.Results = b.Unscheduled
		return b
	}
	b.Capped = true
	low, high := 1.0/64, 1.0
	for range 7 {
		part, caps := math.Sqrt(low*high), make([]blk.IOPS, len(c.hogs))
		for i, hog := range c.hogs {
			caps[i] = b.Unscheduled[len(c.guests)+i].IOPS * blk.IOPS(part)
			if hog.load.On > 0 {
				caps[i] *= blk.IOPS(hog.load.On+hog.load.Off) / blk.IOPS(hog.load.On)
			}
		}
		if results := c.run(unscheduled, caps...); c.met(results) {
			low, b.Results, b.Caps = part, results, caps
		} else {
			high = part
		}
	}
	return b
}

// kept returns how much work a run did beside the baseline: the hogs' mean part
// of what the cap gave them, or with no cap the lesser part of all requests and all bytes.
func (c contest) kept(b baseline, got []Result) float64 {
	if b.Capped {
		var sum blk.IOPS
		for i := len(c.guests); i < len(got); i++ {
			sum += got[i].IOPS / b.Results[i].IOPS
		}
		return float64(sum) / float64(len(c.hogs))
	}
	var ours, theirs Result
	for i := range got {
		ours.IOPS, theirs.IOPS = ours.IOPS+got[i].IOPS, theirs.IOPS+b.Results[i].IOPS
		ours.Bandwidth, theirs.Bandwidth = ours.Bandwidth+got[i].Bandwidth, theirs.Bandwidth+b.Results[i].Bandwidth
	}
	return min(float64(ours.IOPS/theirs.IOPS), float64(ours.Bandwidth/theirs.Bandwidth))
}

// matches reports whether a run meets the targets, with 90% of no scheduler's work or 80% of the cap's.
func (c contest) matches(b baseline, got []Result) bool {
	least := 0.9
	if b.Capped {
		least = 0.8
	}
	return c.met(got) && c.kept(b, got) >= least
}

func (c contest) describe(results []Result) string {
	var cells []string
	for i, got := range results {
		if i < len(c.guests) {
			slo := c.guests[i].slo
			cells = append(cells, fmt.Sprintf("%s %.0f of %.0f IOPS, mean %.1f of %.1f ms, p99 %.1f of %.1f", c.guests[i].name, got.IOPS, slo.IOPS,
				got.Mean.Seconds()*1e3, slo.Latency.Seconds()*1e3, got.P99.Seconds()*1e3, slo.P99Latency.Seconds()*1e3))
		} else {
			cells = append(cells, fmt.Sprintf("%s %.0f IOPS", c.hogs[i-len(c.guests)].name, got.IOPS))
		}
	}
	return strings.Join(cells, "; ")
}
