package trace

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"flubber/blk"
	"flubber/blktrace"
)

// maxStretches bounds how finely a trace is cut up for sorting.
const maxStretches = 1 << 18

// Progress is told now and then what part of the work is done, from 0 to 1.
type Progress func(done float64)

// Read hands the trace's records to visit in order of time, holding only a few
// at once; visit must not keep the record. A file that is cut short or damaged
// gives what is whole and a warning. progress may be nil.
//
// The kernel's files are each in order, but blktrace's piped output, and files
// that were joined, are not. So a first pass cuts every file into stretches
// that are in order, and a second merges those. A pipe, and text, are
// taken as they come.
func (f Files) Read(ctx context.Context, visit func(*blktrace.Record) error, progress Progress) (warnings []string, err error) {
	r := &reading{progress: progress, canceled: ctx.Err}
	files := make([]*os.File, len(f.Paths))
	for i, path := range f.Paths {
		if files[i], err = os.Open(path); err != nil {
			return nil, err
		}
		defer files[i].Close()
	}
	for _, file := range files {
		if info, err := file.Stat(); err == nil && info.Mode().IsRegular() {
			r.total += 2 * info.Size()
		}
	}
	for _, file := range files {
		if err := r.survey(file); err != nil {
			return nil, err
		}
	}
	if err := r.merge(visit); err != nil {
		return nil, err
	}
	if r.done == 0 {
		return nil, fmt.Errorf("%s is empty: it holds no trace", f.Name)
	}
	return r.warnings, nil
}

// reading is the state of one call of Read.
type reading struct {
	stretches   []stretch
	warnings    []string
	progress    Progress
	canceled    func() error
	done, total int64 // bytes, of both passes
}

// stretch is a part of a file in which time does not go back.
type stretch struct {
	file       *os.File
	start, end int64 // end is toEnd for a pipe or for text
	first      blk.Time
}

const toEnd = -1

// timed reports whether a record's time can be trusted. In blkparse's dumps
// the notes keep the kernel's clock while all else counts from zero.
func timed(r *blktrace.Record) bool {
	return r.Kind >= blktrace.Queued && r.Kind <= blktrace.Completed
}

func (r *reading) survey(file *os.File) error {
	info, err := file.Stat()
	if err != nil {
		return err
	}
	if !info.Mode().IsRegular() || isText(io.NewSectionReader(file, 0, info.Size())) {
		r.stretches = append(r.stretches, stretch{file: file, end: toEnd})
		r.total -= info.Size() // for the first pass
		return nil
	}
	reader := blktrace.NewReader(counter{file, r})
	current, latest, started := stretch{file: file}, blk.Time(0), false
	for record := new(blktrace.Record); ; current.end = reader.Offset() {
		if err := reader.Read(record); err != nil {
			r.stretches = append(r.stretches, current)
			return r.ended(file, reader.Offset(), err)
		}
		if !timed(record) {
			continue
		}
		if !started {
			current.first, started = record.At, true
		} else if record.At < latest && len(r.stretches) < maxStretches {
			r.stretches = append(r.stretches, current)
			current = stretch{file: file, start: current.end, first: record.At}
		}
		latest = record.At
	}
}

// ended decides what it means that reading stopped with err after offset bytes.
func (r *reading) ended(file *os.File, offset int64, err error) error {
	const kept = "only the whole records before byte %d are used"
	switch {
	case errors.Is(err, io.EOF):
	case errors.Is(err, blktrace.ErrFormat) && offset == 0:
		return fmt.Errorf("%s is %w, nor is it blkparse's usual text or an iolog of fio's; give one of those, uncompressed", file.Name(), err)
	case errors.Is(err, blktrace.ErrFormat):
		r.warnings = append(r.warnings, fmt.Sprintf("%s is damaged; "+kept, file.Name(), offset))
	case errors.Is(err, io.ErrUnexpectedEOF):
		r.warnings = append(r.warnings, fmt.Sprintf("%s is truncated; "+kept, file.Name(), offset))
	default:
		return err
	}
	return nil
}

// counter reports progress as it is read from.
type counter struct {
	from    io.Reader
	reading *reading
}

func (c counter) Read(p []byte) (int, error) {
	r := c.reading
	if err := r.canceled(); err != nil {
		return 0, err
	}
	n, err := c.from.Read(p)
	if r.done += int64(n); r.progress != nil && r.total > 0 {
		r.progress(min(1, float64(r.done)/float64(r.total)))
	}
	return n, err
}
