package vbc

import (
	"math"
	"time"

	"flubber/blk"
	"flubber/feedback"
)

const (
	// recall is the time constant with which usage forgets.
	recall = 500 * time.Millisecond
	// leastRecalled is the number of requests that its means never forget.
	leastRecalled = 8
)

// totals are a VM's completed requests and their latencies, added up since it came.
type totals struct {
	requests int64
	latency  time.Duration
}

// usage is what a VM has lately asked for and got. Its sums fade at each tick.
type usage struct {
	pending int // requests that arrived and are not complete
	peak    int // of pending, since it was last zero
	changed blk.Time
	loop    feedback.ClosedLoop
	prompt  time.Duration // for loop
	total   totals
	sent    [directions]blk.Time // when it last sent each way

	population population

	// Sums for rates, in nanoseconds where they are times.
	elapsed             float64
	busy                float64 // with a request pending
	waited              float64 // by all its requests together
	arrivals, completed float64
	elsewhere           float64 // requests that other disks served

	// Sums for means.
	samples, reads, cost, bytes, latency float64
}

func (u *usage) advance(now blk.Time) {
	dt := float64(now.Sub(u.changed))
	u.changed = now
	u.elapsed += dt
	if u.pending > 0 {
		u.busy += dt
		u.waited += dt * float64(u.pending)
	}
}

// begin starts the rates afresh for a VM that was idle. Its means stand.
func (u *usage) begin(now blk.Time) {
	u.changed, u.population = now, population{since: now, then: u.total}
	u.elapsed, u.busy, u.waited, u.arrivals, u.completed, u.elsewhere = 0, 0, 0, 0, 0, 0
}

func (u *usage) arrive(now blk.Time, r *blk.Request) {
	u.sent[directionOf(r.Op)] = now
	u.advance(now)
	u.pending++
	u.peak, u.population.peak = max(u.peak, u.pending), max(u.population.peak, u.pending)
	u.arrivals++
	u.loop.Arrived(now, u.prompt)
}

func (u *usage) leave(now blk.Time) {
	u.advance(now)
	if u.pending--; u.pending > 0 {
		return
	}
	// A closed loop comes back as deep as it was. A paced VM that has caught up does not.
	if float64(4*u.peak)*u.busy < u.waited {
		u.loop.Doubt()
	}
	u.peak = 0
}

func (u *usage) complete(now blk.Time, r *blk.Request) {
	u.leave(now)
	u.loop.Completed(now)
	u.total.requests++
	u.total.latency += now.Sub(r.Arrived)
	u.completed++
	u.samples++
	if r.Op == blk.Read {
		u.reads++
	}
	u.cost += float64(r.Cost)
	u.bytes += float64(r.Transferred())
	u.latency += float64(now.Sub(r.Arrived))
}

// fading returns what is left of a sum after elapsed.
func fading(elapsed time.Duration) float64 { return math.Exp(-float64(elapsed) / float64(recall)) }

func (u *usage) fade(now blk.Time, left float64) {
	u.advance(now)
	u.elapsed *= left
	u.busy *= left
	u.waited *= left
	u.arrivals *= left
	u.completed *= left
	u.elsewhere *= left
	left = min(1, max(left, leastRecalled/u.samples))
	u.samples *= left
	u.reads *= left
	u.cost *= left
	u.bytes *= left
	u.latency *= left
}

func (u *usage) rate(count float64) blk.IOPS {
	return blk.IOPS(count * float64(time.Second) / max(u.elapsed, float64(time.Millisecond)))
}

// wantsMore reports whether the VM would send more if it were served sooner.
func (u *usage) wantsMore() bool { return u.loop.Closed() || u.population.size > 0 }

// depth returns the mean number of requests pending, while any is.
func (u *usage) depth() float64 {
	if u.busy == 0 {
		return float64(max(1, u.pending))
	}
	return u.waited / u.busy
}

// typical returns the mean cost and size of the VM's requests. Until it has
// completed one, they are those of a random 4 KiB read.
func (u *usage) typical(model *blk.CostModel) (time.Duration, blk.Bytes) {
	if u.samples == 0 {
		return model.Of(blk.Read, 4*blk.KiB, false), 4 * blk.KiB
	}
	return max(1, time.Duration(u.cost/u.samples)), blk.Bytes(u.bytes / u.samples)
}

// readPart returns the part of its requests that are reads.
func (u *usage) readPart() float64 { return u.reads / max(1, u.samples) }

func (u *usage) achieved() feedback.Achieved {
	got := feedback.Achieved{IOPS: u.rate(u.completed), Sated: !u.loop.Closed()}
	if u.samples > 0 {
		got.Latency = time.Duration(u.latency / u.samples)
	}
	return got
}

// owedHere returns the rate that this disk must add to the others' to meet the floors.
func (u *usage) owedHere(slo *blk.SLO, size blk.Bytes) blk.IOPS {
	return max(0, u.floor(slo, size)-u.rate(u.elsewhere))
}

// inRequests returns a rate in bytes as one in requests of a size.
func inRequests(b blk.Bandwidth, size blk.Bytes) blk.IOPS {
	return blk.IOPS(float64(b) / float64(max(size, blk.Sector)))
}

// floor returns the rate that meets both of an SLO's floors, with requests of a size.
func (u *usage) floor(slo *blk.SLO, size blk.Bytes) blk.IOPS {
	return min(max(slo.IOPS, inRequests(slo.Bandwidth, size)), u.ceiling(slo, size))
}

// ceiling likewise returns the rate that its caps allow, in the directions that the VM uses.
func (u *usage) ceiling(slo *blk.SLO, size blk.Bytes) blk.IOPS {
	var each blk.IOPS
	lately := max(u.sent[reads], u.sent[writes]).Add(-2 * recall)
	if u.sent[reads] >= lately {
		each += rateUnder(slo.MaxReadIOPS, slo.MaxReadBandwidth, size)
	}
	if u.sent[writes] >= lately {
		each += rateUnder(slo.MaxWriteIOPS, slo.MaxWriteBandwidth, size)
	}
	return min(each, rateUnder(slo.MaxIOPS, slo.MaxBandwidth, size))
}

// shareFor returns the part of the disk that requests of a cost take at a rate.
func shareFor(rate blk.IOPS, cost time.Duration) blk.Share {
	return blk.Share(float64(rate) * cost.Seconds())
}
