package device

import (
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"

	"flubber/blk"
	"flubber/internal/storage/async"
	"flubber/internal/testkit/slowfile"
)

// syncless is an io_uring that has no thread for any fdatasync.
type syncless struct {
	async.Queue
	refused []async.Result
	count   *atomic.Int64
}

func (s *syncless) AddSync(tag async.Tag, _ int) {
	s.count.Add(1)
	s.refused = append(s.refused, async.Result{Tag: tag, Errno: unix.ECANCELED})
}

func (s *syncless) Exchange(results []async.Result) []async.Result {
	results, s.refused = append(results, s.refused...), nil
	return s.Queue.Exchange(results)
}

func TestFlushThatTheRingDeclinesIsDoneByAWorker(t *testing.T) {
	disk := newSlowFile(t, slowfile.Options{Size: volatileSize, Volatile: true})
	d := volatileDisk{Disk: disk, path: newLoop(t, disk.Path(), blk.Sector)}
	var declined atomic.Int64
	h := newHost(t, setup{})
	h.disk.queues = []func() (async.Queue, error){func() (async.Queue, error) {
		queue, err := async.NewUring()
		return &syncless{Queue: queue, count: &declined}, err
	}}
	for seed := range uint64(50) {
		if _, lost := cutPower(h, d, seed, nil); lost != 0 {
			t.Fatalf("seed %d: %d durable writes are missing", seed, lost)
		}
	}
	if declined.Load() == 0 {
		t.Error("no flush was offered to the ring")
	}
	check(t, h.guest(h.open(Spec{Path: d.path})).do(blk.IO{Op: blk.Flush}))
}

// Linux tells only one of two calls on a file that write-back failed.
func TestFlushesOfAVolumeFailTogether(t *testing.T) {
	forEachEngine(t, func(t *testing.T, engine string, disk *slowfile.Disk, path string) {
		h := newHost(t, setup{engine: engine})
		v := h.open(Spec{Path: path})
		first, second := h.guest(v), h.guest(v)
		check(t, first.do(transfer(blk.Write, 0, noise(1, page))))
		var failed atomic.Bool
		disk.Fail(func(blk.IO) error {
			if failed.Swap(true) {
				return nil
			}
			return unix.EIO
		})
		for _, err := range h.start(job{first, blk.IO{Op: blk.Flush}}, job{second, blk.IO{Op: blk.Flush}})() {
			wantError(t, err, "writes may be lost")
		}
	})
}
