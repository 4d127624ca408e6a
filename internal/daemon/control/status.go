package control

import (
	"flubber/blk"
	"flubber/internal/daemon/config"
	"flubber/internal/storage/health"
	"flubber/tapdisk"
)

// Status is the answer to GET /v1/status. Its lists are in order of name.
type Status struct {
	Version  string   `json:"version"`
	VMs      []VM     `json:"vms"`
	Disks    []Disk   `json:"disks"`
	Volumes  []Volume `json:"volumes"`
	Warnings []string `json:"warnings"`
	StateDir string   `json:"state_dir"`
}

// VM sets a VM's target beside what it gets on all of its disks together.
type VM struct {
	Name       string   `json:"name"`
	Target     SLO      `json:"target"`
	Overridden []string `json:"overridden"` // config keys that flubberctl has set
	Usage
	Miss   tapdisk.Miss `json:"miss"`   // empty unless the target is missed
	Cause  string       `json:"cause"`  // the neighbour behind the miss, if one is
	Advice string       `json:"advice"` // the miss in words, with the fix
	Disks  []VMDisk     `json:"disks"`
	// Failure is empty unless requests to one of its volumes fail or wait.
	Failure health.Kind `json:"failure"`
	// Attached says that a client is on one of its volumes.
	Attached bool `json:"attached"`
}

// VMDisk is a VM's part of one disk.
type VMDisk struct {
	Disk string `json:"disk"`
	Usage
	Promised float64      `json:"promised_share"`
	Miss     tapdisk.Miss `json:"miss"`
	Demand   Demand       `json:"demand"`
}

// Demand is what a VM sends while it is busy, which is in those of its busiest
// seconds that hold half of its requests.
type Demand struct {
	IOPS              float64 `json:"iops"`
	BytesPerSecond    float64 `json:"bandwidth_bytes_per_second"`
	Share             float64 `json:"disk_share"`
	Depth             float64 `json:"outstanding_requests"`
	DeviceTimeSeconds float64 `json:"device_time_seconds"`
	// All the work that this rests on.
	Requests int64   `json:"seen_requests"`
	Seconds  float64 `json:"seen_seconds"`
	Large    float64 `json:"seen_large_ratio"` // of the requests, those from seconds with a mean size of 64 KiB or more
}

// Usage is what a VM, or a disk's background socket, has been given.
type Usage struct {
	Actual         Actual  `json:"actual"`
	Total          Totals  `json:"total"`
	Pending        int     `json:"pending_requests"`
	BacklogSeconds float64 `json:"backlog_seconds"`
}

// Actual describes the last one to two seconds.
type Actual struct {
	IOPS              float64 `json:"iops"`
	BytesPerSecond    float64 `json:"bandwidth_bytes_per_second"`
	LatencySeconds    float64 `json:"latency_seconds"`
	P99Seconds        float64 `json:"p99_latency_seconds"` // over several disks, the worst
	QueueWaitSeconds  float64 `json:"queue_wait_seconds"`
	DeviceTimeSeconds float64 `json:"device_time_seconds"`
	Share             float64 `json:"disk_share"` // 1 is all of one disk's time
}

// Totals count from when the daemon began to serve the VM on its present disks.
type Totals struct {
	Requests          PerOp   `json:"requests"`
	Bytes             PerOp   `json:"bytes"`
	Errors            int64   `json:"errors"`
	QueueWaitSeconds  float64 `json:"queue_wait_seconds"`
	DeviceTimeSeconds float64 `json:"device_time_seconds"`
	DiskTimeSeconds   float64 `json:"disk_time_seconds"`
	Waits             int64   `json:"waits"`
	WaitsPaid         int64   `json:"waits_paid"`
	// Latencies is tapdisk.Totals.Latencies. It stays inside the daemon, for metrics.
	Latencies [len(tapdisk.Totals{}.Latencies)]int64 `json:"-"`
}

// PerOp is a count for each operation.
type PerOp struct {
	Read        int64 `json:"read"`
	Write       int64 `json:"write"`
	Flush       int64 `json:"flush"`
	Discard     int64 `json:"discard"`
	WriteZeroes int64 `json:"write_zeroes"`
}

