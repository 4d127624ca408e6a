package vhost

import (
	"time"

	"flubber/blk"
	"flubber/internal/serve/vhost/wire"
)

// maxSerial is the length in bytes of the longest serial that a guest can read.
const maxSerial = wire.SerialSize

// What one volume's socket accepts. docs/reliability.md lists these.
const (
	maxConnections = 16   // of which one is attached; the rest have sent nothing yet
	maxReaders     = 1024 // the same for a read-only volume, to which all may attach

	maxQueues    = 256
	maxQueueSize = 32768 // virtio's own limit
	maxRegions   = 509
	maxMemory    = 16 << 40 // bytes of address space

	// offeredSegments fits a ring of 128 entries, with a header and a status.
	// Windows sends more, so up to blk.MaxSegments are served.
	offeredSegments = 126
	maxChain        = 2 * blk.MaxSegments // descriptors, and buffers, in one request
	maxTransfer     = blk.GiB

	// maxActive bounds the requests taken from all of a guest's rings; the rest
	// wait there. A ring with none active may always take one, so none starves.
	maxActive = 2048
)

const (
	// drainEvery rations the drains of a queue. They pass the VM's caps, and a
	// guest can cause one at will by resetting its device.
	drainEvery = time.Minute
	// drainLimit is how long a drain may hold up the front end before the rest is handed back.
	drainLimit = 10 * time.Second
)

// remapGrace is how long memory may be missing after a region is removed. QEMU
// changes a region by removing it and adding it again, under load. Tests change it.
var remapGrace = 3 * time.Second
