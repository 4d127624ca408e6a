package frontend

import (
	"flubber/blk"
	"flubber/internal/serve/vhost/wire"
)

// Log is a dirty log, in which a back end marks the pages that it writes.
type Log struct {
	*Memory
	guest *Memory
}

// StartLog asks for a new dirty log as QEMU does, also of each back end that
// follows. The caller closes it after the Disk.
func (d *Disk) StartLog() (*Log, error) {
	region := d.memory.Region()
	bits, err := NewMemory(0, blk.Bytes((uint64(region.Guest)+region.Size)/wire.LogPage/8+1))
	if err != nil {
		return nil, err
	}
	log := &Log{bits, d.memory}
	d.log.Store(log)
	if err := d.shareLog(d.Conn()); err != nil {
		return log, err
	}
	return log, d.switchLog()
}

// StopLog ends the logging, as QEMU does when a migration is canceled.
func (d *Disk) StopLog() error {
	d.log.Store(nil)
	return d.switchLog()
}

func (d *Disk) shareLog(c *Conn) error {
	log := d.log.Load()
	if log == nil {
		return nil
	}
	reply, err := c.Ask(wire.SetLogBase, wire.Encode(wire.Log{Size: uint64(len(log.data))}), log.file)
	if err == nil {
		reply.Close()
	}
	return err
}

func (d *Disk) switchLog() error {
	c := d.Conn()
	err := d.setFeatures(c)
	for _, q := range d.queues {
		if err == nil {
			err = c.Tell(wire.SetVringAddr, wire.Encode(q.address()))
		}
	}
	return err
}

func (d *Disk) setFeatures(c *Conn) error {
	features := d.features
	if d.log.Load() != nil {
		features |= wire.FeatureLogAll
	}
	return c.Tell(wire.SetFeatures, wire.Encode(features))
}

// Take clears the log, and returns the offsets in guest memory of the pages that
// were marked. The back end must be at rest.
func (l *Log) Take() (pages []blk.Bytes) {
	for page := range uint64(8 * len(l.data)) {
		if l.data[page/8]&(1<<(page%8)) != 0 {
			pages = append(pages, blk.Bytes(page*wire.LogPage)-blk.Bytes(l.guest.base))
		}
	}
	clear(l.data)
	return pages
}

// Bytes is all of the memory.
func (m *Memory) Bytes() []byte { return m.data }
