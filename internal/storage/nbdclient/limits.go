package nbdclient

import (
	"time"

	"flubber/blk"
)

const (
	maxInFlight = 256
	bufferSize  = 64 << 10 // for each direction of a connection

	// Writes are kept until a flush covers them. The client sends a flush of
	// its own at journalFlush bytes or after journalAge, and at journalFull it
	// sends nothing else.
	journalFlush = 32 * blk.MiB
	journalFull  = 64 * blk.MiB
	journalAge   = 5 * time.Second
	minEntry     = 4 << 10 // what a write counts for in the journal, at least
	zeroesRatio  = 16      // zeroes count for this much less, which bounds what an audit reads

	firstRedial = 10 * time.Millisecond
	lastRedial  = time.Second
	secondDial  = 3 * time.Second // for the connection that asks for a new size
	// blindFence is the wait for a lost connection's writes where the server cannot be watched.
	blindFence = 5 * time.Second

	// A server that has work and answers nothing for so long leaves its disk's
	// window, is not waited for by a volume that closes, and is reported.
	parkAfter    = 500 * time.Millisecond
	stuckAfter   = 4 * time.Second
	stalledAfter = 5 * time.Second
	mostProbes   = 16 // commands that a silent server may have before its volume is paused

	reviewEvery = 50 * time.Millisecond  // while commands are pending
	watchEvery  = 500 * time.Millisecond // always

	maxLandmarks      = 16
	landmarksPerFlush = 4
	landmarkSize      = 4 * blk.KiB
	auditPiece        = 128 << 10
	auditDepth        = 64
)
