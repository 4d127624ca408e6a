package nbddev

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"flubber/blk"
)

// With no timeout set, the kernel uses queue/io_timeout only to notice requests
// that went out on an earlier socket, and sends those again. It is therefore the
// longest that a guest pauses once the daemon is back. A shorter one would fill
// the kernel's log with notes on requests that merely wait under a cap.
const (
	resendAfterMillis    = "5000"
	defaultTimeoutMillis = "30000"
)

// releaseTimeout is ample for udev, which opens a device after each change.
const releaseTimeout = 10 * time.Second

var errReadOnly = errors.New("the volume is read_only: give the disk access=ro")

// Connect makes a block device for c and returns its path. An owner that has the
// same claim already gets its device again.
func Connect(ctx context.Context, c Claim, sectorSize blk.Bytes) (string, error) {
	if c.Owner == "" || strings.Contains(c.Owner, " ") {
		return "", fmt.Errorf("the owner %q must be one word", c.Owner)
	}
	var err error
	if c.Socket, err = resolve(c.Socket); err != nil {
		return "", err
	}
	held, err := claims()
	if err != nil {
		return "", err
	}
	i, found, err := admit(c, held)
	if err == nil && !found {
		i, err = create(ctx, c, sectorSize)
	}
	if err != nil {
		return "", err
	}
	return i.node(), nil
}

// admit checks c against the claims that are held, and finds it if it is among them.
func admit(c Claim, held map[index]Claim) (_ index, found bool, _ error) {
	for i, other := range held {
		switch {
		case other == c:
			return i, true, nil
		case other.Owner == c.Owner:
			return 0, false, fmt.Errorf("%s has another volume on %s", c.Owner, i.node())
		}
	}
	return 0, false, nil
}

func create(ctx context.Context, c Claim, sectorSize blk.Bytes) (index, error) {
	d, err := openDriver()
	if err != nil {
		return 0, err
	}
	defer d.conn.Close()
	l, err := dial(ctx, c)
	if err != nil {
		return 0, err
	}
	defer l.socket.Close()

	i, err := d.connect(c, l, sectorSize)
	if err != nil {
		return 0, err
	}
	if err := prepare(i); err != nil {
		return 0, errors.Join(err, d.disconnect(i))
	}
	return i, nil
}

func prepare(i index) error {
	if _, labelled := i.claim(); !labelled {
		return errors.New("this kernel does not label NBD devices: Linux 5.14 or later is needed")
	}
	// Requests that an elevator holds back are ones that Flubber cannot schedule.
	return errors.Join(i.write("queue/scheduler", "none"), i.write("queue/io_timeout", resendAfterMillis))
}

// Holders returns the claims of the devices that are connected to socket.
func Holders(socket string) (holders []Claim, _ error) {
	socket, err := resolve(socket)
	if err != nil {
		return nil, err
	}
	held, err := claims()
	for _, c := range held {
		if c.Socket == socket {
			holders = append(holders, c)
		}
	}
	return holders, err
}

// Disconnect frees owner's device, if it has one. It needs no daemon.
func Disconnect(ctx context.Context, owner string) error {
	held, err := claims()
	for i, c := range held {
		if c.Owner == owner {
			return release(ctx, i, c)
		}
	}
	return err
}

// release returns once the label is gone, so that a guest that reboots does not
// meet its former self as a writer.
func release(ctx context.Context, i index, c Claim) error {
	d, err := openDriver()
	if err != nil {
		return err
	}
	defer d.conn.Close()
	if err := errors.Join(i.write("queue/io_timeout", defaultTimeoutMillis), d.disconnect(i)); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, releaseTimeout)
	defer cancel()
	for {
		if now, _ := i.claim(); now != c {
			return nil
		}
		select {
		case <-ctx.Done():
			return fmt.Errorf("%s is disconnected but still open: 'lsblk %[1]s' shows what holds it", i.node())
		case <-time.After(20 * time.Millisecond):
		}
	}
}
