package report

import (
	"context"
	"fmt"
	"time"

	"flubber/blktrace"
	"flubber/internal/operator/trace"
)

// maxDevices bounds the runs that one trace gives.
const maxDevices = 16

// Analyze reads a trace and returns a run for each device in it. progress may be nil.
func Analyze(ctx context.Context, files trace.Files, progress trace.Progress) ([]*Run, error) {
	a := &analysis{name: files.Name, names: trace.Names{}, room: maxAccounts + maxGroups}
	warnings, err := files.Read(ctx, a.add, progress)
	if err != nil {
		return nil, err
	}
	if a.unfinished && len(warnings) == 0 {
		warnings = append(warnings, files.Name+" is truncated: it ends before its recording did")
	}
	if len(a.devices) == 0 {
		_, _ = a.collector(0) // there is room for one
	}
	runs := make([]*Run, len(a.devices))
	for i, d := range a.devices {
		runs[i] = d.Finish()
		runs[i].Recorded = a.recorded.UTC()
		if len(runs) > 1 {
			runs[i].Name += " " + d.number.String()
		}
	}
	for _, warning := range warnings {
		runs[0].Warnings = append(runs[0].Warnings, trace.Printable(warning))
	}
	return runs, nil
}

type analysis struct {
	name       string
	names      trace.Names
	room       int
	devices    []device
	recorded   time.Time
	unfinished bool // Flubber's note of the start has come, and not that of the end
}

type device struct {
	number blktrace.Device
	*Collector
}

func (a *analysis) add(r *blktrace.Record) error {
	switch r.Kind {
	case blktrace.Other:
	case blktrace.Process:
		a.names.Set(r.PID, r.Text)
	case blktrace.Clock:
		if a.recorded.IsZero() {
			a.recorded = r.Wall
		}
	case blktrace.Message:
		return a.message(r)
	default:
		c, err := a.collector(r.Device)
		if err != nil {
			return err
		}
		c.add(r)
	}
	return nil
}

func (a *analysis) message(r *blktrace.Record) error {
	note, ours := trace.ParseNote(r.Text)
	if !ours {
		return nil
	}
	if note.Kind == trace.NoteStart || note.Kind == trace.NoteEnd {
		a.unfinished = note.Kind == trace.NoteStart
	}
	c, err := a.collector(r.Device)
	if err == nil {
		c.note(r.PID, note)
	}
	return err
}

func (a *analysis) collector(number blktrace.Device) (*Collector, error) {
	for _, d := range a.devices {
		if d.number == number {
			return d.Collector, nil
		}
	}
	if len(a.devices) == maxDevices {
		return nil, fmt.Errorf("%s covers more than %d devices; report on fewer at a time", a.name, maxDevices)
	}
	c := newCollector(a.name, a.names, &a.room)
	c.run.Disk = number.String()
	a.devices = append(a.devices, device{number, c})
	return c, nil
}
