// Package area lets the hosts on one array pool their figures through a few
// blocks of it, as in "PARDA: Proportional Allocation of Resources for Distributed
// Storage Access" by Gulati, Ahmad and Waldspurger. Each host writes one block and
// reads the others'. They share no lock and no clock.
//
// A block is written only if it has just been read as blank or as a record, and
// only if the whole area held nothing else when it was opened.
package area

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/ncw/directio"

	"flubber/blk"
	"flubber/feedback"
)

const (
	leastSize = blk.MiB
	// mostSize leaves room for an extent of LVM, and none for a guest's new disk,
	// which would be blank too.
	mostSize  = 16 * blk.MiB
	mostHosts = int(leastSize / blockSize)
	// silence is how long a record may stand unchanged before its host counts as gone.
	silence = 3 * time.Second
)

// Area is one host's view of an area. Its methods block, and are for one
// goroutine. After an error, close it and open it again.
type Area struct {
	medium medium
	buffer []byte
	opened time.Time
	slots  []slot // the blocks in use, which are the first ones
	own    record
}

// slot is what is known of a block.
type slot struct {
	record
	changed time.Time // zero until it is seen to change
}

func (s *slot) live(now time.Time) bool { return now.Sub(s.changed) < silence }

// Open opens the file, block device or NBD URI at path, and writes nothing.
// Ending ctx interrupts the I/O of an NBD export.
func Open(ctx context.Context, path string) (*Area, error) {
	m, size, err := openMedium(ctx, path)
	if err != nil {
		return nil, err
	}
	a := &Area{medium: m, buffer: directio.AlignedBlock(int(leastSize)), own: record{Host: rand.Uint64()}}
	if err := a.inspect(size); err != nil {
		m.close()
		return nil, err
	}
	return a, nil
}

func (a *Area) inspect(size blk.Bytes) error {
	if size < leastSize || size > mostSize || size%blockSize != 0 {
		return fmt.Errorf("it has %d bytes, and an area has 1 to 16 MiB in whole blocks of 4 KiB: give one that is made for the purpose", size)
	}
	for at := blk.Bytes(0); at < size; at += leastSize {
		blocks := a.buffer[:min(leastSize, size-at)]
		if err := a.medium.read(blocks, at); err != nil {
			return err
		}
		for block := range slices.Chunk(blocks, int(blockSize)) {
			if _, _, err := decode(block); err != nil {
				return err
			}
		}
	}
	return nil
}

// Exchange gives round the figures of the other hosts that are alive, and
// publishes those that it returns. Call it a few times a second.
func (a *Area) Exchange(now time.Time, round func(others []feedback.Figures) (feedback.Figures, error)) error {
	if err := a.read(now); err != nil {
		return err
	}
	var others []feedback.Figures
	for _, s := range a.slots {
		if s.live(now) && s.Host != a.own.Host {
			others = append(others, s.Figures)
		}
	}
	var err error
	if a.own.Figures, err = round(others); err != nil {
		return err
	}
	if now.Sub(a.opened) < silence {
		return nil // it is too soon to tell which blocks are free
	}
	return a.write(now)
}

// read goes up to the first blank block.
func (a *Area) read(now time.Time) error {
	first := a.opened.IsZero()
	if first {
		a.opened = now
	}
	for i, have := 0, 0; i < mostHosts; i++ {
		if i == have {
			have = min(mostHosts, max(len(a.slots)+1, 2*have))
			if err := a.medium.read(a.blocks(i, have), blk.Bytes(i)*blockSize); err != nil {
				return err
			}
		}
		r, state, err := decode(a.blocks(i, i+1))
		switch {
		case err != nil:
			return err
		case state == blank && i < len(a.slots):
			return errors.New("it has been erased")
		case state == blank:
			return nil
		case i == len(a.slots):
			a.slots = append(a.slots, slot{})
		}
		if s := &a.slots[i]; state == whole && r != s.record {
			if s.record = r; !first {
				s.changed = now
			}
		}
	}
	return nil
}

// write takes the first free block if the host has none. Of two hosts that take
// the same, one reads the other's record there and moves on.
func (a *Area) write(now time.Time) error {
	i := slices.IndexFunc(a.slots, func(s slot) bool { return s.Host == a.own.Host })
	if i < 0 {
		i = slices.IndexFunc(a.slots, func(s slot) bool { return !s.live(now) })
	}
	if i < 0 {
		i = len(a.slots)
	}
	if i == mostHosts {
		return fmt.Errorf("%d hosts use it already, which is the most", mostHosts)
	}
	a.own.Sequence++
	a.own.encode(a.blocks(i, i+1))
	return a.medium.write(a.blocks(i, i+1), blk.Bytes(i)*blockSize)
}

func (a *Area) blocks(from, to int) []byte {
	return a.buffer[from*int(blockSize) : to*int(blockSize)]
}

// Close leaves the host's record to go stale.
func (a *Area) Close() { a.medium.close() }
