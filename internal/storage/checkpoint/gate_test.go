package checkpoint

import (
	"bytes"
	"context"
	"errors"
	"path/filepath"
	"testing"

	"flubber/blk"
	"flubber/internal/storage/extent"
	"flubber/internal/testkit/nbdtest"
	"flubber/tapdisk"
)

// volume is a tracker before a port that the test controls.
type volume struct {
	*Tracker
	disk  *nbdtest.Port
	guest blk.Port
}

func newVolume(t *testing.T, name string) volume {
	loop, err := tapdisk.Start(tapdisk.Config{})
	nbdtest.Must(t, err)
	t.Cleanup(loop.Close)
	disk, dir := nbdtest.NewPort(loop, nbdtest.Noise(1, blk.MiB)), t.TempDir()
	size := func() blk.Bytes { return blk.MiB }
	tracker, err := Open(Config{
		Volume: name, StateDir: filepath.Join(dir, "state"), RunDir: filepath.Join(dir, "run"), Boot: "boot",
		Ports: Ports{disk, disk}, Size: size, ScratchSize: size,
		IsHole:   func(extent.Range) bool { return false },
		Counters: func() (Counters, error) { return Counters{}, nil },
		Schedule: func(string, func(*blk.IO) error) (Ports, bool) { return Ports{}, false },
	})
	nbdtest.Must(t, err)
	t.Cleanup(tracker.Close)
	return volume{tracker, disk, tracker.Ports().Guest}
}

type outcome chan error

func (o outcome) Complete(_ *blk.Request, err error) { o <- err }

// submit returns once the port has the request, which covers the volume's first bytes.
func (v volume) submit(p blk.Port, op blk.Op, data []byte) outcome {
	done := make(outcome, 1)
	v.disk.On(func() {
		p.Submit(&blk.Request{IO: blk.IO{Op: op, Length: blk.Bytes(len(data)), Data: [][]byte{data}}, Source: done})
	})
	return done
}

func (v volume) expectAtCheckpoint(t *testing.T, want []byte) {
	t.Helper()
	got := make([]byte, len(want))
	if nbdtest.Must(t, <-v.submit(v.View("id"), blk.Read, got)); !bytes.Equal(got, want) {
		t.Errorf("volume %s was %q at the checkpoint, want %q", v.config.Volume, got, want)
	}
}

func create(ctx context.Context, t *testing.T, volumes ...volume) outcome {
	var trackers []*Tracker
	for _, v := range volumes {
		trackers = append(trackers, v.Tracker)
	}
	done, scratch := make(outcome, 1), t.TempDir()
	go func() { done <- Create(ctx, trackers, Spec{Name: "now", ID: "id"}, scratch) }()
	return done
}

func (v volume) awaitShut(t *testing.T) {
	nbdtest.Eventually(t, "the gate shuts", func() (shut bool) {
		v.disk.On(func() { shut = v.gate.shut })
		return shut
	})
}

func TestWritesWaitWhileAnotherVolumeFinishesItsOwn(t *testing.T) {
	a, b := newVolume(t, "a"), newVolume(t, "b")
	b.disk.HoldAll(nbdtest.Started)
	early := b.submit(b.guest, blk.Write, []byte("early"))
	made := create(t.Context(), t, a, b)
	a.awaitShut(t)
	late := a.submit(a.guest, blk.Write, []byte("late"))
	if seen := a.disk.Requests(); len(seen) > 0 {
		t.Errorf("a %v passed a gate that was shut", seen[0].Op)
	}
	b.disk.Release()
	for _, done := range []outcome{early, made, late} {
		nbdtest.Must(t, <-done)
	}
	a.expectAtCheckpoint(t, nbdtest.Noise(1, 4))
	b.expectAtCheckpoint(t, []byte("early"))
}

func TestACheckpointThatIsGivenUpLeavesNothingAndHoldsNobody(t *testing.T) {
	a, b := newVolume(t, "a"), newVolume(t, "b")
	b.disk.HoldAll(nbdtest.Started)
	defer b.disk.Release()
	b.submit(b.guest, blk.Write, []byte("stuck"))
	ctx, giveUp := context.WithCancel(t.Context())
	made := create(ctx, t, a, b)
	a.awaitShut(t)
	late := a.submit(a.guest, blk.Write, []byte("late"))
	if giveUp(); <-made == nil {
		t.Error("a checkpoint was made around a write")
	}
	nbdtest.Must(t, <-late)
	if left, _ := filepath.Glob(a.config.StateDir); len(left)+len(a.List())+len(b.List()) > 0 {
		t.Errorf("it has left %q, %v and %v", left, a.List(), b.List())
	}
}

