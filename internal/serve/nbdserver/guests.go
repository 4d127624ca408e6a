package nbdserver

import (
	"fmt"
	"net"
	"slices"

	"golang.org/x/sys/unix"

	"flubber/internal/nbd"
)

// origin is the same for the connections of one process, or of one other host.
func origin(raw net.Conn, who identity) string {
	if who != nil {
		return fmt.Sprintf("host %q", who.names()[0])
	}
	var pid int32
	_ = nbd.Control(raw, func(fd int) error { // clients that cannot be told apart count as one
		peer, err := unix.GetsockoptUcred(fd, unix.SOL_SOCKET, unix.SO_PEERCRED)
		if err == nil {
			pid = peer.Pid
		}
		return err
	})
	return fmt.Sprint("process ", pid)
}

// announceGuests tells the volume's owner who has it now.
func (e *Export) announceGuests() {
	if e.onGuests == nil {
		return
	}
	var origins []string
	for _, c := range e.guests.conns {
		if c.state != closed && !slices.Contains(origins, c.origin) {
			origins = append(origins, c.origin)
		}
	}
	e.onGuests(origins, int(e.attached.Load()))
}
