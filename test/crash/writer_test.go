package crash

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"testing"

	"flubber/blk"
	"flubber/internal/serve/vhost/frontend"
	"flubber/internal/serve/vhost/wire"
	"flubber/test/internal/rig"
)

const (
	queues = 2
	// The ring is as short as the depth, so its entries are soon overwritten and
	// cannot tell a restarted daemon what to redo.
	depth         = 16
	blocksPerSlot = 4 // few, so that a stale write would land on a newer one
	blockSize     = 4 * blk.KiB
	blockStride   = 16 * blockSize
	volumeSize    = queues * depth * blocksPerSlot * blockStride
)

// writer keeps one queue full of writes, and of reads that check them. The front
// end itself fails if a request completes that is not in flight.
type writer struct {
	volume string
	index  int
	queue  *frontend.Queue

	completed atomic.Int64
	stopping  atomic.Bool
	done      chan struct{}
	atKill    int64 // what the test saw of completed after the last kill

	// Owned by the goroutine until done is closed.
	slots     [depth]slot
	sent      uint64
	newest    uint64 // of the requests that have completed
	overtaken int
	err       error
}

// slot has one request in flight, to one of its own blocks.
type slot struct {
	data   []byte
	stamps [blocksPerSlot]uint64 // the number of the request that last wrote each block
	op     blk.Op
	block  int
	number uint64
}

func attach(t *testing.T, volume, socket string) (writers []*writer) {
	disk, err := frontend.Dial(t.Context(), socket, frontend.Options{Queues: queues, QueueSize: depth, Reconnect: true})
	rig.Check(t, err)
	t.Cleanup(disk.Close)
	for i := range queues {
		w := &writer{volume: volume, index: i, queue: disk.Queue(i), done: make(chan struct{})}
		for j := range w.slots {
			w.slots[j].data, err = disk.Alloc(blockSize)
			rig.Check(t, err)
		}
		go func() {
			defer close(w.done)
			w.err = w.run(t.Context())
		}()
		t.Cleanup(func() { <-w.done })
		writers = append(writers, w)
	}
	return writers
}

func (w *writer) String() string { return fmt.Sprintf("volume %s, queue %d", w.volume, w.index) }

func (w *writer) offset(tag frontend.Tag, block int) blk.Bytes {
	return blk.Bytes((block*depth+int(tag))*queues+w.index) * blockStride
}

func stamped(number uint64) []byte {
	return bytes.Repeat(binary.LittleEndian.AppendUint64(nil, number), int(blockSize)/8)
}

func (w *writer) run(ctx context.Context) error {
	for tag := range frontend.Tag(depth) {
		if err := w.send(tag); err != nil {
			return err
		}
	}
	for w.completed.Load() < int64(w.sent) {
		w.queue.Kick()
		done, err := w.queue.Wait(ctx)
		for i := 0; err == nil && i < len(done); i++ {
			if err = w.check(done[i]); err == nil && !w.stopping.Load() {
				err = w.send(done[i].Tag)
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (w *writer) send(tag frontend.Tag) error {
	w.sent++
	s := &w.slots[tag]
	s.op, s.block, s.number = rand.N(blk.Write+1), rand.N(blocksPerSlot), w.sent
	copy(s.data, stamped(s.number)) // a read must replace this
	return w.queue.Add(frontend.Request{Op: s.op, Offset: w.offset(tag, s.block), Data: s.data, Tag: tag})
}

func (w *writer) check(c frontend.Completion) error {
	s := &w.slots[c.Tag]
	if s.op == blk.Write {
		s.stamps[s.block] = s.number
	}
	if c.Status != wire.StatusOK || !bytes.Equal(s.data, stamped(s.stamps[s.block])) {
		return fmt.Errorf("%v %d ended with status %d and the data of request %d; want that of %d",
			s.op, s.number, c.Status, binary.LittleEndian.Uint64(s.data), s.stamps[s.block])
	}
	if s.number < w.newest {
		w.overtaken++
	}
	w.newest = max(w.newest, s.number)
	w.completed.Add(1)
	return nil
}

// ended reports whether the writer has stopped, and fails the test if that was for an error.
func (w *writer) ended(t *testing.T) bool {
	select {
	case <-w.done:
		if w.err != nil {
			t.Fatalf("%s: %v", w, w.err)
		}
		return true
	default:
		return false
	}
}

func (w *writer) awaitProgress(t *testing.T) {
	rig.Eventually(t, fmt.Sprint("a completion on ", w), func() bool { return w.ended(t) || w.completed.Load() > w.atKill })
}

// finish waits for every request that was ever sent, so a lost one fails the test.
func (w *writer) finish(t *testing.T) {
	w.stopping.Store(true)
	rig.Eventually(t, fmt.Sprint("the last requests of ", w), func() bool { return w.ended(t) })
}

func (w *writer) checkImage(t *testing.T, path string) {
	image := rig.ReadFile(t, path)
	for tag, s := range w.slots {
		for block, number := range s.stamps {
			if at := w.offset(frontend.Tag(tag), block); image[at:][:blockSize] != string(stamped(number)) {
				t.Errorf("%s: the image lacks write %d at %d", w, number, at)
			}
		}
	}
}
