package nbddev

import (
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/mdlayher/genetlink"
	"github.com/mdlayher/netlink"

	"flubber/blk"
)

// The numbers below are from Linux's <linux/nbd-netlink.h>.

type command uint8

const (
	cmdConnect     command = 1
	cmdDisconnect  command = 2
	cmdReconfigure command = 3
	cmdLinkDead    command = 4
)

const (
	attrIndex           = 1
	attrSize            = 2
	attrBlockSize       = 3
	attrTimeout         = 4
	attrServerFlags     = 5
	attrSockets         = 7
	attrDeadConnTimeout = 8
	attrBackend         = 10

	attrSocketItem = 1 // within attrSockets
	attrSocketFD   = 1 // within attrSocketItem
)

// outage is how long requests wait for an absent daemon. It stands for "for
// ever", which the kernel cannot be told: a guest recovers from a pause, and
// seldom from a failed write.
const outage = 365 * 24 * time.Hour

// driver speaks to the kernel's NBD driver.
type driver struct {
	conn   *genetlink.Conn
	family genetlink.Family
}

// openDriver has the kernel load the module if need be. The caller closes conn.
func openDriver() (*driver, error) {
	conn, err := genetlink.Dial(nil)
	if err != nil {
		return nil, fmt.Errorf("open netlink: %w", err)
	}
	family, err := conn.GetFamily("nbd")
	if errors.Is(err, os.ErrNotExist) {
		err = errors.New("the kernel's NBD driver is not loaded: run 'modprobe nbd'")
	}
	if err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return &driver{conn, family}, nil
}

// connect puts l behind a free device, which the kernel picks or creates.
func (d *driver) connect(c Claim, l *link, sectorSize blk.Bytes) (index, error) {
	replies, err := d.call(cmdConnect, 0, func(attrs *netlink.AttributeEncoder) {
		attrs.String(attrBackend, c.label())
		attrs.Uint64(attrSize, uint64(l.size))
		attrs.Uint64(attrBlockSize, uint64(sectorSize))
		attrs.Uint64(attrServerFlags, l.flags)
		// Under a cap a request may rightly wait for minutes. With any timeout the
		// kernel would then drop a sound connection and send its writes twice.
		attrs.Uint64(attrTimeout, 0)
		attrs.Uint64(attrDeadConnTimeout, uint64(outage/time.Second))
		addSocket(attrs, l)
	})
	if err != nil {
		return 0, err
	}
	return indexIn(replies[0])
}

// reconnect replaces a dead socket. The kernel discards l if its own is alive,
// and refuses if the device no longer bears c's label.
func (d *driver) reconnect(i index, c Claim, l *link) error {
	return d.reconfigure(i, c, func(attrs *netlink.AttributeEncoder) { addSocket(attrs, l) })
}

// resize is apart from reconnect because some kernels, 6.12 among them, first
// wait for all requests, and those may be waiting for the new socket.
func (d *driver) resize(i index, c Claim, size blk.Bytes) error {
	return d.reconfigure(i, c, func(attrs *netlink.AttributeEncoder) { attrs.Uint64(attrSize, uint64(size)) })
}

func (d *driver) reconfigure(i index, c Claim, change func(*netlink.AttributeEncoder)) error {
	_, err := d.call(cmdReconfigure, netlink.Acknowledge, func(attrs *netlink.AttributeEncoder) {
		attrs.Uint32(attrIndex, uint32(i))
		attrs.String(attrBackend, c.label())
		change(attrs)
	})
	return err
}

// disconnect fails whatever requests the device still has.
func (d *driver) disconnect(i index) error {
	_, err := d.call(cmdDisconnect, netlink.Acknowledge, func(attrs *netlink.AttributeEncoder) {
		attrs.Uint32(attrIndex, uint32(i))
	})
	return err
}

// call waits for one answer. A command that has none must ask to be acknowledged.
func (d *driver) call(cmd command, flags netlink.HeaderFlags, fill func(*netlink.AttributeEncoder)) ([]genetlink.Message, error) {
	attrs := netlink.NewAttributeEncoder()
	fill(attrs)
	data, err := attrs.Encode()
	if err != nil {
		return nil, err
	}
	request := genetlink.Message{Header: genetlink.Header{Command: uint8(cmd), Version: d.family.Version}, Data: data}
	replies, err := d.conn.Execute(request, d.family.ID, netlink.Request|flags)
	switch {
	case errors.Is(err, os.ErrPermission):
		return nil, errors.New("the kernel's NBD driver needs root, with CAP_SYS_ADMIN")
	case err != nil:
		return nil, fmt.Errorf("the kernel's NBD driver refused, and dmesg says why: %w", err)
	case len(replies) == 0:
		return nil, errors.New("the kernel's NBD driver did not answer")
	}
	return replies, nil
}

func addSocket(attrs *netlink.AttributeEncoder, l *link) {
	attrs.Nested(attrSockets, func(list *netlink.AttributeEncoder) error {
		list.Nested(attrSocketItem, func(item *netlink.AttributeEncoder) error {
			item.Uint32(attrSocketFD, uint32(l.socket.Fd()))
			return nil
		})
		return nil
	})
}

func indexIn(m genetlink.Message) (index, error) {
	attrs, err := netlink.NewAttributeDecoder(m.Data)
	if err != nil {
		return 0, err
	}
	for attrs.Next() {
		if attrs.Type() == attrIndex {
			return index(attrs.Uint32()), attrs.Err()
		}
	}
	return 0, errors.New("the kernel's NBD driver named no device")
}
