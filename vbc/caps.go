package vbc

import (
	"math"

	"flubber/blk"
)

// always is before every other time.
const always blk.Time = math.MinInt64 / 2

// largestBurstRequest is the most that one request of a burst may draw from a
// bank. No read or write is larger, but a write-zeroes can be.
const largestBurstRequest = 32 * blk.MiB

// direction says which caps a request counts against, besides those on all requests.
type direction uint8

const (
	reads  direction = iota
	writes           // with flushes, discards and write-zeroes
	directions
)

func directionOf(op blk.Op) direction {
	if op == blk.Read {
		return reads
	}
	return writes
}

// CappedBytes returns what a request counts for under a cap on bandwidth.
func CappedBytes(io *blk.IO) blk.Bytes {
	switch io.Op {
	case blk.Flush:
		return 0
	case blk.Discard:
		// It moves no data, but may have to zero part of a block.
		return 4 * blk.KiB
	default:
		// Storage that cannot do better writes out the zeroes of a write-zeroes.
		return max(io.Length, blk.Sector)
	}
}

// caps are a cap on requests and one on bytes, for one direction or for both.
type caps struct {
	requests, bytes meter
	pending         int      // requests that arrived and are not complete
	idleSince       blk.Time // when that last fell
}

func (c *caps) set(now blk.Time, iops blk.IOPS, bandwidth blk.Bandwidth, burst int) {
	c.requests.set(now, float64(iops), burst, 1)
	c.bytes.set(now, float64(bandwidth), burst, float64(largestBurstRequest))
}

func (c *caps) any() bool { return c.requests.price > 0 || c.bytes.price > 0 }

func (c *caps) allowed(size blk.Bytes) blk.Time {
	return max(c.requests.allowed(1), c.bytes.allowed(float64(size)))
}

func (c *caps) charge(now blk.Time, size blk.Bytes, urgent bool) {
	c.requests.charge(now, 1, urgent)
	c.bytes.charge(now, float64(size), urgent)
}

func (c *caps) backdate(now blk.Time, work blk.Service) {
	c.requests.backdate(now, float64(work.Requests), float64(work.Requests))
	c.bytes.backdate(now, float64(work.Bytes), float64(work.Requests))
}

func (c *caps) arrive(now blk.Time) {
	if c.pending++; c.pending == 1 {
		c.requests.wake(now, c.idleSince)
		c.bytes.wake(now, c.idleSince)
	}
}

func (c *caps) leave(now blk.Time) { c.pending, c.idleSince = c.pending-1, now }

func (c *caps) forgive(now blk.Time) {
	c.requests.forgive(now)
	c.bytes.forgive(now)
}

// rateUnder returns the requests of a size that a pair of caps allows in a second.
func rateUnder(iops blk.IOPS, bandwidth blk.Bandwidth, size blk.Bytes) blk.IOPS {
	most := blk.IOPS(math.Inf(1))
	if iops > 0 {
		most = iops
	}
	if bandwidth > 0 {
		most = min(most, inRequests(bandwidth, size))
	}
	return most
}