// Sum adds up the operations.
func (p PerOp) Sum() int64 { return p.Read + p.Write + p.Flush + p.Discard + p.WriteZeroes }

// Disk is one physical disk and its scheduler.
type Disk struct {
	Name           string    `json:"name"`
	VBC            string    `json:"vbc"`
	VLC            string    `json:"vlc"`
	Shared         bool      `json:"shared"`
	Responding     bool      `json:"responding"`     // if not, its figures are missing
	Promised       float64   `json:"promised_share"` // above 1 the disk is overbooked
	Busy           float64   `json:"busy_share"`
	InFlight       int       `json:"in_flight_commands"`
	StalledSeconds float64   `json:"stalled_seconds"`
	Seeks          bool      `json:"seeks"`
	Rotational     bool      `json:"rotational"` // by its own report
	Measured       bool      `json:"measured"`   // false while Model is a first guess
	Model          CostModel `json:"cost_model"`
	Background     Usage     `json:"background"` // of background.sock
}

// Volume is one guest disk.
type Volume struct {
	Name        string     `json:"name"`
	VM          string     `json:"vm"`
	Disk        string     `json:"disk"`
	Path        string     `json:"path"`
	OffsetBytes int64      `json:"offset_bytes"`
	SizeBytes   int64      `json:"size_bytes"`
	ReadOnly    bool       `json:"read_only"`
	Serial      string     `json:"serial"`
	VhostSocket string     `json:"vhost_socket"`
	NBDSocket   string     `json:"nbd_socket"`
	Attached    bool       `json:"attached"` // a client is on one of those sockets, or on Xen's ring
	AttachedBy  []Protocol `json:"attached_by"`
	Added       bool       `json:"added"` // by flubberctl, not by the config file
	Error       string     `json:"error"` // why it is not being served

	Format      string `json:"format"`
	SectorBytes int64  `json:"sector_size_bytes"`

	Owner Owner `json:"owner"` // empty unless it is writable and has migration = true

	Problems []health.Problem `json:"problems"`
}

// Owner says which daemon may write to a volume that several list.
type Owner string

// The owners.
const (
	OwnerHere      Owner = "here"
	OwnerElsewhere Owner = "elsewhere"
	OwnerNobody    Owner = "nobody"
	OwnerUnknown   Owner = "unknown" // not this one, and the storage has no lock that would tell more
)

// Failure names a problem that makes the volume's requests fail or wait, if it has one.
func (v Volume) Failure() health.Kind {
	for _, p := range v.Problems {
		if p.Failing {
			return p.Kind
		}
	}
	return ""
}

// NewVolume is the body of POST /v1/volumes. Its fields are a [volume] table's keys.
type NewVolume struct {
	Name        string    `json:"name"`
	Path        string    `json:"path"`
	VM          string    `json:"vm,omitempty"`
	Disk        string    `json:"disk,omitempty"`
	Offset      blk.Bytes `json:"offset_bytes,omitempty"`
	Size        blk.Bytes `json:"size_bytes,omitempty"`
	ReadOnly    bool      `json:"read_only,omitempty"`
	Format      string    `json:"format,omitempty"`
	Serial      string    `json:"serial,omitempty"`
	SocketGroup string    `json:"socket_group,omitempty"`
	SocketMode  string    `json:"socket_mode,omitempty"`

	NoDiscard config.Negated `json:"discard,omitempty"`
	OnError   config.OnError `json:"on_error,omitempty"`

	SectorSize blk.Bytes `json:"sector_size_bytes,omitempty"`
	Migration  bool      `json:"migration,omitempty"`
}

// Resize is the body of PATCH /v1/volumes/{volume}.
type Resize struct {
	// SizeBytes is the new size. Zero takes up a file or device that has grown.
	SizeBytes int64 `json:"size_bytes"`
}

// SLOResult is a VM and its disks as they are now, with what is amiss in its SLO.
type SLOResult struct {
	VM       VM       `json:"vm"`
	Disks    []Disk   `json:"disks"`
	Warnings []string `json:"warnings"`
}
