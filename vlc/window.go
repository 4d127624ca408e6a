package vlc

import (
	"time"

	"flubber/blk"
)

// command is a blk.Command with what level two keeps beside it.
type command struct {
	blk.Command
	members      []*blk.Request
	buffers      [][]byte // Data, where that is not one request's own
	started      blk.Time
	estimate     time.Duration
	older, newer *command
}

// window is the commands at the device.
type window struct {
	count          int
	cost           time.Duration
	oldest, newest *command
	head           blk.Address

	slots []*command
	free  []*command
}

// open reports whether the device may have another command.
func (w *window) open(now blk.Time, limits *limits) bool {
	// A disk that reorders passes over a far command for as long as it is given near ones.
	return w.count == 0 ||
		w.count < limits.depth && (w.count < limits.leastDepth || w.cost < limits.cost && now.Sub(w.oldest.started) < limits.age)
}

func (w *window) take(now blk.Time) *command {
	if len(w.free) == 0 {
		c := &command{}
		c.Slot = int32(len(w.slots))
		w.slots, w.free = append(w.slots, c), append(w.free, c)
	}
	c := w.free[len(w.free)-1]
	w.free = w.free[:len(w.free)-1]
	c.started = now
	return c
}

func (w *window) start(c *command, model *blk.CostModel) {
	c.estimate = model.Of(c.Op, c.Length, c.Address == w.head)
	if c.Op != blk.Flush {
		w.head = c.Address.Add(c.Length)
	}
	w.count++
	w.cost += c.estimate
	c.older, c.newer = w.newest, nil
	if w.newest == nil {
		w.oldest = c
	} else {
		w.newest.newer = c
	}
	w.newest = c
}

func (w *window) finish(done *blk.Command) *command {
	c := w.slots[done.Slot]
	w.count--
	w.cost -= c.estimate
	if c.older == nil {
		w.oldest = c.newer
	} else {
		c.older.newer = c.newer
	}
	if c.newer == nil {
		w.newest = c.older
	} else {
		c.newer.older = c.older
	}
	return c
}

// release frees c, and its hold on memory that may be about to be unmapped.
func (w *window) release(c *command) {
	for i := range c.members {
		c.members[i] = nil
	}
	for i := range c.buffers {
		c.buffers[i] = nil
	}
	c.members, c.buffers, c.Data, c.Volume = c.members[:0], c.buffers[:0], nil, nil
	w.free = append(w.free, c)
}
