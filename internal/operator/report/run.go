// Package report sums up what a disk did, from a trace or a simulation, in
// bounded memory, and shows it as text, JSON or a page.
package report

import (
	"time"

	"flubber/blk"
	"flubber/blktrace"
)

// Run is what one disk did over one stretch of time. Its names are printable.
type Run struct {
	Name     string    `json:"name"`
	Disk     string    `json:"disk"`              // Flubber's name for it, or else its device number
	Recorded time.Time `json:"recorded,omitzero"` // when the recording began, if the trace says
	Seconds  float64   `json:"duration_seconds"`  // from the first request's event to the last
	Events   Events    `json:"events"`
	Seeks    Seeks     `json:"seeks"`
	Waits    Waits     `json:"waits"`
	VMs      []*VM     `json:"vms"` // in order of name
	Warnings []string  `json:"warnings"`

	step time.Duration // of the VMs' timelines
}

// Events counts records as blkparse would show them: Q, D and C.
type Events struct {
	Queued     int64 `json:"queued"`
	Dispatched int64 `json:"dispatched"`
	Completed  int64 `json:"completed"`
	Dropped    int64 `json:"dropped"` // of any kind, by Flubber while it recorded
}

// Seeks is the distribution of seek distance in Table 6 of the Flubber paper.
type Seeks struct {
	Zero      int64   `json:"zero"`
	Near      int64   `json:"near"`
	Far       int64   `json:"far"`
	ZeroShare float64 `json:"zero_share"`
	NearShare float64 `json:"near_share"`
	FarShare  float64 `json:"far_share"`
}

// Waits counts the times that BD-EDF held the disk for a nearby request.
type Waits struct {
	Paid      int64   `json:"paid"`
	Failed    int64   `json:"failed"`
	PaidShare float64 `json:"paid_share"`
}

// VM is one VM's part of a run, or in a kernel's trace one process's. It counts
// the requests that ended within the run.
type VM struct {
	Name     string       `json:"name"`
	PID      blktrace.PID `json:"pid"`
	Target   Target       `json:"target"` // the last, if it changed
	Requests Requests     `json:"requests"`
	Bytes    Transferred  `json:"bytes"`
	Errors   int64        `json:"errors"`
	Waits    Waits        `json:"waits"`
	// Untimed counts those of the requests that have no latency, as the trace lacks one of their ends.
	Untimed int64 `json:"untimed_requests"`

	IOPS              blk.IOPS      `json:"iops"`
	Bandwidth         blk.Bandwidth `json:"bandwidth_bytes_per_second"`
	LatencySeconds    float64       `json:"latency_seconds"` // the mean: queue wait and device time together
	P50Seconds        float64       `json:"p50_latency_seconds"`
	P90Seconds        float64       `json:"p90_latency_seconds"`
	P99Seconds        float64       `json:"p99_latency_seconds"`
	P999Seconds       float64       `json:"p999_latency_seconds"`
	MaxSeconds        float64       `json:"max_latency_seconds"`
	QueueWaitSeconds  float64       `json:"queue_wait_seconds"`
	DeviceTimeSeconds float64       `json:"device_time_seconds"`
	Missed            Missed        `json:"missed"`

	timed    int64  // requests that the latencies are of
	label    string // tells apart processes of one name
	targets  []targetChange
	timeline timeline
	sample   sample
}

// Target is what a VM was owed and held to. A zero field is unset.
type Target struct {
	IOPS              blk.IOPS      `json:"iops"`
	Bandwidth         blk.Bandwidth `json:"bandwidth_bytes_per_second"`
	LatencySeconds    float64       `json:"latency_seconds"`
	P99Seconds        float64       `json:"p99_latency_seconds"`
	MaxIOPS           blk.IOPS      `json:"max_iops"`
	MaxBandwidth      blk.Bandwidth `json:"max_bandwidth_bytes_per_second"`
	MaxReadIOPS       blk.IOPS      `json:"max_read_iops"`
	MaxWriteIOPS      blk.IOPS      `json:"max_write_iops"`
	MaxReadBandwidth  blk.Bandwidth `json:"max_read_bandwidth_bytes_per_second"`
	MaxWriteBandwidth blk.Bandwidth `json:"max_write_bandwidth_bytes_per_second"`
}

func (t Target) owes() bool {
	return t.IOPS > 0 || t.Bandwidth > 0 || t.LatencySeconds > 0 || t.P99Seconds > 0
}

type targetChange struct {
	at time.Duration
	Target
}

// Requests counts by operation. Write-zeroes counts as a write, as in the kernel's traces.
type Requests struct {
	Read    int64 `json:"read"`
	Write   int64 `json:"write"`
	Flush   int64 `json:"flush"`
	Discard int64 `json:"discard"`
}

// Sum adds up the operations.
func (r Requests) Sum() int64 { return r.Read + r.Write + r.Flush + r.Discard }

// Transferred counts bytes.
type Transferred struct {
	Read  blk.Bytes `json:"read"`
	Write blk.Bytes `json:"write"`
}

// Missed says which targets a VM missed by more than 5%. A floor is missed only
// by a VM that had requests waiting nearly all the time.
type Missed struct {
	IOPS      bool `json:"iops"`
	Bandwidth bool `json:"bandwidth"`
	Latency   bool `json:"latency"`
	P99       bool `json:"p99_latency"`
}

func (m Missed) any() bool { return m != Missed{} }

// ratio is a/b, and zero if b is.
func ratio[N ~int64 | ~float64](a, b N) float64 {
	if b == 0 {
		return 0
	}
	return float64(a) / float64(b)
}
