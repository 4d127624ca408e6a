package nbddev

import (
	"context"
	"fmt"
	"net"
	"os"

	"flubber/blk"
	"flubber/internal/nbd"
)

// link is a connection to a volume that is past the handshake, as the kernel wants it.
type link struct {
	socket *os.File
	size   blk.Bytes
	flags  uint64
}

// dial connects to c's volume. The caller closes the socket, of which the kernel
// takes its own reference.
func dial(ctx context.Context, c Claim) (*link, error) {
	ctx, cancel := context.WithTimeout(ctx, nbd.HandshakeTimeout)
	defer cancel()
	conn, err := net.DialUnix("unix", nil, &net.UnixAddr{Name: c.Socket})
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()

	export, err := nbd.Negotiate(conn, "")
	if err != nil {
		return nil, fmt.Errorf("NBD handshake on %s: %w", c.Socket, err)
	}
	l := &link{size: export.Size, flags: uint64(export.Flags)}
	if c.ReadOnly {
		l.flags |= uint64(nbd.FlagReadOnly)
	} else if l.flags&uint64(nbd.FlagReadOnly) != 0 {
		return nil, errReadOnly
	}
	l.socket, err = conn.File()
	return l, err
}
