package frontend

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"flubber/blk"
	"flubber/internal/serve/vhost/wire"
)

// Load describes a stream of requests.
type Load struct {
	Op             blk.Op
	Writes         float64   // the part of the requests, chosen at random, that are writes instead of Op
	BlockSize      blk.Bytes // 4 KiB if zero
	Depth          int       // requests in flight at most; 1 if zero
	Random         bool      // or else sequential, starting over at the end
	Offset, Length blk.Bytes // the range to work in; a zero Length runs to the disk's end

	// Rate, if set, paces requests. A stream held back by Depth catches up
	// afterwards, by no more than a second's worth.
	Rate       blk.IOPS
	Think      time.Duration // between a completion and the request that replaces it
	FlushEvery int           // if set, a flush follows so many requests, and counts as one
	Seed       uint64
}

const (
	defaultBlockSize = 4 * blk.KiB
	maxCatchUp       = time.Second
	never            = time.Duration(math.MaxInt64)
)

// Run is a Load under way on a goroutine of its own.
type Run struct {
	window   window
	stopping atomic.Bool
	done     chan struct{}
	err      error // set before done is closed

	// Owned by the goroutine. Times count from began.
	queue      *Queue
	load       Load
	began      time.Time
	alarm      *counter // nil unless the load waits for times
	alarmAt    time.Duration
	random     *rand.Rand
	blocks     int64
	nextBlock  int64
	nextDue    time.Duration
	sinceFlush int
	slots      []slot
	idle       []Tag // a circle of the slots not in flight, oldest first
	firstIdle  int
	inFlight   int
}

// slot carries one request after another.
type slot struct {
	data   []byte
	length blk.Bytes     // of data that the request moves
	at     time.Duration // in flight, when it was sent; idle, when it may be
}

// Start runs a load on the queue, which nothing else may use until Stop.
func (q *Queue) Start(load Load) (*Run, error) {
	load.BlockSize, load.Depth = cmp.Or(load.BlockSize, defaultBlockSize), cmp.Or(load.Depth, 1)
	load.Length = cmp.Or(load.Length, q.disk.Size()-load.Offset)
	if load.Length < load.BlockSize || load.Offset+load.Length > q.disk.Size() {
		return nil, fmt.Errorf("blocks of %d bytes do not fit %d bytes at %d on a disk of %d",
			load.BlockSize, load.Length, load.Offset, q.disk.Size())
	}
	if load.Depth > len(q.chains) {
		return nil, fmt.Errorf("a ring of %d cannot hold %d requests; raise Options.QueueSize", len(q.chains), load.Depth)
	}
	r := &Run{
		queue: q, load: load, done: make(chan struct{}),
		random: rand.New(rand.NewPCG(load.Seed, uint64(q.index))), blocks: int64(load.Length / load.BlockSize),
	}
	if err := r.makeSlots(); err != nil {
		return nil, err
	}
	if err := r.makeAlarm(); err != nil {
		return nil, err
	}
	r.began = time.Now()
	r.window.open(r.began)
	q.disk.running.Go(func() {
		defer close(r.done)
		r.err = r.run()
		if r.alarm != nil {
			r.alarm.close()
		}
	})
	return r, nil
}

func (r *Run) makeSlots() (err error) {
	q, size := r.queue, r.load.BlockSize
	total := size * blk.Bytes(r.load.Depth)
	if blk.Bytes(len(q.loadBuffer)) < total {
		if q.loadBuffer, err = q.disk.Alloc(total); err != nil {
			return err
		}
	}
	// Noise, so that no layer below can save work on zeroes.
	_, _ = rand.NewChaCha8([32]byte{}).Read(q.loadBuffer[:total])
	for i := range r.load.Depth {
		r.slots = append(r.slots, slot{data: q.loadBuffer[blk.Bytes(i)*size:][:size]})
		r.idle = append(r.idle, Tag(i))
	}
	return nil
}

func (r *Run) makeAlarm() (err error) {
	if r.load.Rate == 0 && r.load.Think == 0 {
		return nil
	}
	if r.alarm, err = newTimerfd(); err != nil {
		return err
	}
	r.queue.disk.running.Go(func() {
		for r.alarm.wait() == nil {
			r.queue.wake()
		}
	})
	return nil
}

// Window returns what completed since the last call, or since Start.
func (r *Run) Window() Result { return r.window.cut() }

// Stop sends no more requests and waits for those in flight. It returns what
// ended the run early, if anything did other than closing the disk.
func (r *Run) Stop() error {
	r.stopping.Store(true)
	r.queue.wake()
	<-r.done
	if errors.Is(r.err, errClosed) {
		return nil
	}
	return r.err
}

func (r *Run) run() error {
	for !r.stopping.Load() || r.inFlight > 0 {
		if r.queue.disk.ctx.Err() != nil {
			return context.Cause(r.queue.disk.ctx)
		}
		done, err := r.queue.Reap()
		if err != nil {
			return err
		}
		now := time.Since(r.began)
		r.finish(now, done)
		next, err := r.send(now)
		if err == nil && len(done) == 0 {
			err = r.waitUntil(now, next)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (r *Run) finish(now time.Duration, done []Completion) {
	if len(done) == 0 {
		return
	}
	r.window.mu.Lock()
	defer r.window.mu.Unlock()
	for _, c := range done {
		s := &r.slots[c.Tag]
		r.window.record(now-s.at, s.length, c.Status == wire.StatusOK)
		s.at = now + r.load.Think
		r.idle[(r.firstIdle+len(r.idle)-r.inFlight)%len(r.idle)] = c.Tag
		r.inFlight--
	}
}

// send sends every request that is due, and says when the next one is.
func (r *Run) send(now time.Duration) (next time.Duration, err error) {
	defer r.queue.Kick()
	for r.inFlight < len(r.slots) && !r.stopping.Load() {
		tag := r.idle[r.firstIdle]
		s := &r.slots[tag]
		if due := max(s.at, r.nextDue); due > now {
			return due, nil
		}
		request := r.nextRequest(s.data)
		request.Tag = tag
		if err := r.queue.Add(request); err != nil {
			return never, err
		}
		s.at, s.length = now, blk.Bytes(len(request.Data))
		r.firstIdle = (r.firstIdle + 1) % len(r.idle)
		r.inFlight++
		if r.load.Rate > 0 {
			r.nextDue = max(r.nextDue, now-maxCatchUp) + time.Duration(float64(time.Second)/float64(r.load.Rate))
		}
	}
	return never, nil
}

func (r *Run) nextRequest(data []byte) Request {
	if r.load.FlushEvery > 0 && r.sinceFlush == r.load.FlushEvery {
		r.sinceFlush = 0
		return Request{Op: blk.Flush}
	}
	r.sinceFlush++
	block := r.nextBlock
	if r.load.Random {
		block = r.random.Int64N(r.blocks)
	} else {
		r.nextBlock = (block + 1) % r.blocks
	}
	op := r.load.Op
	if r.load.Writes > 0 && r.random.Float64() < r.load.Writes {
		op = blk.Write
	}
	if !op.Transfers() {
		data = nil
	}
	return Request{Op: op, Offset: r.load.Offset + blk.Bytes(block)*r.load.BlockSize, Length: r.load.BlockSize, Data: data}
}

func (r *Run) waitUntil(now, until time.Duration) error {
	if until != never && until != r.alarmAt && !r.queue.disk.options.Poll {
		r.alarmAt = until
		if err := r.alarm.arm(until - now); err != nil {
			return err
		}
	}
	return r.queue.idle()
}
