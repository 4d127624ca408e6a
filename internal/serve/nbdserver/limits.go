package nbdserver

import (
	"time"

	"flubber/blk"
)

// The server's limits. A lane is the guests' or the background side of one volume.
const (
	maxHandshakes   = 64  // at once, on a volume's own socket
	maxSharedShakes = 256 // at once, on a socket that serves many volumes

	maxConnections = 64  // in a lane
	maxRequests    = 512 // unanswered, on a connection; further ones wait in the socket

	// A connection may always hold ownMemory of payload. For more, up to
	// MaxPayload, it borrows from the sharedMemory of its lane. One that holds
	// nothing may go firstMemory beyond that, so that it can run one request.
	ownMemory    = 1 * blk.MiB
	sharedMemory = 64 * blk.MiB
	firstMemory  = 64 * blk.MiB
	// stallTimeout is how long a client that has stopped reading or sending may
	// keep borrowed memory without which another client can do nothing.
	stallTimeout = 5 * time.Second
)
