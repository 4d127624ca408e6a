package device

import (
	"errors"

	"flubber/blk"
	"flubber/internal/storage/async"
)

// kernel drives a disk's io_uring or AIO queue from its thread. What is started
// in one turn of the thread's loop is submitted together in the next.
type kernel struct {
	queue   async.Queue
	watch   blk.Watch
	ops     [async.Depth]*op // by tag
	free    []async.Tag
	results []async.Result
	added   bool

	syncer  async.Syncer // nil unless the queue is one
	syncing int
}

// maxSyncs is how many flushes the queue takes at once. The kernel runs them on
// as few as four threads, which writes that must allocate need too.
const maxSyncs = 2

// newKernel uses the first queue that can be had, if any, and says why not those before it.
func newKernel(t blk.Thread, queues []func() (async.Queue, error)) (_ *kernel, refused error) {
	for _, newQueue := range queues {
		queue, err := newQueue()
		if err != nil {
			refused = errors.Join(refused, err)
			continue
		}
		k := &kernel{queue: queue, results: make([]async.Result, 0, async.Depth)}
		if k.watch, err = t.Watch(queue.FD(), k); err != nil {
			queue.Close()
			return nil, errors.Join(refused, err)
		}
		k.syncer, _ = queue.(async.Syncer)
		for tag := range async.Tag(async.Depth) {
			k.free = append(k.free, tag)
		}
		return k, refused
	}
	return nil, refused
}

func (k *kernel) hasRoom() bool { return k != nil && len(k.free) > 0 }

func (k *kernel) maySync() bool { return k.hasRoom() && k.syncer != nil && k.syncing < maxSyncs }

// admit gives o a tag, and has the queue polled.
func (k *kernel) admit(o *op) async.Tag {
	tag := k.free[len(k.free)-1]
	k.free = k.free[:len(k.free)-1]
	k.ops[tag], k.added = o, true
	k.watch.Wake()
	return tag
}

func (k *kernel) addSync(o *op) {
	k.syncing++
	k.syncer.AddSync(k.admit(o), o.image.file.fd)
}

func (k *kernel) add(o *op) {
	tag := k.admit(o)
	o.describeData()
	f, c := &o.image.file, o.command
	write := c.Op == blk.Write
	k.queue.Add(async.Transfer{Tag: tag, FD: f.fd, Write: write, Durable: write && c.FUA, Offset: int64(f.start + c.Offset), Vectors: o.vectors})
}

func (k *kernel) Poll(bool) bool {
	submitted := k.added
	k.added = false
	results := k.queue.Exchange(k.results)
	for _, r := range results {
		o := k.ops[r.Tag]
		k.free = append(k.free, r.Tag)
		if o.command.Op == blk.Flush {
			k.syncing--
			o.synced(r.Errno)
		} else {
			o.transferred(r.Bytes, r.Errno)
		}
	}
	return submitted || len(results) > 0
}

func (k *kernel) Rest() bool { return k.queue.Rest() }
