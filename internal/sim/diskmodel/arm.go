package diskmodel

import (
	"math"
	"time"

	"flubber/blk"
)

const (
	capacity = 1e12 // bytes that a full stroke crosses
	// settle is the part of Spec.Seek that even the shortest seek takes.
	settle = 0.12
)

type extent struct {
	address blk.Address
	length  blk.Bytes
}

// arm is a spinning disk's mechanics. An access that starts where the last ended
// pays only its transfer, as the drive's track buffer allows. Any other pays a seek,
// which grows with the root of the distance, and waits for its sector to come round.
type arm struct {
	rate       blk.Bandwidth
	seek       time.Duration
	revolution time.Duration
	track      float64 // bytes in one revolution
	head       blk.Address
}

func newArm(spec Spec) arm {
	revolution := time.Duration(float64(time.Minute) / spec.RPM)
	return arm{rate: spec.Rate, seek: spec.Seek, revolution: revolution, track: float64(spec.Rate) * revolution.Seconds()}
}

// position returns how long the head needs, from now, to be over an address.
func (a *arm) position(now blk.Time, to blk.Address) time.Duration {
	if ahead := blk.Bytes(to - a.head); ahead >= 0 && float64(ahead) < a.track/2 {
		return a.rate.Time(ahead) // it is about to pass under the head
	}
	stroke := min(1, float64(to.Distance(a.head))/capacity)
	seek := time.Duration(float64(a.seek) * (settle + (1-settle)*math.Sqrt(3*stroke)))
	_, angle := math.Modf(float64(to) / a.track)
	over := time.Duration(angle * float64(a.revolution))
	arrives := time.Duration(now.Add(seek)) % a.revolution
	return seek + (over-arrives+a.revolution)%a.revolution
}

// access reads or writes e, and returns when it is done.
func (a *arm) access(now blk.Time, e extent) blk.Time {
	done := now.Add(a.position(now, e.address) + a.rate.Time(e.length))
	a.head = e.address.Add(e.length)
	return done
}
