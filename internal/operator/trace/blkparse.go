package trace

import (
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"flubber/blk"
	"flubber/blktrace"
)

var (
	// blkparseEvent is blkparse's default line: device, CPU, sequence number,
	// time, PID, action, flags, and a rest that depends on the action.
	blkparseEvent = regexp.MustCompile(`^\s*(\d{1,4}),(\d{1,7})\s+\d+\s+\d+\s+(\d{1,9})\.(\d{9})\s+(\d{1,9})\s+(\w+)\s+(\w+) *(.*)`)
	// blkparseRange is "sector + count", or for a split "sector / sector of the rest".
	blkparseRange = regexp.MustCompile(`^(\d{1,15}) ([+/]) (\d{1,15})\b`)
	blkparseStart = regexp.MustCompile(`^\d+,\d+\s`)

	blkparseKinds = map[string]blktrace.Kind{
		"Q": blktrace.Queued, "X": blktrace.Split, "D": blktrace.Dispatched, "R": blktrace.Requeued, "C": blktrace.Completed,
	}
)

// blkparse reads the text that the program of that name prints.
//
// It prints Flubber's messages without their PID, and cuts names short. So the
// note of a VM is held back until a request shows which process that is.
type blkparse struct {
	names map[blktrace.PID]string // as printed
	pids  map[string]blktrace.PID // by the whole name of a VM
	held  []Note
}

func newBlkparse() *blkparse {
	return &blkparse{names: map[blktrace.PID]string{}, pids: map[string]blktrace.PID{}}
}

func (b *blkparse) parse(records []blktrace.Record, line string) ([]blktrace.Record, bool) {
	m := blkparseEvent.FindStringSubmatch(line)
	if m == nil {
		return records, !blkparseStart.MatchString(line) // other lines are its summary
	}
	r := blktrace.Record{
		Kind: blkparseKinds[m[6]], Device: blktrace.NewDevice(uint32(number(m[1])), uint32(number(m[2]))),
		At: blk.Time(number(m[3])*int64(time.Second) + number(m[4])), PID: blktrace.PID(number(m[5])),
	}
	action, flags, rest := m[6], m[7], m[8]
	if action == "m" {
		return b.message(records, r, rest), true
	} else if r.Kind == blktrace.Other {
		return records, true
	}

	_, bracketed, _ := strings.Cut(rest, "[")
	bracketed, closed := strings.CutSuffix(bracketed, "]")
	if !closed || !readRequest(&r, flags, rest) {
		return records, false
	}
	if r.Kind == blktrace.Completed || r.Kind == blktrace.Requeued {
		r.Failed = bracketed != "0"
	} else if b.names[r.PID] != bracketed && bracketed != "(null)" {
		records = b.introduce(records, r, bracketed)
	}
	return append(records, r), true
}

// number reads digits that a pattern has bounded.
func number(digits string) int64 {
	n, _ := strconv.ParseInt(digits, 10, 64)
	return n
}

func readRequest(r *blktrace.Record, flags, rest string) (ok bool) {
	if m := blkparseRange.FindStringSubmatch(rest); m != nil {
		start, sectors := number(m[1]), number(m[3])
		if m[2] == "/" {
			sectors = max(0, sectors-start)
		}
		r.Address, r.Length = blk.Address(start)*blk.Address(blk.Sector), blk.Bytes(sectors)*blk.Sector
	}
	// An F before the operation is a flush, and one after it is FUA.
	flags, flush := strings.CutPrefix(flags, "F")
	switch r.FUA = strings.LastIndex(flags, "F") > 0; {
	case strings.HasPrefix(flags, "D"):
		r.Op = blk.Discard
	case flush && r.Length == 0:
		r.Op = blk.Flush
	case strings.HasPrefix(flags, "W"):
		r.Op = blk.Write
	}
	return r.Length <= maxLength
}

func (b *blkparse) message(records []blktrace.Record, r blktrace.Record, text string) []blktrace.Record {
	r.Kind, r.Text = blktrace.Message, text
	note, _ := ParseNote(text)
	if r.PID != 0 || note.Kind != NoteVM && !note.Kind.isWait() {
		return append(records, r)
	}
	if r.PID = b.pids[note.Name]; r.PID != 0 {
		return append(records, r)
	}
	if i := slices.IndexFunc(b.held, func(n Note) bool { return n.Name == note.Name }); note.Kind == NoteVM && i >= 0 {
		b.held[i] = note
	} else if note.Kind == NoteVM && len(b.held) < maxHeldNotes {
		b.held = append(b.held, note)
	}
	return records
}

const maxHeldNotes = 4096

// introduce names the process of r, and gives out the note that was held for it.
func (b *blkparse) introduce(records []blktrace.Record, r blktrace.Record, name string) []blktrace.Record {
	const cutAt = 15
	if len(b.names) >= maxNames {
		clear(b.names)
	}
	b.names[r.PID] = name
	records = append(records, blktrace.Record{Kind: blktrace.Process, Device: r.Device, PID: r.PID, At: r.At, Text: name})
	i := slices.IndexFunc(b.held, func(n Note) bool { return n.Name == name || len(name) >= cutAt && strings.HasPrefix(n.Name, name) })
	if i < 0 {
		return records
	}
	note := b.held[i]
	b.held, b.pids[note.Name] = slices.Delete(b.held, i, i+1), r.PID
	return append(records, blktrace.Record{Kind: blktrace.Message, Device: r.Device, PID: r.PID, At: r.At, Text: note.text()})
}
