package vhost

import (
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"flubber/blk"
	"flubber/internal/serve/vhost/frontend"
	"flubber/internal/serve/vhost/wire"
	"flubber/tapdisk"
)

func TestEachOf256QueuesStartsAlone(t *testing.T) {
	g := newHost(t, Config{}).attach(frontend.Options{Queues: 256, QueueSize: 4})
	if n, err := frontend.Get[uint64](g.Conn(), wire.GetQueueNum, nil); n != 256 || err != nil {
		t.Fatalf("%d queues offered, %v", n, err)
	}
	for i := range 256 {
		_, err := g.on(i).Pause()
		must(t, err)
	}
	for _, i := range []int{255, 3} {
		must(t, g.on(i).Resume())
		g.on(i).expectWorking()
	}
}

func TestKernelsRingFollowsFirmwares(t *testing.T) {
	h := newHost(t, Config{})
	g := h.attach(frontend.Options{})
	const legacy = wire.FeatureProtocol | wire.FeatureIndirect | wire.FeatureEventIndex // and no flush
	for _, boot := range []struct {
		size     int
		features wire.Features
	}{{4, legacy}, {256, legacy | wire.FeatureVersion1 | wire.FeatureFlush}, {16, legacy}} {
		g.tell(wire.SetFeatures, wire.Encode(boot.features))
		must(t, g.Reset(boot.size))
		g.read(blocks(boot.size)...)
		g.expect(blocks(boot.size)...)
		_, err := g.WriteAt(noise(block, 1), 0)
		must(t, err)
		if seen := h.history(); seen[len(seen)-1].FUA == boot.features.Has(wire.FeatureFlush) {
			t.Errorf("the ring of %d kept the features of the one before", boot.size)
		}
	}
}

func TestResetOwnerStopsTheRingsAndKeepsTheConnection(t *testing.T) {
	h := newHost(t, Config{})
	g := h.attach(frontend.Options{})
	g.expectWorking()
	g.tell(wire.ResetOwner, nil)
	g.read(0)
	h.settle()
	g.expectNothing()
	must(t, g.Resume())
	g.expect(0)
}

func TestKickBeforeEnableIsNotLost(t *testing.T) {
	h := newHost(t, Config{})
	g := h.attach(frontend.Options{})
	g.tell(wire.SetVringEnable, state(0, 0))
	g.read(0)
	h.settle()
	g.expectNothing()
	g.tell(wire.SetVringEnable, state(0, 1))
	g.expect(0)
}

// This is how Cloud Hypervisor pauses a guest.
func TestDisablingARingWaitsForItsRequests(t *testing.T) {
	h := newHost(t, Config{})
	g := h.attach(frontend.Options{})
	h.hold()
	g.read(0)
	h.awaitHeld(0)
	disabled := make(chan error, 1)
	go func() { disabled <- g.Conn().Tell(wire.SetVringEnable, state(0, 0)) }()
	eventually(t, "the stop to begin", h.wasRecalled)
	h.release()
	must(t, await(t, "the acknowledgement", disabled))
	g.expect(0)
	g.tell(wire.SetVringEnable, state(0, 1))
	g.expectWorking()
}

func TestRingIsScannedWithoutAKick(t *testing.T) {
	g := newHost(t, Config{}).attach(frontend.Options{})
	_, err := g.Pause()
	must(t, err)
	must(t, g.Add(frontend.Request{Op: blk.Flush}))
	g.Ring().Available.Publish(1)
	must(t, g.Resume())
	g.expect(0)
}

func TestRingsAreEnabledWithoutProtocolFeatures(t *testing.T) {
	newHost(t, Config{}).attach(frontend.Options{Without: wire.FeatureProtocol}).expectWorking()
}

func TestIndexesWrap(t *testing.T) {
	for name, without := range map[string]wire.Features{"event index": 0, "flags": wire.FeatureEventIndex} {
		t.Run(name, func(t *testing.T) {
			h, _ := newScheduledHost(t, startLoop(t), blk.SLO{})
			g := h.attach(frontend.Options{Without: without})
			run, err := g.Start(frontend.Load{Depth: 64, Random: true})
			must(t, err)
			var completed int64
			eventually(t, "the indexes to wrap", func() bool {
				completed += run.Window().Requests
				return completed > 1<<16
			})
			must(t, run.Stop())
		})
	}
}

func TestStopWaitsForRequestsAndThenLeavesMemoryAlone(t *testing.T) {
	h := newHost(t, Config{})
	g := h.attach(frontend.Options{Queues: 2})
	h.locked(func() { h.holding, h.started = true, true })
	g.read(0, block)
	h.awaitHeld(0, block)
	answer := make(chan uint16, 1)
	go func() {
		taken, _ := g.Pause()
		answer <- taken
	}()
	eventually(t, "the stop to begin", h.wasRecalled)

	g.read(2 * block) // too late for this run of the ring
	g.on(1).read(3 * block)
	h.awaitHeld(0, block, 3*block)
	h.finish(0, 3*block)
	g.expect(0)
	g.on(1).expect(3 * block)
	if len(answer) > 0 {
		t.Fatal("GET_VRING_BASE was answered while a request was at the disk")
	}

	h.release()
	if taken := await(t, "the answer", answer); taken != 2 {
		t.Fatalf("base %d", taken)
	}
	used := slices.Clone(g.Ring().Used)
	g.expect(block)
	g.read(4 * block)
	h.settle()
	if !slices.Equal(used, g.Ring().Used) || len(h.history()) != 3 {
		t.Error("the ring was used after the answer")
	}
	must(t, g.Resume())
	g.expect(2*block, 4*block)
}

