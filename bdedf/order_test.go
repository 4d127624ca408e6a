package bdedf

import (
	"slices"
	"testing"
	"time"

	"flubber/blk"
)

const (
	ms        = time.Millisecond
	block     = 4 * blk.KiB
	seek      = 8 * ms
	leastTurn = 3 * ms

	one, other blk.VMID = 0, 1
	// far is where the other VM's requests lie.
	far = 1 << 24
)

// bench is the Order's clock, supply and device. A command takes a millisecond.
type bench struct {
	*Order
	t        *testing.T
	now      blk.Time
	standing Standing
	loans    []*blk.Request
	waits    []blk.EventKind
	idled    time.Duration
}

func newBench(t *testing.T, mode Mode) *bench {
	b := &bench{t: t, standing: Level}
	b.Order = New(b)
	b.Tune(mode, seek, leastTurn)
	return b
}

func (b *bench) Lend(_ blk.Time, vm blk.VMID) bool {
	i := slices.IndexFunc(b.loans, func(r *blk.Request) bool { return vm == blk.NoVM || r.VM == vm })
	if i >= 0 {
		b.Add(b.loans[i])
		b.loans = slices.Delete(b.loans, i, i+1)
	}
	return i >= 0
}

func (b *bench) Standing(blk.Time, blk.VMID) Standing { return b.standing }

func (b *bench) Waited(_ blk.Time, _ blk.VMID, kind blk.EventKind, idle time.Duration) {
	b.waits, b.idled = append(b.waits, kind), b.idled+idle
}

// deferred, as a latency, is for a request with no deadline.
const deferred = -1

func (b *bench) request(vm blk.VMID, number int, latency time.Duration) *blk.Request {
	r := &blk.Request{IO: blk.IO{Op: blk.Read, Length: block}}
	r.VM, r.Address, r.Arrived, r.Deadline, r.Estimate = vm, blk.Address(number)*blk.Address(block), b.now, b.now.Add(latency), ms
	if latency == deferred {
		r.Deadline = blk.Never
	}
	b.Arrived(r)
	return r
}

// send queues reads of blocks by their numbers.
func (b *bench) send(vm blk.VMID, latency time.Duration, numbers ...int) {
	for _, number := range numbers {
		b.Add(b.request(vm, number, latency))
	}
}

// serve checks that these blocks go next, with no wait.
func (b *bench) serve(numbers ...int) {
	b.t.Helper()
	for _, want := range numbers {
		r, until := b.Next(b.now, 0)
		if r == nil {
			b.t.Fatalf("at %v nothing goes until %v, want block %d", time.Duration(b.now), time.Duration(until), want)
		} else if got := int(r.Address / blk.Address(block)); got != want {
			b.t.Fatalf("at %v block %d goes, want %d", time.Duration(b.now), got, want)
		}
		b.Remove(r)
		b.Started(r.VM, &blk.Command{IO: r.IO, Address: r.Address}, ms)
		b.now = b.now.Add(ms)
		b.Finished(b.now, r.VM)
	}
}

// holds checks that the disk is left idle for so long.
func (b *bench) holds(length time.Duration) {
	b.t.Helper()
	if r, until := b.Next(b.now, 0); r != nil || until != b.now.Add(length) {
		b.t.Fatalf("got request %v and a wait of %v, want only a wait of %v", r, until.Sub(b.now), length)
	}
}

// habituate has VM one send eight requests, stride blocks apart, each as the last completes.
func (b *bench) habituate(stride int) {
	b.t.Helper()
	for i := range 8 {
		b.send(one, time.Second, i*stride)
		b.serve(i * stride)
	}
}

func (b *bench) expectWaits(idled time.Duration, want ...blk.EventKind) {
	b.t.Helper()
	if !slices.Equal(b.waits, want) || b.idled != idled {
		b.t.Errorf("the waits were %v over %v, want %v over %v", b.waits, b.idled, want, idled)
	}
}

func TestPlainGoesByDeadlineAlone(t *testing.T) {
	b := newBench(t, Plain)
	b.send(one, 10*ms, 5)
	b.send(other, 20*ms, far)
	b.send(one, 30*ms, 9, 6)
	b.serve(5, far, 9, 6)
}

func TestADiskThatDoesNotSeekHasNoTurns(t *testing.T) {
	b := newBench(t, Default)
	b.Tune(Default, 0, 0)
	b.habituate(1)
	b.send(other, 500*ms, far)
	b.send(one, time.Second, 8)
	b.serve(far, 8)
}

func TestATurnGoesByAddressPastAnEarlierDeadlineThatCanWait(t *testing.T) {
	b := newBench(t, Default)
	b.standing = Spent
	b.send(one, 50*ms, 1)
	b.send(other, 60*ms, far)
	b.send(one, 90*ms, 900, 300, 600, 700)
	b.serve(1, 300, 600, 700, 900, far)
}

