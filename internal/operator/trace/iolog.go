package trace

import (
	"regexp"
	"time"

	"flubber/blk"
	"flubber/blktrace"
)

// NoteLog comes first from a log of what was sent, which has only queue events.
// It is never in a file.
const NoteLog NoteKind = "log"

const (
	// maxLength is the longest request that blktrace's format holds.
	maxLength = 1<<32 - 1

	iologPID = 1
	// A log does not say where its files lie, so they are taken to be this far apart.
	iologSpacing  = 64 * blk.GiB
	maxIologFiles = 1 << 16
)

var (
	iologHeader = regexp.MustCompile(`^fio version [23] iolog\s*$`)
	// iologEntry is a time in microseconds (from version 3), a file, an action, an offset and a length.
	iologEntry = regexp.MustCompile(`^(?:(\d{1,15})\s+)?(\S+)\s+([a-z_]+)(?:\s+(\d{1,18})\s+(\d{1,18}))?$`)

	iologOps = map[string]blk.Op{
		"read": blk.Read, "write": blk.Write, "trim": blk.Discard, "sync": blk.Flush, "datasync": blk.Flush, "sync_file_range": blk.Flush,
	}
)

// iolog reads what fio's --write_iolog wrote, as the requests of one process.
type iolog struct {
	files      map[string]blk.Address
	began, now blk.Time
}

func (l *iolog) parse(records []blktrace.Record, line string) ([]blktrace.Record, bool) {
	if iologHeader.MatchString(line) {
		l.began = l.now // fio appends a run to the log of the one before
		return append(records,
			blktrace.Record{Kind: blktrace.Message, Text: Note{Kind: NoteLog}.text()},
			blktrace.Record{Kind: blktrace.Process, PID: iologPID, Text: "fio"}), true
	}
	m := iologEntry.FindStringSubmatch(line)
	if m == nil {
		return records, line == ""
	}
	file, action, offset, length := m[2], m[3], number(m[4]), blk.Bytes(number(m[5]))
	l.advance(l.began, number(m[1]))
	op, isRequest := iologOps[action]
	switch {
	case action == "wait":
		l.advance(l.now, offset)
		return records, true
	case !isRequest:
		return records, action == "add" || action == "open" || action == "close"
	case op == blk.Flush:
		return append(records, blktrace.Record{Kind: blktrace.Queued, Op: op, PID: iologPID, At: l.now}), true
	}
	address := l.start(file).Add(blk.Bytes(offset))
	return append(records, blktrace.Record{Kind: blktrace.Queued, Op: op, PID: iologPID, At: l.now, Address: address, Length: length}),
		length > 0 && length <= maxLength
}

// advance moves the time on, and keeps it far from overflowing.
func (l *iolog) advance(from blk.Time, microseconds int64) {
	const longest = 1 << 50
	l.now = min(max(l.now, from.Add(time.Duration(min(microseconds, longest))*time.Microsecond)), 1000*longest)
}

func (l *iolog) start(file string) blk.Address {
	if l.files == nil {
		l.files = map[string]blk.Address{}
	}
	if _, known := l.files[file]; !known && len(l.files) < maxIologFiles {
		l.files[file] = blk.Address(len(l.files)) * blk.Address(iologSpacing)
	}
	return l.files[file]
}
