package blkif

import (
	"time"

	"flubber/internal/serve/blkif/xendev"
)

// What one disk accepts. docs/reliability.md lists these. The ring's order and
// the segments are blkback's too, whose offer a guest may take before the disk is ours.
const (
	maxQueues    = 16
	maxRingOrder = 4   // 16 pages, which hold 512 requests
	maxSegments  = 256 // of a page each; their list fits one indirect page

	// These bound the requests that have been taken, and their data. The rest wait in their rings.
	maxActive   = 2048
	bufferPages = 32 << 20 / xendev.PageSize
)

// A turn on the disk's thread ends after so many requests or segments. That keeps
// one guest from holding the thread, and lets the disk start before the ring is empty.
const (
	turnRequests = 16
	turnSegments = 256
)

const (
	// stepInterval spaces the looks at a disk's nodes, which its guest can change at any rate.
	stepInterval = 10 * time.Millisecond
	// What fails for a reason that may pass is tried again, at intervals that double up to retryInterval.
	retryInterval = time.Second
)
