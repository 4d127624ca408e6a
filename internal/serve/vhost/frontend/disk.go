// Package frontend plays a hypervisor and its guest's driver to a
// vhost-user-blk back end. The demo, the benchmarks and the tests use it.
package frontend

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"flubber/blk"
	"flubber/internal/serve/vhost/wire"
)

// Options shape a Disk. The zero value behaves like QEMU with a Linux guest.
type Options struct {
	Queues    int       // 1 if zero
	QueueSize int       // a power of two; 256 if zero
	Memory    blk.Bytes // 64 MiB if zero
	Poll      bool      // spin for completions, and ask for no interrupts
	Reconnect bool      // wait for a back end that hangs up to return

	// What to decline although the back end offers it.
	Without         wire.Features
	WithoutProtocol wire.Protocol
}

const (
	defaultQueueSize = 256
	defaultMemory    = 64 * blk.MiB
	memoryBase       = 1 << 32 // not zero, so that an offset is never taken for an address
	redialEvery      = 2 * time.Millisecond
)

// errClosed ends whatever was waiting when a Disk was closed.
var errClosed = errors.New("the disk is closed")

// Disk is an attached block device.
type Disk struct {
	path     string
	options  Options
	memory   *Memory
	queues   []*Queue
	features wire.Features
	inflight *wire.Message // the back end's description of the area, and its file

	ctx     context.Context // its cause says why the disk no longer works
	end     context.CancelCauseFunc
	running sync.WaitGroup

	conn    atomic.Pointer[Conn]
	size    atomic.Int64
	log     atomic.Pointer[Log]
	serving sync.Mutex // held by the simple calls
	bounce  []byte     // theirs
	closing sync.Once
}

// Dial attaches to the back end that listens at path. ctx bounds only that.
func Dial(ctx context.Context, path string, options Options) (*Disk, error) {
	options.Queues = cmp.Or(options.Queues, 1)
	options.QueueSize = cmp.Or(options.QueueSize, defaultQueueSize)
	memory, err := NewMemory(memoryBase, cmp.Or(options.Memory, defaultMemory))
	if err != nil {
		return nil, err
	}
	d := &Disk{path: path, options: options, memory: memory}
	d.ctx, d.end = context.WithCancelCause(context.Background())
	if err = d.makeQueues(); err == nil {
		err = d.connect(ctx)
	}
	if err != nil {
		d.Close()
		return nil, fmt.Errorf("attach to %s: %w", path, err)
	}
	d.running.Go(d.supervise)
	return d, nil
}

func (d *Disk) makeQueues() error {
	for i := range uint32(d.options.Queues) {
		q, err := newQueue(d, i)
		if err != nil {
			return err
		}
		d.queues = append(d.queues, q)
	}
	return nil
}

// supervise reconnects after each hang-up, or else fails the disk.
func (d *Disk) supervise() {
	for d.ctx.Err() == nil {
		conn := d.Conn()
		select {
		case <-conn.Ended():
		case <-d.ctx.Done():
		}
		conn.Close()
		if !d.options.Reconnect {
			d.end(errHungUp)
		}
		for d.ctx.Err() == nil && d.connect(d.ctx) != nil {
			time.Sleep(redialEvery)
		}
	}
	d.Conn().Close()
	for _, q := range d.queues {
		q.wake()
	}
}

// Close detaches at once, and ends any Run and any simple call. No other use of
// a Queue, or of a buffer from Alloc, may overlap or follow it.
func (d *Disk) Close() {
	d.closing.Do(func() {
		d.end(errClosed)
		d.running.Wait()
		d.serving.Lock()
		defer d.serving.Unlock()
		for _, q := range d.queues {
			q.close()
		}
		if d.inflight != nil {
			d.inflight.Close()
		}
		d.memory.Close()
	})
}

// Size is the disk's size, which follows the back end's announcements.
func (d *Disk) Size() blk.Bytes { return blk.Bytes(d.size.Load()) }

// ReadOnly reports whether the back end refuses writes.
func (d *Disk) ReadOnly() bool { return d.features.Has(wire.FeatureReadOnly) }

// Queue returns queue i.
func (d *Disk) Queue(i int) *Queue { return d.queues[i] }

// Alloc returns n bytes of guest memory that start a page and last until Close.
func (d *Disk) Alloc(n blk.Bytes) ([]byte, error) { return d.memory.Alloc(n) }

// Memory is where the rings and the buffers from Alloc lie.
func (d *Disk) Memory() *Memory { return d.memory }

// Conn is the latest control connection that got as far as starting the rings.
func (d *Disk) Conn() *Conn { return d.conn.Load() }
