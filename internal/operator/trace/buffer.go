// Package trace records a disk's events in blktrace's format, and reads traces
// back as requests: Flubber's own and the kernel's.
package trace

import (
	"sync/atomic"

	"flubber/blk"
)

// bufferEvents bounds a recording's memory, at 8 MiB. At a million requests a
// second it lasts for 87 ms.
const bufferEvents = 1 << 18

// gap marks where events were dropped. Its Length is their number.
const gap blk.EventKind = 255

// eventBuffer carries events from a disk's thread to one reader, without a lock.
// When it is full it drops events and counts them.
type eventBuffer struct {
	events *[bufferEvents]blk.Event

	// Owned by the disk's thread.
	limit   uint64 // there is room below it; spares a look at read for each event
	dropped int64  // since the last gap

	written atomic.Uint64
	_       [64]byte // keeps the two sides off each other's cache line
	read    atomic.Uint64
}

func newBuffer() *eventBuffer {
	b := &eventBuffer{events: new([bufferEvents]blk.Event)}
	clear(b.events[:]) // takes the page faults here, not on the disk's thread
	return b
}

// Record adds an event. It never blocks.
func (b *eventBuffer) Record(e blk.Event) {
	next := b.written.Load()
	if next+2 > b.limit { // the event, and perhaps a gap before it
		if b.limit = b.read.Load() + bufferEvents; next+2 > b.limit {
			b.dropped++
			return
		}
	}
	if b.dropped > 0 {
		b.events[next%bufferEvents] = b.takeGap(e.At)
		next++
	}
	b.events[next%bufferEvents] = e
	b.written.Store(next + 1) // publishes the slots above
}

func (b *eventBuffer) takeGap(at blk.Time) blk.Event {
	e := blk.Event{Kind: gap, At: at, Length: blk.Bytes(b.dropped)}
	b.dropped = 0
	return e
}

// drain hands the events that are there now to f, oldest first.
func (b *eventBuffer) drain(f func(*blk.Event) error) error {
	end := b.written.Load()
	for next := b.read.Load(); next < end; {
		// Room is given back in steps, since f may be slow.
		for step := min(end, next+bufferEvents/16); next < step; next++ {
			if err := f(&b.events[next%bufferEvents]); err != nil {
				return err
			}
		}
		b.read.Store(next)
	}
	return nil
}
