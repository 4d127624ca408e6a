package device

import "flubber/internal/storage/nbdclient"

// nbdClient is nil for a volume that no NBD server stores.
func (v *Volume) nbdClient() *nbdclient.Client {
	b := v.backing
	if q, isQcow2 := b.(qcow2Image); isQcow2 {
		b = q.backing
	}
	if r, isRemote := b.(*remote); isRemote {
		return r.client
	}
	return nil
}

// Stuck reports whether the volume has long been waiting for something other
// than a disk, and may wait for ever. It does not block.
func (v *Volume) Stuck() bool {
	c := v.nbdClient()
	return c != nil && c.Stuck() || v.filter.faults.waiting.Load()
}

// Abandon says that no guest will come back to the volume, so that commands fail
// once it is Stuck. It does not block.
func (v *Volume) Abandon() {
	v.filter.abandoned.Store(true)
	if c := v.nbdClient(); c != nil {
		c.Abandon()
	}
}

// UsersChanged says that a client has come or gone. The disk's thread may call it.
func (v *Volume) UsersChanged() {
	if c := v.nbdClient(); c != nil {
		c.Review()
	}
}

// Forgive says that another host has had the volume, so that writes which this
// one knew to be unflushed or lost no longer count.
func (v *Volume) Forgive() {
	if c := v.nbdClient(); c != nil {
		c.Forgive()
	}
}
