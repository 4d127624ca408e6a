package blk

import "time"

// SLO is what a VM is owed and what it is held to. A zero field is unset.
type SLO struct {
	IOPS         IOPS          // floor
	Bandwidth    Bandwidth     // floor; with IOPS, both are owed
	Latency      time.Duration // each request's deadline, and the bound on the mean
	Weight       float64       // share of spare time, and of an overbooked disk; unset is 1
	MaxIOPS      IOPS          // cap
	MaxBandwidth Bandwidth     // cap
	Burst        int           // requests that idle time may bank
	Background   bool          // all of the VM's I/O is deferred

	P99Latency time.Duration // the bound on the 99th percentile

	// Caps on one direction, which hold besides MaxIOPS and MaxBandwidth. A
	// request that changes the disk counts as a write.
	MaxReadIOPS       IOPS
	MaxWriteIOPS      IOPS
	MaxReadBandwidth  Bandwidth
	MaxWriteBandwidth Bandwidth
}

// Service counts the work done for a VM. It carries dmClock's δ and ρ, by
// which one SLO covers several disks.
type Service struct {
	Requests int64 // δ, not counting the request it travels with
	Reserved int64 // ρ: those of Requests that were served to meet the floor
	Bytes    Bytes
}

// Plus returns the sum of s and t.
func (s Service) Plus(t Service) Service {
	return Service{s.Requests + t.Requests, s.Reserved + t.Reserved, s.Bytes + t.Bytes}
}

// Minus returns s less t.
func (s Service) Minus(t Service) Service {
	return Service{s.Requests - t.Requests, s.Reserved - t.Reserved, s.Bytes - t.Bytes}
}
