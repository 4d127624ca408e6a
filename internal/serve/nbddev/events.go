package nbddev

import (
	"errors"
	"fmt"
	"os"

	"github.com/mdlayher/genetlink"
	"golang.org/x/sys/unix"
)

// events hears from the kernel which devices have lost their connection. It
// also hears of drivers being loaded, so it neither polls for NBD's nor loads it.
type events struct{ conn *genetlink.Conn }

func listen() (*events, error) {
	conn, err := genetlink.Dial(nil)
	if err != nil {
		return nil, err
	}
	// The controller's group has the same fixed number as the controller.
	if err := conn.JoinGroup(unix.GENL_ID_CTRL); err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return &events{conn}, nil
}

func driverLoaded() bool {
	_, err := os.Stat(sysModule)
	return err == nil
}

// follow subscribes to d's news. Doing so again is harmless.
func (e *events) follow(d *driver) error {
	for _, group := range d.family.Groups {
		if err := e.conn.JoinGroup(group.ID); err != nil {
			return fmt.Errorf("subscribe to %s: %w", group.Name, err)
		}
	}
	return nil
}

// next waits for news. It returns the devices that lost their connection, or
// unsure if any of them may have: a driver came or went, or messages were dropped.
func (e *events) next() (dead []index, unsure bool, _ error) {
	messages, envelopes, err := e.conn.Receive()
	if errors.Is(err, unix.ENOBUFS) {
		return nil, true, nil
	}
	for n, m := range messages {
		if envelopes[n].Header.Type == unix.GENL_ID_CTRL {
			unsure = true
		} else if i, err := indexIn(m); err == nil && command(m.Header.Command) == cmdLinkDead {
			dead = append(dead, i)
		}
	}
	return dead, unsure, err
}
