// Package checkpoint keeps volumes readable as they were at an instant, by
// copying data aside before it is overwritten, and tracks which blocks change
// from each such instant to the next.
//
// A Tracker stands before a volume's ports. Whatever a write needs recorded is
// in the kernel's memory before the write goes on, so it survives the daemon. It
// reaches the disk only when the tracker closes, so it does not survive the host.
package checkpoint

import (
	"bytes"
	"fmt"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"flubber/blk"
)

// State says what a checkpoint is still good for. It only ever rises, and its numbers are stored.
type State uint32

// The states.
const (
	preparing State = iota
	Kept            // it can be read
	Released        // its data was given up, and changes since it are still tracked
	Failed          // like Released, but nobody asked for that
	Lost            // it cannot be read, and changes since it are not known
	removed
)

func (s State) String() string {
	return [...]string{"preparing", "kept", "released", "failed", "lost", "removed"}[s]
}

// Spec is what all volumes know alike of one checkpoint.
type Spec struct {
	Name    string    `json:"name"`
	ID      string    `json:"id"` // never used again, unlike the name
	Created time.Time `json:"created"`
	Volumes []string  `json:"volumes"`
	// Temporary says that it is to be removed if it is kept and nobody reads it.
	Temporary bool `json:"temporary"`
}

// Info describes one volume's part of a checkpoint.
type Info struct {
	Spec
	Size    blk.Bytes
	State   State
	Reason  string // why it has failed or is lost
	Scratch blk.Bytes
}

// record is a checkpoint in the manifest.
type record struct {
	Spec
	Size    blk.Bytes `json:"size_bytes"`
	Block   blk.Bytes `json:"block_bytes"` // that one bit of its bitmap stands for
	Scratch string    `json:"scratch"`     // the path of its scratch files, less their suffixes
	Lost    string    `json:"lost,omitempty"`
}

// Changes are tracked by the page, so that scattered writes make a small
// increment, and more coarsely where the bitmap would outgrow largestBitmap.
const (
	finestBlock   = 4 * blk.KiB
	largestBitmap = 16 * blk.MiB
)

func blockFor(size blk.Bytes) blk.Bytes {
	block := finestBlock
	for size/block/8 > largestBitmap {
		block *= 2
	}
	return block
}

// header begins a checkpoint's file in run_dir, and the bitmap follows at headerSize.
type header struct {
	state   atomic.Uint32
	_       uint32
	entries atomic.Int64 // in the scratch index
	reason  [1024]byte
}

const headerSize = 4096

func (r *record) fileSize() int { return headerSize + 8*wordsFor(r.Size, r.Block) }

// checkpoint is one volume's part of a checkpoint.
type checkpoint struct {
	record
	file    *mapping
	changed *bitmap  // what was written from this checkpoint up to the next
	scratch *scratch // nil unless it was Kept when it was made or loaded

	state  atomic.Uint32
	mu     sync.Mutex // never held over I/O
	reason string
}

func newCheckpoint(r record, file *mapping) *checkpoint {
	c := &checkpoint{record: r, file: file, changed: &bitmap{size: r.Size, block: r.Block, memory: file}}
	c.changed.words = unsafe.Slice((*atomic.Uint64)(unsafe.Pointer(&file.bytes[headerSize])), wordsFor(r.Size, r.Block))
	access(file, func(h *header) {
		c.state.Store(min(h.state.Load(), uint32(removed)))
		c.reason = string(bytes.TrimRight(h.reason[:], "\x00"))
	})
	return c
}

// lostCheckpoint stands for one of which only the name is left.
func lostCheckpoint(r record, reason string) *checkpoint {
	c := &checkpoint{record: r, file: &mapping{make([]byte, headerSize)}, changed: newBitmap(0, finestBlock)}
	c.advance(Lost, reason)
	return c
}

func (c *checkpoint) now() State { return State(c.state.Load()) }

// advance raises the state, and reports whether it was lower. It does not block.
func (c *checkpoint) advance(to State, reason string) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	// What was still at work on its scratch files fails when they are released.
	if c.now() >= to || c.now() == Released && to == Failed {
		return false
	}
	// The file comes first: a write that sees the new state goes on without a copy.
	access(c.file, func(h *header) {
		clear(h.reason[copy(h.reason[:], reason):])
		h.state.Store(uint32(to))
	})
	c.reason = reason
	c.state.Store(uint32(to))
	return true
}

func (c *checkpoint) info() Info {
	c.mu.Lock()
	defer c.mu.Unlock()
	info := Info{Spec: c.Spec, Size: c.Size, State: c.now(), Reason: c.reason}
	if info.State == Kept {
		info.Scratch = c.scratch.used()
	}
	return info
}

// readable returns an error unless the checkpoint has been Kept up to now.
func (c *checkpoint) readable() error {
	if c.now() == Kept {
		return nil
	}
	return fmt.Errorf("checkpoint %s cannot be read: it is %s", c.Name, c.now())
}
