package nbdclient

import (
	"flubber/blk"
	"flubber/internal/storage/scatter"
)

// Device returns the export as a device for the disk that t drives.
func (c *Client) Device(t blk.Thread) blk.Device {
	return &device{c, t, stallGuard{
		calls: c.calls, thread: t, parker: c.options.Parker, owed: map[*blk.Command]blk.Time{}, paused: map[*blk.Volume]bool{},
	}}
}

// device copies data on the disk's thread. The client's goroutines then never
// touch a guest's memory, and the journal has a copy that cannot change.
type device struct {
	client *Client
	thread blk.Thread
	guard  stallGuard
}

func (d *device) Start(c *blk.Command) {
	o := &operation{IO: c.IO, elsewhere: c.Elsewhere}
	o.Data = nil
	if c.Op != blk.Flush {
		o.Offset += d.client.options.Offset
	}
	if c.Op.Transfers() {
		o.data = make([]byte, c.Length)
	}
	if c.Op == blk.Write {
		if err := copyGuest(c, o.data); err != nil {
			d.thread.Finish(c, err)
			return
		}
	}
	d.client.start(o, func(err error) {
		d.thread.Do(func() {
			if err == nil && c.Op == blk.Read {
				err = copyGuest(c, o.data)
			}
			c.Reserved = o.reserved
			d.guard.finished(c)
			d.thread.Finish(c, err)
		})
	})
	d.guard.started(c)
}

// copyGuest copies a write's data to flat, or a read's from it.
func copyGuest(c *blk.Command, flat []byte) error {
	return (&scatter.Cursor{Buffers: c.Data}).Exchange(c.Op, flat)
}
