package device

import (
	"sync"

	"github.com/rs/zerolog"

	"flubber/blk"
	"flubber/internal/sim/diskmodel"
	"flubber/internal/storage/async"
	"flubber/internal/storage/topology"
)

// Options configure a Disk.
type Options struct {
	Log zerolog.Logger
	// Model, if set, makes commands take as long as they would on that disk. So
	// that the real disk's speed does not show, data goes through the page cache
	// and reaches the disk for certain only when the volume is closed.
	Model *diskmodel.Spec
}

// Disk does the I/O of the volumes that one thread serves. Its methods may
// block, and must not be called on that thread.
type Disk struct {
	thread  filteredThread
	options Options
	queues  []func() (async.Queue, error) // to try, best first
	batches []func() (async.Queue, error) // likewise, for files in memory
	workers *workers

	// Set once, by the thread, before a volume that needs them is returned.
	kernel *kernel // stays nil if no queue can be had
	batch  *kernel // for files in memory; likewise
	model  *model

	spare []*op // owned by the thread

	startKernel func() error
	startBatch  func()
	startModel  func() error

	mu    sync.Mutex
	atlas topology.Atlas
	said  map[string]bool
}

// NewDisk returns a disk with no volumes.
func NewDisk(t blk.Thread, o Options) *Disk {
	d := &Disk{thread: filtered(t), options: o, workers: newWorkers(), said: map[string]bool{}}
	d.queues = []func() (async.Queue, error){async.NewUring, async.NewAIO}
	d.batches = []func() (async.Queue, error){async.NewBatch}
	d.startKernel = sync.OnceValue(func() (refused error) {
		d.call(func() { d.kernel, refused = newKernel(t, d.queues) })
		return refused
	})
	d.startBatch = sync.OnceFunc(func() {
		d.call(func() { d.batch, _ = newKernel(t, d.batches) }) // without it they are only slower
	})
	d.startModel = sync.OnceValue(func() (err error) {
		d.call(func() { d.model, err = newModel(t, *o.Model) })
		return err
	})
	return d
}

// call runs f on the thread and waits for it.
func (d *Disk) call(f func()) {
	done := make(chan struct{})
	d.thread.Do(func() {
		f()
		close(done)
	})
	<-done
}

// Close frees the disk. Its volumes must be closed and its thread still running.
func (d *Disk) Close() {
	d.workers.close()
	var queues []async.Queue
	d.call(func() {
		for _, k := range []*kernel{d.kernel, d.batch} {
			if k != nil {
				k.watch.Close()
				queues = append(queues, k.queue)
			}
		}
		if d.model != nil {
			d.model.close()
		}
	})
	for _, q := range queues {
		q.Close() // AIO takes milliseconds over it
	}
}
