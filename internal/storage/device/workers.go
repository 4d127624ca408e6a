package device

import "sync"

// maxWorkers bounds a disk's threads, and with largeBounceSize its buffers.
const maxWorkers = 64

// workers do the ops that would block the disk's thread. They are started as
// needed. Their queue is bounded by the scheduler's window.
type workers struct {
	running sync.WaitGroup

	mu      sync.Mutex
	arrived sync.Cond
	queue   []*op
	started int
	idle    int
	closed  bool
}

func newWorkers() *workers {
	w := &workers{}
	w.arrived.L = &w.mu
	return w
}

func (w *workers) add(o *op) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.queue = append(w.queue, o)
	switch {
	case w.idle > 0:
		w.idle--
		w.arrived.Signal()
	case w.started < maxWorkers:
		w.started++
		w.running.Go(w.run)
	}
}

func (w *workers) run() {
	for o := w.next(); o != nil; o = w.next() {
		o.work()
	}
}

// next waits for an op. It returns nil once the workers are closed.
func (w *workers) next() *op {
	w.mu.Lock()
	defer w.mu.Unlock()
	for len(w.queue) == 0 {
		if w.closed {
			return nil
		}
		w.idle++
		w.arrived.Wait()
	}
	o := w.queue[0]
	w.queue = w.queue[:copy(w.queue, w.queue[1:])]
	return o
}

func (w *workers) close() {
	w.mu.Lock()
	w.closed = true
	w.arrived.Broadcast()
	w.mu.Unlock()
	w.running.Wait()
}
