package trace

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"flubber/blk"
	"flubber/blktrace"
)

const (
	// AllProcesses picks every request of a trace.
	AllProcesses = "*"

	maxRequests = 8 << 20 // in a Workload: 256 MiB
	maxDepth    = 1024    // for a trace that lacks completions
	namesListed = 20
)

// Workload is what one guest asked of a disk.
type Workload struct {
	Requests []Request     // in order of At
	Span     blk.Bytes     // of a volume that holds them all
	Duration time.Duration // from the first to the last
	Depth    int           // the most that were outstanding at once; zero if the trace does not show that
	Timed    Timed
	Warnings []string
}

// Timed sums up the requests whose latency the trace shows.
type Timed struct {
	Requests            int64
	Latency, DeviceTime time.Duration
	// DiskTime gives each moment that the device was busy to the next request to complete.
	DiskTime time.Duration
}

// Request is one request of a Workload.
type Request struct {
	At             time.Duration // after the first
	Op             blk.Op
	FUA            bool
	Offset, Length blk.Bytes // Offset counts from the lowest address used
}

// LoadWorkload reads the requests that a VM or process sent in a part of a
// trace, which starts from into it and, if length is zero, runs to its end.
// process is a name, a PID, AllProcesses, or empty if there is only one.
func LoadWorkload(path, process string, from, length time.Duration) (*Workload, error) {
	traces, err := Find(path)
	if err != nil {
		return nil, err
	}
	l := &loader{process: process, from: from, length: length, start: blk.Never, names: Names{}, active: map[string]bool{}}
	l.matcher = Matcher{Began: l.began, Ended: l.ended}
	l.workload.Warnings, err = traces[0].Read(context.Background(), l.add, nil)
	if err != nil && !errors.Is(err, errPastEnd) {
		return nil, err
	}
	if err := l.check(); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	if l.dropped > 0 {
		l.workload.Warnings = append(l.workload.Warnings, fmt.Sprintf("%s lacks %d events, which were dropped while recording", path, l.dropped))
	}
	l.workload.rebase()
	return &l.workload, nil
}

// ErrNoRequest says that a trace has requests, but none of the process that was asked for.
var ErrNoRequest = errors.New("there is no request")

var errPastEnd = errors.New("past the part that is wanted")

type loader struct {
	process      string
	from, length time.Duration

	matcher     Matcher
	start       blk.Time
	device      blktrace.Device
	names       Names
	active      map[string]bool // the names of those that sent requests
	outstanding int
	completed   blk.Time // the latest request, of any process
	dropped     int64
	workload    Workload
}

func (l *loader) add(r *blktrace.Record) error {
	if !timed(r) {
		l.learn(r)
		return nil
	}
	if l.start == blk.Never {
		l.start, l.device = r.At, r.Device
	}
	switch at := r.At.Sub(l.start) - l.from; {
	case r.Device != l.device:
		return fmt.Errorf("the trace covers the devices %v and %v; replay a trace of one", l.device, r.Device)
	case l.length > 0 && at >= l.length:
		return errPastEnd
	case len(l.workload.Requests) >= maxRequests:
		return fmt.Errorf("the trace has more than %d requests in its first %v; replay a shorter part", maxRequests, at.Round(time.Second))
	case at >= 0:
		l.matcher.Add(r)
	}
	return nil
}

func (l *loader) learn(r *blktrace.Record) {
	if r.Kind == blktrace.Process {
		l.names.Set(r.PID, r.Text)
		return
	}
	switch note, _ := ParseNote(r.Text); note.Kind {
	case NoteStart:
		l.matcher.Exact = true
	case NoteLog:
		l.matcher.Log = true
	case NoteVM:
		l.names.Set(r.PID, note.Name)
	case NoteDropped:
		l.matcher.Forget()
		l.outstanding, l.dropped = 0, l.dropped+note.Events
	default:
	}
}

func (l *loader) wants(pid blktrace.PID) bool {
	return l.matcher.Log || l.process == "" || l.process == AllProcesses || l.process == l.names[pid] || l.process == strconv.Itoa(int(pid))
}

func (l *loader) began(p *Passage) {
	if p.Seen == EndOnly {
		return // it was sent before the part that is wanted
	}
	if len(l.active) <= namesListed {
		l.active[l.names.Of(p.PID)] = true
	}
	if !l.wants(p.PID) {
		return
	}
	w := &l.workload
	if p.Seen == Whole {
		l.outstanding++
		w.Depth = min(max(w.Depth, l.outstanding), maxDepth)
	}
	w.Requests = append(w.Requests, Request{At: p.Queued.Sub(l.start), Op: p.Op, FUA: p.FUA, Offset: blk.Bytes(p.Address), Length: p.Length})
}

func (l *loader) ended(p *Passage) {
	if t := &l.workload.Timed; p.Seen == Whole && l.wants(p.PID) {
		l.outstanding--
		t.Requests++
		t.Latency += p.Completed.Sub(p.Queued)
		t.DeviceTime += p.Completed.Sub(p.Dispatched)
		t.DiskTime += max(0, p.Completed.Sub(max(p.Dispatched, l.completed)))
	}
	l.completed = p.Completed
}

func (l *loader) check() error {
	names := slices.Sorted(maps.Keys(l.active))
	if len(names) > namesListed {
		names[namesListed] = "and more"
	}
	switch list := strings.Join(names, ", "); {
	case len(names) == 0:
		return errors.New("there is no request to replay in that part of the trace")
	case l.process == "" && len(names) > 1:
		return fmt.Errorf("name the VM or process to replay, or %q for all: the trace has %s", AllProcesses, list)
	case len(l.workload.Requests) == 0:
		return fmt.Errorf("%w of %q: the trace has %s", ErrNoRequest, l.process, list)
	default:
		return nil
	}
}

// rebase makes times and offsets count from zero.
func (w *Workload) rebase() {
	first, lowest := w.Requests[0].At, blk.Bytes(math.MaxInt64)
	for _, r := range w.Requests {
		if r.Op != blk.Flush {
			lowest = min(lowest, r.Offset)
		}
	}
	for i := range w.Requests {
		r := &w.Requests[i]
		r.At = max(r.At-first, w.Duration)
		if r.Op != blk.Flush {
			r.Offset -= lowest
		}
		w.Duration, w.Span = r.At, max(w.Span, r.Offset+r.Length)
	}
}
