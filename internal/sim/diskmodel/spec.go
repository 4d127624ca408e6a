// Package diskmodel times commands as a physical disk would. It has no clock
// and stores no data: the simulator runs it in virtual time, and the modelled
// device in real time.
package diskmodel

import (
	"fmt"
	"time"

	"flubber/blk"
)

// Spec describes a disk. One with no RPM is solid-state.
type Spec struct {
	Rate       blk.Bandwidth // of one medium, or of the link to an SSD or a network volume
	Overhead   time.Duration // per command; an SSD's channels or dies pay it side by side
	Queue      int           // commands that a spindle chooses among; an SSD's channels
	Flush      time.Duration // what a flush takes beyond emptying the cache
	RPM        float64
	Seek       time.Duration // over a third of the disk, which is the mean random seek
	WriteCache blk.Bytes

	// With Members, the disk is so many spindles or flash dies behind one
	// controller, which writes its cache back while they do other work.
	Members int
	Stripe  blk.Bytes
	Link    blk.Bandwidth // to the controller, if that is not Rate
	Battery bool          // the cache is as safe as the medium
	Aging   float64       // the positioning time that a spindle forgives a command for each second it waited
	Flash   Flash

	Network Network
}

// Key names the disk in models.json, so it must not change for a given disk.
func (s Spec) Key() string {
	key := fmt.Sprintf("model {%v %v %v %v %v %v %v}", s.Rate, s.Overhead, s.Queue, s.Flush, s.RPM, s.Seek, s.WriteCache)
	if s.Members > 0 {
		key += fmt.Sprintf(" of %d", s.Members)
	}
	return key
}

// Flash describes the dies of an SSD. Each holds one Stripe in a page.
type Flash struct {
	Program    time.Duration // one page
	Erase      time.Duration
	EraseEvery int // pages programmed
}

// Network describes a volume that a provider limits to IOPS and Spec.Rate.
type Network struct {
	IOPS      blk.IOPS
	Unit      blk.Bytes     // a command counts once for each Unit that it begins
	Burst     time.Duration // how much unused time it can save
	RoundTrip time.Duration // the mean
}

// Names lists the presets.
func Names() []string {
	return []string{"hdd", "hdd-ncq", "hdd-cache", "ssd", "hdd-writeback", "array", "array-battery", "flash", "network"}
}

// Preset returns a model by its name. docs/simulating.md describes each.
func Preset(name string) (Spec, bool) {
	const µs, ms = time.Microsecond, time.Millisecond
	hdd := Spec{Rate: 150e6, Overhead: 50 * µs, Queue: 1, Flush: 100 * µs, RPM: 7200, Seek: 8500 * µs}
	array := hdd
	array.Queue, array.Members, array.Stripe, array.Link, array.Aging = 32, 6, 256*blk.KiB, 2e9, 0.05
	switch name {
	case "hdd":
		return hdd, true
	case "hdd-ncq":
		hdd.Queue = 32
		return hdd, true
	case "hdd-cache":
		hdd.Queue, hdd.WriteCache, hdd.Flush = 32, 8*blk.MiB, 8*ms
		return hdd, true
	case "ssd":
		return Spec{Rate: 500e6, Overhead: 100 * µs, Queue: 8, Flush: ms}, true
	case "hdd-writeback":
		array.Members, array.Stripe, array.Link, array.WriteCache = 1, blk.GiB, 550e6, 64*blk.MiB
		return array, true
	case "array":
		return array, true
	case "array-battery":
		array.WriteCache, array.Battery = 512*blk.MiB, true
		return array, true
	case "flash":
		return Spec{
			Rate: 550e6, Overhead: 75 * µs, Flush: 800 * µs, WriteCache: 32 * blk.MiB,
			Members: 8, Stripe: 16 * blk.KiB, Flash: Flash{Program: 500 * µs, Erase: 5 * ms, EraseEvery: 400},
		}, true
	case "network":
		return Spec{Rate: 125e6, Network: Network{IOPS: 3000, Unit: 256 * blk.KiB, Burst: 200 * ms, RoundTrip: ms}}, true
	}
	return Spec{}, false
}
