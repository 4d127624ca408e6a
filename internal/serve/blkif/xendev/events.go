package xendev

import (
	"fmt"

	"golang.org/x/sys/unix"
)

// Port is one end of an event channel.
type Port uint32

// Events are the event channels to one guest.
type Events interface {
	// Bind connects to a port that the guest has opened, until Close, and returns this end.
	Bind(remote Port) (Port, error)
	// Notify interrupts the guest.
	Notify(local Port)
	// FD gains input when the guest notifies a port, which is then masked.
	FD() int
	// Unmask takes that input, so that the ports can fire again.
	Unmask()
	Close()
}

// From Linux's xen/evtchn.h.
const (
	eventsPath  = "/dev/xen/evtchn"
	ioctlBind   = 0x84501
	ioctlNotify = 0x44504
)

type eventDevice struct {
	fd     int
	domain Domain
	fired  []byte // room for every port's number
}

// OpenEvents opens the event-channel device for one guest.
func OpenEvents(domain Domain) (Events, error) {
	fd, err := open(eventsPath, "xen-evtchn")
	if err != nil {
		return nil, err
	}
	return &eventDevice{fd: fd, domain: domain}, nil
}

func (e *eventDevice) Bind(remote Port) (Port, error) {
	local, err := ioctl(e.fd, ioctlBind, &[2]uint32{uint32(e.domain), uint32(remote)})
	if err != nil {
		return 0, fmt.Errorf("bind the event channel %d: %w: %w", remote, ErrRefused, err)
	}
	e.fired = append(e.fired, 0, 0, 0, 0)
	return Port(local), nil
}

// Notify fails only for a port that is not bound.
func (e *eventDevice) Notify(local Port) { _, _ = ioctl(e.fd, ioctlNotify, &local) }

func (e *eventDevice) FD() int { return e.fd }

func (e *eventDevice) Unmask() {
	if n, err := unix.Read(e.fd, e.fired); err == nil {
		_, _ = unix.Write(e.fd, e.fired[:n])
	}
}

func (e *eventDevice) Close() { _ = unix.Close(e.fd) }