// instant is a device that takes no time and keeps nothing.
type instant struct{ thread blk.Thread }

func (d instant) Start(c *blk.Command) { d.thread.Finish(c, nil) }

// newScheduledHost serves a VM through the real scheduler. pending counts its requests there.
func newScheduledHost(t testing.TB, loop *tapdisk.Loop, slo blk.SLO) (h *host, pending func() int) {
	var vm blk.VMID
	must(t, loop.Call(t.Context(), func(now blk.Time, s *tapdisk.Scheduler) { vm = s.AddVM(now, slo) }))
	h = newHostOn(t, loop, Config{Port: loop.Port(vm, &blk.Volume{Device: instant{loop}}, nil), Size: blk.GiB})
	return h, func() (n int) {
		must(t, loop.Call(t.Context(), func(now blk.Time, s *tapdisk.Scheduler) { n = s.Stats(now).VMs[vm].Pending }))
		return n
	}
}

func TestCappedBacklogDoesNotHoldUpAPause(t *testing.T) {
	const backlog = 256 // four minutes' worth, which no wait here would sit out
	loop := startLoop(t)
	capped, pending := newScheduledHost(t, loop, blk.SLO{MaxIOPS: 1})
	neighbour, _ := newScheduledHost(t, loop, blk.SLO{})
	g := capped.attach(frontend.Options{})
	g.read(blocks(backlog)...)
	eventually(t, "the backlog", func() bool { return pending()+int(g.Ring().Used.Index()) == backlog })

	paused := make(chan error, 1)
	go func() {
		_, err := g.Pause()
		paused <- err
	}()
	neighbour.attach(frontend.Options{}).expectWorking()
	must(t, await(t, "the pause", paused))
	g.expect(blocks(backlog)...)
}

func TestNoMoreThanMaxActiveAreTakenAndNoRingStarves(t *testing.T) {
	h := newHost(t, Config{})
	g := h.attach(frontend.Options{Queues: 2, QueueSize: 2 * maxActive})
	h.hold()
	offsets := slices.Repeat([]blk.Bytes{0}, 2*maxActive)
	g.read(offsets...)
	h.awaitHeld(offsets[:maxActive]...)
	g.on(1).read(block, 2*block)
	h.awaitHeld(append(offsets[:maxActive:maxActive], block)...)
	h.settle()
	if n := len(h.held()); n != maxActive+1 {
		t.Errorf("%d requests were taken", n)
	}
	h.release()
	g.expect(offsets...)
	g.on(1).expect(block, 2*block)
}

func newEventfd(t testing.TB, flags int) int {
	fd, err := unix.Eventfd(0, unix.EFD_CLOEXEC|flags)
	must(t, err)
	t.Cleanup(func() { must(t, unix.Close(fd)) })
	return fd
}

// newFullEventfd returns an eventfd that a write would wait on for ever.
func newFullEventfd(t testing.TB) int {
	fd := newEventfd(t, 0)
	_, err := unix.Write(fd, wire.Encode(uint64(1<<64-2)))
	must(t, err)
	return fd
}

func TestFullBlockingEventfdsDoNotStallTheThread(t *testing.T) {
	h := newHost(t, Config{})
	g := h.attach(frontend.Options{Poll: true, Without: wire.FeatureEventIndex})
	kick := newEventfd(t, 0)
	g.tell(wire.SetVringCall, wire.Encode(wire.VringFile(0)), newFullEventfd(t))
	g.tell(wire.SetVringKick, wire.Encode(wire.VringFile(0)), kick)
	for range 4 * signallerDepth {
		g.Ring().Available.SetQuiet(false)
		g.read(0)
		_, err := unix.Write(kick, wire.Encode(uint64(1)))
		must(t, err)
		g.expect(0)
	}
}

func TestInterruptWithoutAIO(t *testing.T) {
	(&interrupt{call: &file{newFullEventfd(t)}}).raise()
	call := newEventfd(t, 0)
	(&interrupt{call: &file{call}}).raise()
	if !isReady(call, unix.POLLIN) {
		t.Error("the eventfd was not signalled")
	}
}

func TestInterruptsComeOnlyWhenAskedFor(t *testing.T) {
	for name, without := range map[string]wire.Features{"event index": 0, "flags": wire.FeatureEventIndex} {
		t.Run(name, func(t *testing.T) {
			h := newHost(t, Config{})
			g := h.attach(frontend.Options{Without: without})
			call := newEventfd(t, unix.EFD_NONBLOCK)
			interrupted := func() bool {
				h.settle()
				_, err := unix.Read(call, make([]byte, 8))
				return err == nil
			}
			g.tell(wire.SetVringCall, wire.Encode(wire.VringFile(0)), call)
			if !interrupted() {
				t.Error("a new call descriptor was not told of what it may have missed")
			}
			g.Ring().Available.SetEvent(2)
			for i, want := range []bool{false, false, true, false} {
				g.Ring().Available.SetQuiet(!want)
				g.read(0)
				eventually(t, "the read", func() bool { return int(g.Ring().Used.Index()) == i+1 })
				if interrupted() != want {
					t.Errorf("request %d: want interrupt %v", i, want)
				}
			}
		})
	}
}
