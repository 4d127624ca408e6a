package nbdclient

import (
	"context"
	"encoding/binary"
	"errors"
	"net"
	"time"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"flubber/internal/nbd"
)

// fence waits until the writes that an earlier connection left unanswered can no
// longer land. NBD has no way to ask, so this depends on the server.
func (c *Client) fence(life context.Context, l *nbd.Conn) error {
	c.fencing.Store(true)
	defer c.fencing.Store(false)
	switch old := c.ledger.link; {
	case !c.ledger.flying(), l.DMClock: // another flubberd knows us by our ID, and keeps the order itself
	case old != serverSocket{}:
		for pause := time.Millisecond; old.open() && sleep(life, pause); {
			pause = min(2*pause, reviewEvery)
		}
	default:
		c.options.Log.Warn().Stringer("wait", blindFence).Msg("the NBD server may still hold writes of a lost connection, and cannot be asked; " +
			"one that it holds for longer than this wait could undo a newer one")
		sleep(life, blindFence)
	}
	if life.Err() != nil {
		return life.Err()
	}
	c.ledger.settle()
	c.ledger.connected(serverSocketOf(l.Raw))
	return nil
}

// serverSocket is the far end of a connection over a unix socket. A server keeps
// it open while it has requests to answer on it. The zero value is an unknown one.
type serverSocket struct {
	Inode  uint32
	Cookie [2]uint32 // tells it from a later socket with that inode
}

func serverSocketOf(conn net.Conn) serverSocket {
	var own unix.Stat_t
	if _, isUnix := conn.(*net.UnixConn); !isUnix || nbd.Control(conn, func(fd int) error { return unix.Fstat(fd, &own) }) != nil {
		return serverSocket{}
	}
	_, peer, err := diagnose(serverSocket{uint32(own.Ino), anyCookie})
	if err != nil || peer == 0 {
		return serverSocket{}
	}
	found, _, _ := diagnose(serverSocket{peer, anyCookie})
	return found
}

func (s serverSocket) open() bool {
	_, _, err := diagnose(s)
	return !errors.Is(err, unix.ENOENT) && !errors.Is(err, unix.ESTALE)
}

// From sock_diag(7).
const (
	showPeer      = 0x4
	attributePeer = 2
)

var anyCookie = [2]uint32{^uint32(0), ^uint32(0)}

type diagRequest struct {
	Family              uint8
	_                   [3]byte
	States, Inode, Show uint32
	Cookie              [2]uint32
}

type diagReply struct {
	_      [4]byte
	Socket serverSocket
}

// diagnose asks the kernel for a unix socket's cookie and its peer's inode.
func diagnose(s serverSocket) (found serverSocket, peer uint32, _ error) {
	conn, err := netlink.Dial(unix.NETLINK_SOCK_DIAG, nil)
	if err != nil {
		return found, 0, err
	}
	defer conn.Close()
	request, _ := binary.Append(nil, binary.NativeEndian, diagRequest{Family: unix.AF_UNIX, Inode: s.Inode, Show: showPeer, Cookie: s.Cookie})
	replies, err := conn.Execute(netlink.Message{Header: netlink.Header{Type: unix.SOCK_DIAG_BY_FAMILY, Flags: netlink.Request}, Data: request})
	if err != nil || len(replies) == 0 {
		return found, 0, err
	}
	var reply diagReply
	n, err := binary.Decode(replies[0].Data, binary.NativeEndian, &reply)
	if err != nil {
		return found, 0, err
	}
	attributes, err := netlink.NewAttributeDecoder(replies[0].Data[n:])
	for err == nil && attributes.Next() {
		if attributes.Type() == attributePeer {
			peer = attributes.Uint32()
		}
	}
	return reply.Socket, peer, err
}
