// Package observe tests traces, reports, top and metrics against the tools
// that operators use them with.
package observe

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"flubber/internal/operator/report"
	"flubber/test/internal/rig"
)

// event is a line of blkparse's output.
type event struct {
	action, flags, process string
	pid, sector, sectors   int64
	seconds                float64
}

// blkparse returns a trace's queue, dispatch and completion events.
func blkparse(t *testing.T, prefix string) (events []event) {
	t.Helper()
	const format = `event %a %d %p %S %n %T.%9t %C\n`
	for line := range strings.Lines(rig.Run(t, "blkparse", "-q", "-i", prefix, "-f", format)) {
		if !strings.HasPrefix(line, "event Q ") && !strings.HasPrefix(line, "event D ") && !strings.HasPrefix(line, "event C ") {
			continue
		}
		var e event
		var sector uint64 // a flush's may be all ones
		if _, err := fmt.Sscan(line, new(string), &e.action, &e.flags, &e.pid, &sector, &e.sectors, &e.seconds, &e.process); err != nil {
			t.Fatalf("blkparse printed %q: %v", line, err)
		}
		e.sector = int64(sector)
		events = append(events, e)
	}
	return events
}

// transfers reports whether the event is of a read or a write with data.
func (e event) transfers() bool { return e.sectors > 0 && !strings.Contains(e.flags, "D") }

// countEvents works out from blkparse's output what a report should say.
func countEvents(events []event) (counts report.Events, seeks [3]int64) {
	head := int64(-1)
	for _, e := range events {
		*map[string]*int64{"Q": &counts.Queued, "D": &counts.Dispatched, "C": &counts.Completed}[e.action]++
		if e.action != "D" || !e.transfers() {
			continue
		}
		switch distance := e.sector - head; {
		case head < 0:
		case distance == 0:
			seeks[0]++
		case -5e7 <= distance && distance <= 5e7:
			seeks[1]++
		default:
			seeks[2]++
		}
		head = e.sector + e.sectors
	}
	return counts, seeks
}

func checkAgainstBlkparse(t *testing.T, run *report.Run, events []event) {
	t.Helper()
	counts, seeks := countEvents(events)
	t.Logf("%s: blkparse has %+v, and zero, near and far seeks %v", run.Name, counts, seeks)
	if run.Events != counts {
		t.Errorf("the report counts %+v", run.Events)
	}
	if got := [3]int64{run.Seeks.Zero, run.Seeks.Near, run.Seeks.Far}; got != seeks {
		t.Errorf("the report has the seeks %v", got)
	}
	if len(run.Warnings) > 0 {
		t.Errorf("the report warns: %q", run.Warnings)
	}
}

func flubberctl(t *testing.T, args ...string) rig.Result {
	t.Helper()
	return rig.Exec(t, rig.Binary(t, "flubberctl"), args...)
}

// reportOn returns the report on a trace of one disk.
func reportOn(t *testing.T, files ...string) *report.Run {
	t.Helper()
	result := flubberctl(t, append([]string{"trace", "report", "--json"}, files...)...)
	var answer struct{ Traces []*report.Run }
	if err := json.Unmarshal([]byte(result.Stdout), &answer); err != nil || result.Status != 0 || len(answer.Traces) != 1 {
		t.Fatalf("trace report %s: %v, %+v", files, err, result)
	}
	return answer.Traces[0]
}

func wantText(t *testing.T, what, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("%s lacks %q:\n%s", what, part, rig.Tail(text, 60))
		}
	}
}
