package device

import (
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"flubber/blk"
)

// retryEvery spaces the attempts to find room for a command that waits.
const retryEvery = 200 * time.Millisecond

// filter stands before a volume's device, whatever its storage. It applies the
// discard and on_error keys, and sees every command end.
type filter struct {
	device blk.Device
	thread filteredThread
	spec   Spec
	faults faults

	// Check sets these. A write beyond the end of a truncated file would extend
	// it, and turn what was cut off into zeroes.
	intactTo atomic.Int64
	readOnly atomic.Bool
	// abandoned says that no guest will come back, so that nothing waits.
	abandoned atomic.Bool

	// Owned by the thread.
	waiting  []*blk.Command // for space, oldest first
	retrying *blk.Command
	timerSet bool
}

func newFilter(t filteredThread, device blk.Device, spec Spec) *filter {
	f := &filter{device: device, thread: t, spec: spec, faults: faults{report: spec.Health, path: spec.Path}}
	f.intactTo.Store(int64(unlimited))
	return f
}

// filteredThread is the disk's thread as devices see it: it shows each command that ends to its volume's filter.
type filteredThread struct {
	blk.Thread
	blk.Parker // nil for a thread with no scheduler
}

func filtered(t blk.Thread) filteredThread {
	parker, _ := t.(blk.Parker)
	return filteredThread{t, parker}
}

func (t filteredThread) Finish(c *blk.Command, err error) {
	if c.Volume != nil {
		if f, found := c.Volume.Device.(*filter); found {
			f.finish(c, err)
			return
		}
	}
	t.Thread.Finish(c, err)
}

var errImageGone = fmt.Errorf("the image was deleted or cut short (%w)", unix.EIO)

func (f *filter) Start(c *blk.Command) {
	switch {
	case c.Offset+c.Length > blk.Bytes(f.intactTo.Load()) || modifies(c.Op) && f.readOnly.Load():
		f.finish(c, errImageGone)
	case f.spec.NoDiscard && !f.spec.ReadOnly && c.Op == blk.Discard:
		f.finish(c, nil)
	default:
		c.KeepAllocated = c.KeepAllocated || f.spec.NoDiscard && c.Op == blk.WriteZeroes
		f.device.Start(c)
	}
}

func (f *filter) finish(c *blk.Command, err error) {
	retried := c == f.retrying
	if retried {
		f.retrying = nil
	}
	waits := err != nil && f.mayWait(c, err)
	f.faults.note(c.Op, err, waits)
	if waits {
		f.thread.Park(c)
		f.waiting = append(f.waiting, c)
		f.retryLater()
	} else {
		f.thread.Thread.Finish(c, err)
	}
	if retried && !waits {
		f.thread.Do(f.retry)
	}
	if retried || waits {
		f.faults.waiting.Store(len(f.waiting) > 0)
	}
}

// Recall implements blk.Recaller.
func (f *filter) Recall(c *blk.Command) bool {
	i := slices.Index(f.waiting, c)
	if i >= 0 {
		f.waiting = slices.Delete(f.waiting, i, i+1)
		f.faults.waiting.Store(len(f.waiting) > 0 || f.retrying != nil)
	}
	return i >= 0
}

// mayWait is false once a flush has failed: what that lost, no retry brings back.
func (f *filter) mayWait(c *blk.Command, err error) bool {
	return f.spec.WaitForSpace && modifies(c.Op) && lacksSpace(err) && !errors.Is(err, errFlushFailed) &&
		(!c.FUA || !f.faults.flushFailed) && !f.abandoned.Load()
}

func (f *filter) retryLater() {
	if f.timerSet {
		return
	}
	f.timerSet = true
	time.AfterFunc(retryEvery, func() {
		f.thread.Do(func() {
			f.timerSet = false
			f.retry()
		})
	})
}

// retry starts one command at a time, since these are outside the disk's window.
func (f *filter) retry() {
	if f.retrying == nil && len(f.waiting) > 0 {
		f.retrying, f.waiting = f.waiting[0], f.waiting[1:]
		f.Start(f.retrying)
	}
}
