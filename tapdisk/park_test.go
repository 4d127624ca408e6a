package tapdisk

import (
	"errors"
	"slices"
	"syscall"
	"testing"
	"time"

	"pgregory.net/rapid"

	"flubber/blk"
	"flubber/vbc"
	"flubber/vlc"
)

func TestPausedVolumeNeitherHoldsTheWindowNorTeaches(t *testing.T) {
	s := newStepper(t, Config{})
	s.Configure(s.now, Config{Learned: spinning})
	p, away := newParking(s.Scheduler), &blk.Volume{}
	a, b := s.add(blk.SLO{Latency: 30 * ms}), s.add(blk.SLO{Latency: 30 * ms})
	s.read(b, 0)
	s.serve(0)
	s.pass(100 * ms)
	var waiting []*blk.Request
	for i := range blk.Bytes(64) {
		waiting = append(waiting, &blk.Request{IO: blk.IO{Offset: (i + 1) * blk.GiB, Length: block}, Source: s})
		p.Submit(s.now, a, away, waiting[i])
	}
	owed := append([]*blk.Command{s.await()}, s.all()...)
	s.pass(time.Second)
	s.read(b, 0)
	s.holds()

	p.pause(s.now, away)
	c := s.await()
	if c.Volume == away {
		t.Fatal("a paused volume's request was dispatched")
	}
	s.pass(9 * ms)
	p.Finish(s.now, c, nil)
	if stats := s.Stats(s.now); stats.VMs[a].Pending != len(waiting) || stats.VMs[b].Total.DiskTime > 20*ms {
		t.Errorf("%d requests are pending, and the neighbour paid %v", stats.VMs[a].Pending, stats.VMs[b].Total.DiskTime)
	}

	s.pass(time.Minute)
	before := s.costs.Model
	for _, c := range owed {
		p.Finish(s.now, c, nil)
	}
	if s.costs.Model != before {
		t.Errorf("the outage changed the model from %+v to %+v", before, s.costs.Model)
	}
	p.resume(s.now, away)
	for len(s.results) < len(waiting)+2 {
		p.Finish(s.now, s.await(), nil)
	}
}

// parkingRun is a guest, a device that fails at one offset, and a tracer.
type parkingRun struct {
	*parking
	t       *rapid.T
	now     blk.Time
	owed    []*blk.Command
	pending map[*blk.Request]bool
	events  map[blk.EventKind]int
}

const badOffset = 3 * block

func hitsBadOffset(io *blk.IO) bool { return io.Offset <= badOffset && badOffset < io.Offset+io.Length }

func (run *parkingRun) Record(e blk.Event) { run.events[e.Kind]++ }

func (run *parkingRun) Complete(r *blk.Request, err error) {
	if !run.pending[r] || !errors.Is(err, blk.ErrCanceled) && (err != nil) != hitsBadOffset(&r.IO) {
		run.t.Fatalf("a %v of %d at %d ended with %v; it was pending: %v", r.Op, r.Length, r.Offset, err, run.pending[r])
	}
	delete(run.pending, r)
}

func (run *parkingRun) dispatch() blk.Time {
	for {
		c, again := run.Next(run.now)
		if c == nil {
			return again
		}
		run.owed = append(run.owed, c)
	}
}

func (run *parkingRun) finish(i int) {
	c, err := run.owed[i], error(nil)
	if run.owed = slices.Delete(run.owed, i, i+1); hitsBadOffset(&c.IO) {
		err = syscall.EIO
	}
	run.Finish(run.now, c, err)
}

func TestParkedRequestsCompleteOnceWithTheirOwnError(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		config := Config{
			Fixed: spinning,
			VBC:   rapid.SampledFrom([]vbc.Kind{vbc.Credit, vbc.CreditPaper, vbc.MClock, vbc.MaxMin, vbc.None}).Draw(t, "vbc"),
			VLC:   rapid.SampledFrom([]vlc.Kind{vlc.BDEDF, vlc.FIFO}).Draw(t, "vlc"),
		}
		run := &parkingRun{parking: newParking(NewScheduler(config)), t: t, pending: map[*blk.Request]bool{}, events: map[blk.EventKind]int{}}
		run.Trace(run)
		vms, volumes := []blk.VMID{run.AddVM(0, blk.SLO{Latency: 30 * ms}), run.AddVM(0, blk.SLO{MaxIOPS: 100})}, []*blk.Volume{{}, {}}
		pick := func(n int) int { return rapid.IntRange(0, n-1).Draw(t, "index") }
		t.Repeat(map[string]func(*rapid.T){
			"submit": func(*rapid.T) {
				vm, v, length := vms[pick(2)], volumes[pick(2)], []blk.Bytes{block, 2 * blk.MiB}[pick(2)]
				for i := range blk.Bytes(1 + pick(6)) {
					r := &blk.Request{IO: blk.IO{Offset: i * length, Length: length}, Source: run}
					run.pending[r] = true
					run.Submit(run.now, vm, v, r)
					r.Piece = []blk.Bytes{0, 256 * blk.KiB}[pick(2)] // as the pacer would, in a longer run
				}
			},
			"finish": func(*rapid.T) {
				if len(run.owed) > 0 {
					run.finish(pick(len(run.owed)))
				}
			},
			"park": func(*rapid.T) {
				if len(run.owed) > 0 {
					run.park(run.now, run.owed[pick(len(run.owed))])
				}
			},
			"pause":  func(*rapid.T) { run.pause(run.now, volumes[pick(2)]) },
			"resume": func(*rapid.T) { run.resume(run.now, volumes[pick(2)]) },
			"cancel": func(*rapid.T) { run.cancel(run.now, vms[pick(2)], func(r *blk.Request) bool { return r.Offset == 0 }) },
			"": func(*rapid.T) {
				run.now = run.now.Add(3 * ms)
				run.dispatch()
				if stats := run.Stats(run.now); stats.VMs[0].Pending+stats.VMs[1].Pending != len(run.pending) {
					t.Fatalf("%d and %d are said to be pending, of %d", stats.VMs[0].Pending, stats.VMs[1].Pending, len(run.pending))
				}
			},
		})
		for _, v := range volumes {
			run.resume(run.now, v)
		}
		for end := run.now.Add(time.Minute); len(run.pending) > 0; {
			switch again := run.dispatch(); {
			case len(run.owed) > 0:
				run.finish(0)
			case again > end:
				t.Fatalf("%d requests will never complete", len(run.pending))
			default:
				run.now = max(run.now, again)
			}
		}
		if len(run.commands)+len(run.requests)+run.parking.pending > 0 || run.events[blk.Queued] != run.events[blk.Completed] {
			t.Fatalf("left over: %v, %v; the trace has %v", run.commands, run.requests, run.events)
		}
	})
}