func TestAWriteThatIsTakenBackTakesItsCopyWithIt(t *testing.T) {
	v := newVolume(t, "a")
	nbdtest.Must(t, <-create(t.Context(), t, v))
	v.disk.HoldAll(nbdtest.Queued)
	done := v.submit(v.guest, blk.Write, []byte("never"))
	v.disk.AwaitHolding(t, 1)
	v.disk.On(func() { v.guest.Cancel(func(r *blk.Request) bool { return r.Source == done }) })
	if err := <-done; !errors.Is(err, blk.ErrCanceled) || v.disk.Holding() != 0 {
		t.Errorf("the write ended with %v, and %d requests are left", err, v.disk.Holding())
	}
	v.disk.Release()
	v.expectAtCheckpoint(t, nbdtest.Noise(1, 5))
}

func TestAWriteThatIsRecalledLateGoesAgain(t *testing.T) {
	v, recalled := newVolume(t, "a"), 0
	v.disk.On(func() {
		v.disk.Fail = func(*blk.Request) error {
			if recalled = len(v.disk.Seen); recalled == 1 {
				return blk.ErrCanceled
			}
			return nil
		}
	})
	if nbdtest.Must(t, <-v.submit(v.guest, blk.Write, []byte("late"))); recalled != 2 {
		t.Errorf("it was submitted %d times", recalled)
	}
}

func TestAWriteThatFindsNoSpaceIsStillTakenBack(t *testing.T) {
	for _, by := range []string{"its client", "a checkpoint"} {
		v := newVolume(t, "a")
		v.disk.HoldAll(nbdtest.Started)
		done := v.submit(v.guest, blk.Write, []byte("late"))
		ended, want := done, blk.ErrCanceled
		if by == "its client" {
			v.disk.On(func() { v.guest.Cancel(func(r *blk.Request) bool { return r.Source == done }) })
		} else {
			ended, want = create(t.Context(), t, v), nil
			v.awaitShut(t)
		}
		v.disk.On(func() {
			v.disk.Hold, v.disk.Held = nil, map[nbdtest.Stage][]*blk.Request{nbdtest.Queued: v.disk.Held[nbdtest.Started]}
		})
		v.disk.AwaitHolding(t, 0)
		if err := <-ended; !errors.Is(err, want) {
			t.Errorf("a recall by %s ended with %v", by, err)
		}
		if want == nil {
			nbdtest.Must(t, <-done)
		}
	}
}

func TestAFlushThatHangsKeepsNoOtherVolumeFromClosing(t *testing.T) {
	a, b := newVolume(t, "a"), newVolume(t, "b")
	b.config.Cached = true
	b.disk.HoldAll(nbdtest.Started)
	made := create(t.Context(), t, a, b)
	b.disk.AwaitHolding(t, 1)
	if a.mu.TryLock() {
		a.mu.Unlock()
	} else {
		t.Error("the other volume's tracker is locked")
	}
	b.disk.Release()
	nbdtest.Must(t, <-made)
}

// lastRequest is a port that only remembers what it was given.
type lastRequest struct {
	blk.Port
	*blk.Request
}

func (p *lastRequest) Submit(r *blk.Request) { p.Request = r }

func TestAWriteThatNeedsNoCopyAllocatesNothing(t *testing.T) {
	v := newVolume(t, "a")
	nbdtest.Must(t, <-create(t.Context(), t, v))
	nbdtest.Must(t, v.Release("id"))
	scheduler, done := &lastRequest{}, make(outcome, 1)
	guest, r := &port{Port: scheduler, gate: &v.gate}, &blk.Request{IO: blk.IO{Op: blk.Write, Length: 4096}, Source: done}
	var allocations float64
	v.disk.On(func() {
		allocations = testing.AllocsPerRun(1000, func() {
			guest.Submit(r)
			scheduler.Source.Complete(r, nil)
			if err := <-done; err != nil {
				t.Error(err)
			}
		})
	})
	if allocations > 0 {
		t.Errorf("a write allocates %v times", allocations)
	}
}
