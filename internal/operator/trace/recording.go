package trace

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"flubber/blk"
	"flubber/blktrace"
)

const (
	drainEvery  = 10 * time.Millisecond
	rosterEvery = 200 * time.Millisecond

	// firstPID is that of VM 0. The tools take 0 for the idle task.
	firstPID = 1000
)

// VM names one of a disk's VMs.
type VM struct {
	ID   blk.VMID
	Name string
	SLO  blk.SLO
}

// Disk is what a recording needs of the disk that it follows.
type Disk struct {
	Name   string
	Device blktrace.Device
	// VMs lists the disk's VMs as they are now.
	VMs func() []VM
	// Trace has the disk's thread send its events to t, or with nil to nobody.
	// It returns once that is so, with the thread's time.
	Trace func(t blk.Tracer) (blk.Time, error)
}

// Record writes the disk's events to w for a time. A slow w costs events, and
// never holds up the disk. If ctx ends first, the trace has no note of its end.
func Record(ctx context.Context, w io.Writer, disk Disk, duration time.Duration) error {
	buffer := newBuffer()
	start, err := disk.Trace(buffer)
	if err != nil {
		return err
	}
	// Tracing ends on time even while w is blocked.
	timer, cancel := context.WithTimeout(ctx, duration)
	stopped := make(chan struct{})
	context.AfterFunc(timer, func() {
		defer close(stopped)
		_, _ = disk.Trace(nil) // fails only if the thread has ended, and its events with it
	})
	defer func() { cancel(); <-stopped }()

	e := &encoder{to: blktrace.NewWriter(w), disk: disk, now: start, known: map[blk.VMID]VM{}}
	e.begin()
	if err := e.follow(buffer, stopped); err != nil {
		return err
	}
	if errors.Is(timer.Err(), context.DeadlineExceeded) {
		e.note(0, Note{Kind: NoteEnd})
		return e.to.Flush()
	}
	return errors.Join(timer.Err(), e.to.Flush())
}

// encoder turns events into records. The writer's errors are sticky, so those
// of notes come out with the next event or flush.
type encoder struct {
	to    *blktrace.Writer
	disk  Disk
	now   blk.Time // of the latest event
	known map[blk.VMID]VM
	last  VM // the latest event's, if named
}

func (e *encoder) begin() {
	_ = e.to.Write(&blktrace.Record{Kind: blktrace.Clock, Device: e.disk.Device, At: e.now, Wall: time.Now()})
	e.note(0, Note{Kind: NoteStart, Version: noteVersion, Name: e.disk.Name})
	e.callRoll()
}

func (e *encoder) follow(buffer *eventBuffer, stopped <-chan struct{}) error {
	drain, roster := time.NewTicker(drainEvery), time.NewTicker(rosterEvery)
	defer drain.Stop()
	defer roster.Stop()
	err := e.to.Flush()
	for err == nil {
		select {
		case <-drain.C:
			err = buffer.drain(e.event)
		case <-roster.C:
			e.callRoll()
			err = e.to.Flush()
		case <-stopped:
			return e.rest(buffer)
		}
	}
	return err
}

// rest may read all of the buffer, which the disk's thread has let go of.
func (e *encoder) rest(buffer *eventBuffer) error {
	if err := buffer.drain(e.event); err != nil {
		return err
	}
	if buffer.dropped > 0 {
		e.note(0, Note{Kind: NoteDropped, Events: buffer.dropped})
	}
	return nil
}

// callRoll introduces the VMs that are new or whose targets have changed.
func (e *encoder) callRoll() {
	for _, vm := range e.disk.VMs() {
		if e.known[vm.ID] != vm {
			e.introduce(vm)
		}
	}
}

func (e *encoder) introduce(vm VM) {
	e.known[vm.ID], e.last = vm, vm
	_ = e.to.Write(&blktrace.Record{Kind: blktrace.Process, Device: e.disk.Device, PID: PIDOf(vm.ID), At: e.now, Text: vm.Name})
	e.note(PIDOf(vm.ID), Note{Kind: NoteVM, Name: vm.Name, Targets: TargetsOf(vm.SLO)})
}

// name returns a VM's name, having introduced the VM if need be.
func (e *encoder) name(id blk.VMID) string {
	if e.last.ID == id && e.last.Name != "" {
		return e.last.Name
	}
	if _, ok := e.known[id]; !ok {
		e.callRoll()
	}
	if _, ok := e.known[id]; !ok { // it has come and gone
		e.introduce(VM{ID: id, Name: fmt.Sprintf("(removed %d)", id)})
	}
	e.last = e.known[id]
	return e.last.Name
}

func (e *encoder) note(pid blktrace.PID, n Note) {
	_ = e.to.Write(&blktrace.Record{Kind: blktrace.Message, Device: e.disk.Device, PID: pid, At: e.now, Text: n.text()})
}

func (e *encoder) event(event *blk.Event) error {
	e.now = max(e.now, event.At)
	if event.Kind == gap {
		e.note(0, Note{Kind: NoteDropped, Events: int64(event.Length)})
		return nil
	}
	name := e.name(event.VM)
	if wait, ok := WaitOf(event.Kind); ok {
		e.note(PIDOf(event.VM), Note{Kind: wait, Name: name})
		return nil
	}
	record := RecordOf(event)
	record.Device, record.At = e.disk.Device, e.now
	return e.to.Write(&record)
}

// PIDOf returns the process that stands for a VM.
func PIDOf(vm blk.VMID) blktrace.PID { return firstPID + blktrace.PID(vm) }

// WaitOf returns the note that stands for a wait's event.
func WaitOf(kind blk.EventKind) (NoteKind, bool) {
	switch kind {
	case blk.WaitBegan:
		return noteWait, true
	case blk.WaitPaid:
		return NoteWaitPaid, true
	case blk.WaitFailed:
		return NoteWaitFailed, true
	default:
		return "", false
	}
}

var recordKinds = [...]blktrace.Kind{
	blk.Queued: blktrace.Queued, blk.Dispatched: blktrace.Dispatched, blk.Completed: blktrace.Completed,
}

// RecordOf returns the record that stands for a request's event.
func RecordOf(e *blk.Event) blktrace.Record {
	return blktrace.Record{
		Kind: recordKinds[e.Kind], Op: e.Op, FUA: e.FUA, Failed: e.Failed,
		PID: PIDOf(e.VM), At: e.At, Address: e.Address, Length: e.Length,
	}
}
