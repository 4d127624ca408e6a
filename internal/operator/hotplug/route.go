package hotplug

import (
	"context"
	"errors"
	"fmt"

	"flubber/internal/serve/blkif"
	"flubber/internal/serve/blkif/xenstore"
)

// ringObstacle says why the disk cannot go on the ring, or nil if it can.
func (a *attachment) ringObstacle(ctx context.Context) error {
	if !a.PreferRing || a.store == nil {
		return errors.New("the ring was not asked for")
	}
	if err := guestObstacle(a.store.Tree, a.id); err != nil {
		return err
	}
	return askDaemon(a.client.ProbeXenRing(ctx))
}

// guestObstacle finds the disks that need a block device in dom0. It reads only what libxl wrote.
func guestObstacle(tree xenstore.Tree, id blkif.ID) error {
	if id.Domain == 0 {
		// As for pygrub. Only the NBD route keeps the daemon running when dom0 is short of memory.
		return errors.New("dom0 itself is the guest")
	}
	kind, err := tree.Read(fmt.Sprintf("/libxl/%d/type", id.Domain))
	if err != nil || kind == "pv" || kind == "pvh" || !mayBeEmulated(id.Device) {
		return err
	}
	// QEMU emulates only the disks that the guest was created with, and starts after their scripts.
	if qemu, err := tree.Read(fmt.Sprintf("/local/domain/%d/image/device-model-pid", id.Domain)); err != nil || qemu != "" {
		return err
	}
	return errors.New("QEMU emulates this disk for an HVM guest")
}

// mayBeEmulated reads a disk's number, as Xen's vbd-interface page defines it.
// libxl emulates every hd and sd disk, and as many xvd disks as AHCI has ports.
func mayBeEmulated(device uint32) bool {
	const xvdMajor, extended, ports = 202, 1 << 28, 6
	switch {
	case device&extended != 0:
		return (device&^extended)>>8 < ports
	case device>>8 == xvdMajor:
		return device&0xff>>4 < ports
	}
	return true
}
