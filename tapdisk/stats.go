package tapdisk

import (
	"time"

	"flubber/blk"
)

// Stats is a snapshot of one disk.
type Stats struct {
	VMs      []VMStats     // in order of ID
	Model    blk.CostModel // in use now; worth saving for Config.Learned
	Measured bool          // the model rests on measurements and not on a first guess
	Seeks    bool          // position matters on this disk
	Promised blk.Share     // what the floors take; above 1 the disk is overbooked
	Busy     blk.Share     // recently
	InFlight int           // commands at the device
	Stalled  time.Duration // how long the device has had work and finished none
}

// VMStats is a snapshot of one VM on one disk.
type VMStats struct {
	ID       blk.VMID
	Total    Totals
	Recent   Recent
	Pending  int           // requests not yet complete
	Backlog  time.Duration // how long they will take at the present rate
	Promised blk.Share     // what its floor takes, for the requests it has been sending
	Miss     Miss
	Cause    blk.VMID // the neighbour behind a Miss of Neighbour or Starved, or NoVM
	Depth    float64  // its mean number of requests pending, while any is
}

// Totals count from when the VM was added.
type Totals struct {
	Requests   [blk.Ops]int64
	Bytes      [blk.Ops]blk.Bytes
	Errors     int64
	QueueWait  time.Duration // from arrival to dispatch
	DeviceTime time.Duration // from dispatch to completion
	DiskTime   time.Duration // what the VM was charged
	Waits      int64         // times BD-EDF held the disk for it
	WaitsPaid  int64
	// Latencies[i] counts requests that took less than 2^i µs and are in no
	// earlier bucket. The last bucket has no upper bound.
	Latencies [28]int64
}

// Recent describes the last one to two seconds.
type Recent struct {
	IOPS       blk.IOPS
	Bandwidth  blk.Bandwidth
	Latency    time.Duration // mean: QueueWait and DeviceTime together
	P99        time.Duration
	QueueWait  time.Duration
	DeviceTime time.Duration
	Share      blk.Share
}

// Miss says why a VM is not getting its SLO. It is empty if the VM is, or asks for less.
type Miss string

// The reasons for a miss.
const (
	Overbooked  Miss = "overbooked"   // the targets need more than the disk has
	Capped      Miss = "capped"       // the VM's own cap holds it back
	DeepQueue   Miss = "deep-queue"   // it has its floor, and queues more than that can serve within L
	BelowDevice Miss = "below-device" // the device alone takes longer than the target allows
	SlowDevice  Miss = "slow-device"  // the device is slower than it was
	Neighbour   Miss = "neighbour"    // another VM's work delays it, and is not yet held back enough
	Starved     Miss = "starved"      // it has no latency target, and its requests wait for seconds
)
