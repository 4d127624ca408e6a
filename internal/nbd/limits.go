package nbd

import (
	"time"

	"flubber/blk"
)

// The limits that both ends keep.
const (
	HandshakeTimeout = 10 * time.Second
	MaxOptionLength  = 8 << 10 // room for the longest export name, 4096 bytes
	MaxPayload       = 32 * blk.MiB

	// CloseTimeout is how long a closing connection has to take its replies.
	CloseTimeout = time.Second
)
