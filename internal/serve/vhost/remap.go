package vhost

import (
	"fmt"
	"slices"
	"time"

	"flubber/internal/serve/vhost/wire"
)

func (c *connection) setMemTable(m *wire.Message) (*wire.Message, error) {
	table, rest, err := wire.Decode[wire.MemTable](m.Payload)
	if err != nil {
		return nil, err
	}
	if int(table.Count) != len(m.Files) {
		return nil, fmt.Errorf("%d regions came with %d descriptors; %s", table.Count, len(m.Files), shareAdvice)
	}
	next, err := mapRegions(rest, m.Files)
	if err != nil {
		return nil, err
	}
	c.replaceMemory(next, c.memory)
	return nil, nil
}

func mapRegions(payload []byte, files []int) (mapped memory, err error) {
	for _, fd := range files {
		var r wire.Region
		var more memory
		if r, payload, err = wire.Decode[wire.Region](payload); err == nil {
			more, err = mapped.with(r, fd)
		}
		if err != nil {
			mapped.unmap()
			return nil, err
		}
		mapped = more
	}
	return mapped, nil
}

func (c *connection) addRegion(r wire.SingleRegion, m *wire.Message) error {
	if len(m.Files) != 1 {
		return fmt.Errorf("a region came with %d descriptors; %s", len(m.Files), shareAdvice)
	}
	next, err := c.memory.with(r.Region, m.Files[0])
	if err == nil {
		c.replaceMemory(next, nil)
	}
	return err
}

func (c *connection) removeRegion(r wire.SingleRegion, _ *wire.Message) error {
	i := slices.IndexFunc(c.memory, func(have *region) bool {
		return have.Guest == r.Guest && have.User == r.User && have.Size == r.Size
	})
	if i < 0 {
		return fmt.Errorf("there is no region of %d bytes at %#x", r.Size, r.Guest)
	}
	c.replaceMemory(slices.Delete(slices.Clone(c.memory), i, i+1), memory{c.memory[i]})
	return nil
}

// replaceMemory moves the rings to next. The removed regions stay mapped until
// the requests now active have ended. Only the next removal waits for that,
// which bounds the mappings that a front end can pile up. It waits for the disk
// and for no cap: requests that have not begun are taken from their rings again.
func (c *connection) replaceMemory(next, removed memory) {
	c.memory = next
	if len(removed) == 0 {
		c.onThread(func() { c.device.setMemory(next) })
		return
	}
	c.onThread(c.device.recallStale)
	c.await(c.unmapped, c.device.recallStale)
	unused, unmapped := make(chan struct{}), make(chan struct{})
	var generation generation
	c.onThread(func() {
		generation = c.device.beginRemap(removed, unused)
		c.device.setMemory(next)
	})
	c.unmapped = unmapped
	go func() {
		<-unused
		removed.unmap()
		close(unmapped)
	}()

	c.stopGrace()
	c.grace = time.AfterFunc(remapGrace, func() {
		c.volume.port.Do(func() { c.device.endRemap(generation) })
	})
}

func (c *connection) stopGrace() {
	if c.grace != nil {
		c.grace.Stop()
	}
}

// releaseMemory unmaps everything. Every ring must have stopped.
func (c *connection) releaseMemory() {
	c.stopGrace()
	<-c.unmapped
	c.memory.unmap()
}
