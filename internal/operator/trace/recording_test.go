package trace

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"flubber/blk"
	"flubber/blktrace"
)

// fakeDisk lets a test be the disk's thread.
type fakeDisk struct {
	tracer atomic.Pointer[blk.Tracer]
	vms    atomic.Pointer[[]VM]
}

const recordFor = 2 * time.Second

// record starts a recording, in a synctest bubble.
func (d *fakeDisk) record(ctx context.Context, w io.Writer, vms ...VM) (done chan error) {
	d.vms.Store(&vms)
	done = make(chan error, 1)
	go func() {
		done <- Record(ctx, w, Disk{
			Name:  "sda",
			VMs:   func() []VM { return *d.vms.Load() },
			Trace: func(t blk.Tracer) (blk.Time, error) { d.tracer.Store(&t); return 1, nil },
		}, recordFor)
	}()
	synctest.Wait()
	return done
}

func (d *fakeDisk) emit(vm blk.VMID, kinds ...blk.EventKind) {
	for _, kind := range kinds {
		(*d.tracer.Load()).Record(blk.Event{Kind: kind, VM: vm, At: 2, Length: 512})
	}
}

func TestRecordingNamesVMsAndNotesWaits(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var disk fakeDisk
		var out bytes.Buffer
		done := disk.record(t.Context(), &out, VM{0, "db", blk.SLO{IOPS: 120, Latency: time.Millisecond}})
		disk.emit(0, blk.Queued, blk.WaitBegan, blk.WaitPaid)
		time.Sleep(time.Second)
		disk.vms.Store(&[]VM{{0, "db", blk.SLO{MaxIOPS: 5}}, {1, "web", blk.SLO{}}})
		disk.emit(1, blk.Queued)
		disk.emit(2, blk.WaitFailed)
		if <-done != nil {
			t.Fatal("the recording failed")
		}

		var got []string
		for reader, r := blktrace.NewReader(&out), new(blktrace.Record); reader.Read(r) == nil; {
			got = append(got, strings.TrimSpace(fmt.Sprint(r.PID, " ", r.Text)))
		}
		want := []string{
			"0", `0 flubber start {"version":1,"name":"sda"}`,
			"1000 db", `1000 flubber vm {"name":"db","iops":120,"latency_ns":1000000}`,
			"1000", "1000 flubber wait db", "1000 flubber wait-paid db",
			"1000 db", `1000 flubber vm {"name":"db","max_iops":5}`, "1001 web", `1001 flubber vm {"name":"web"}`, "1001",
			"1002 (removed 2)", `1002 flubber vm {"name":"(removed 2)"}`, "1002 flubber wait-failed (removed 2)",
			"0 flubber end {}",
		}
		if !slices.Equal(got, want) {
			t.Errorf("got\n%s", strings.Join(got, "\n"))
		}
	})
}

func TestAStuckReaderCostsEventsAndNeverTheDisksTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const events = bufferEvents + 1000
		var disk fakeDisk
		r, w := io.Pipe()
		done := disk.record(t.Context(), w, VM{Name: "db"})
		disk.emit(0, make([]blk.EventKind, events)...)
		time.Sleep(recordFor)
		if synctest.Wait(); *disk.tracer.Load() != nil {
			t.Error("tracing goes on while the reader is stuck")
		}
		go func() { _ = w.CloseWithError(<-done) }()
		saved, err := Save(t.Context(), filepath.Join(t.TempDir(), "t"), r, func() {})
		if err != nil || saved.Dropped < 1000 || saved.Events+saved.Dropped != events {
			t.Errorf("of %d events: %+v, %v", events, saved, err)
		}
	})
}

func TestBufferAccountsForEveryEventInOrder(t *testing.T) {
	const events = 2 * bufferEvents
	b, next, gaps := newBuffer(), blk.Address(0), 0
	take := func(e *blk.Event) error {
		if e.Kind == gap {
			next, gaps = next.Add(e.Length), gaps+1
		} else if next++; e.Address != next-1 {
			return fmt.Errorf("event %d came in place of %d", e.Address, next-1)
		}
		return nil
	}
	send := func(from, to blk.Address) {
		for n := from; n < to; n++ {
			b.Record(blk.Event{Address: n})
		}
	}
	send(0, bufferEvents+5)
	var sent atomic.Bool
	err := b.drain(take)
	go func() { send(bufferEvents+5, events); sent.Store(true) }()
	for last := false; !last && err == nil; err = b.drain(take) {
		last = sent.Load()
	}
	if err != nil || gaps == 0 || int64(next)+b.dropped != events {
		t.Errorf("%v: reached %d of %d with %d gaps", err, next, events, gaps)
	}
}

func TestSaveLeavesWholeRecords(t *testing.T) {
	stream := encode(queuedAt(1, 2, 3)...)[:100]
	interrupted, cancel := context.WithCancel(t.Context())
	cancel()
	for ctx, want := range map[context.Context]struct {
		records int
		err     string
	}{t.Context(): {2, "cut short"}, interrupted: {3, "<nil>"}} {
		path := filepath.Join(t.TempDir(), "t")
		saved, err := Save(ctx, path, bytes.NewReader(stream), func() {})
		times, warnings, _ := readTimes(t.Context(), Files{Paths: []string{path}}, nil)
		if saved.Events != 2 || !strings.Contains(fmt.Sprint(err), want.err) || len(times) != want.records || warnings != nil {
			t.Errorf("%+v, %v; read back %v, %q", saved, err, times, warnings)
		}
	}
}

func BenchmarkRecord(b *testing.B) {
	buffer := newBuffer()
	for b.Loop() {
		buffer.Record(blk.Event{Length: 4096})
		if n := buffer.written.Load(); n%1024 == 0 {
			buffer.read.Store(n)
		}
	}
}