func TestATurnEndsASeekBeforeAnothersDeadline(t *testing.T) {
	b := newBench(t, Default)
	b.send(one, ms, 0)
	b.send(other, seek+5*ms, far)
	b.send(one, time.Second, 1, 2, 3, 4, 5, 6)
	b.serve(0, 1, 2, 3, 4, far)
}

func TestATurnHasItsLeastLengthHoweverLateTheOthersAre(t *testing.T) {
	b := newBench(t, Default)
	b.send(one, ms, 0)
	b.send(other, 2*ms, far)
	b.send(one, time.Second, 1, 2, 3)
	b.serve(0, 1, 2, far)
}

func TestAStreamPassesItsOwnVMsLateRequestButNotForEver(t *testing.T) {
	b := newBench(t, Default)
	b.send(one, 10*ms, 0, far)
	b.serve(0)
	for i := 1; i < int((10*ms+longestOverdue)/ms); i++ {
		b.send(one, 10*ms, i)
		b.serve(i)
	}
	b.send(one, 10*ms, int((10*ms+longestOverdue)/ms))
	b.serve(far)
}

func TestTheDiskIsHeldHalfASeekForAStream(t *testing.T) {
	b := newBench(t, Default)
	b.habituate(1)
	b.send(other, 100*ms, far)
	b.holds(seek / 2)
	b.now = b.now.Add(ms)
	b.send(one, time.Second, 8)
	b.serve(8)
	b.expectWaits(ms, blk.WaitBegan, blk.WaitPaid)

	b.holds(seek / 2)
	b.now = b.now.Add(seek / 2)
	b.serve(far)
	b.expectWaits(ms+seek/2, blk.WaitBegan, blk.WaitPaid, blk.WaitBegan, blk.WaitFailed)
}

func TestAWaitEndsInTimeForAnothersDeadline(t *testing.T) {
	b := newBench(t, Default)
	b.habituate(1)
	b.send(other, seek+ms, far)
	b.holds(ms)
}

func TestWhoIsWaitedFor(t *testing.T) {
	const stream, random = 1, 10_000
	for name, c := range map[string]struct {
		stride       int
		standing     Standing
		owed, waited bool // owed: the other VM's request is no loan
	}{
		"a stream in its turn":             {stream, Level, true, true},
		"a stream that has had its part":   {stream, Spent, false, false},
		"a random VM in its turn":          {random, Level, false, false},
		"one that is behind, before loans": {random, Behind, false, true},
		"but not before what is owed":      {random, Behind, true, false},
		"unless it is late":                {random, Late, true, true},
	} {
		t.Run(name, func(t *testing.T) {
			b := newBench(t, Default)
			b.habituate(c.stride)
			b.standing = c.standing
			if b.loans = []*blk.Request{b.request(other, far, 100*ms)}; c.owed {
				b.Lend(b.now, other)
			}
			if c.waited {
				b.holds(seek / 2)
			} else {
				b.serve(far)
			}
		})
	}
}

func TestAStreamThatKeepsItsOwnClockIsNotWaitedFor(t *testing.T) {
	b := newBench(t, Default)
	for i := range 8 {
		b.now = b.now.Add(20 * ms)
		b.send(one, time.Second, i)
		b.serve(i)
	}
	b.send(other, 100*ms, far)
	b.serve(far)
}

func TestForgettingAVMEndsTheWaitForIt(t *testing.T) {
	b := newBench(t, Default)
	b.habituate(1)
	b.send(other, 100*ms, far)
	b.holds(seek / 2)
	b.Forget(b.now, one)
	b.serve(far)
	b.expectWaits(0, blk.WaitBegan, blk.WaitFailed)
}

func TestWhatIsOwedGoesBeforeLoansAndLoansBeforeDeferredWork(t *testing.T) {
	b := newBench(t, Plain)
	b.send(2, deferred, 7)
	b.loans = append(b.loans, b.request(other, far, ms))
	b.send(one, time.Second, 1)
	b.serve(1, far, 7)
}

func TestDeferredWorkWaitsASecondAtMostExceptAsPrinted(t *testing.T) {
	for mode, first := range map[Mode]int{Default: far, Paper: 1} {
		b := newBench(t, mode)
		b.send(other, deferred, far)
		b.now = b.now.Add(backgroundTimeout + 1)
		b.send(one, time.Second, 1)
		b.serve(first)
	}
}

// Eq. 6 waits for any VM with credits, until a seek before the earliest deadline.
func TestAsPrintedTheWaitLastsUntilTheDeadline(t *testing.T) {
	for latency, wait := range map[time.Duration]time.Duration{60 * ms: 60*ms - seek, time.Hour: longestWait} {
		b := newBench(t, Paper)
		b.send(one, ms, 1)
		b.serve(1)
		b.send(other, latency, far)
		b.holds(wait)
		b.standing = Spent
		b.serve(far)
	}
}
