package trace

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"flubber/blktrace"
)

const saveBuffer = 512 << 10

// Saved describes a recording in a file.
type Saved struct {
	Path    string `json:"path"`
	Events  int64  `json:"events"` // of requests: queued, dispatched and completed
	Dropped int64  `json:"dropped"`
}

// Save copies what Record wrote into a file, calling progress as it comes.
// However the stream ends, the file is left holding whole records. It is no
// error if ctx ended it.
func Save(ctx context.Context, path string, stream io.Reader, progress func()) (Saved, error) {
	saved := Saved{Path: path}
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_TRUNC, 0o666)
	if err != nil {
		return saved, err
	}
	// The records are looked at afterwards, to take little from the guests meanwhile.
	writeErr := pour(file, stream, progress)
	last, err := saved.tally(file)
	note, _ := ParseNote(last.Text)
	finished := note.Kind == NoteEnd
	if err == nil && !finished && ctx.Err() != nil {
		finished, err = true, appendEnd(file, last)
	}
	if err := errors.Join(writeErr, err, file.Close()); err != nil {
		return saved, err
	}
	if !finished {
		return saved, fmt.Errorf("the recording was cut short, as when flubberd stops or the disk is removed; %s holds its first %d events", path, saved.Events)
	}
	return saved, nil
}

// pour fails only if it cannot write. A broken stream shows by its missing end.
func pour(file *os.File, stream io.Reader, progress func()) error {
	buffer := make([]byte, saveBuffer)
	for {
		n, ended := stream.Read(buffer)
		if _, err := file.Write(buffer[:n]); err != nil || ended != nil {
			return err
		}
		progress()
	}
}

// tally counts the file's events and cuts off a broken last record.
func (s *Saved) tally(file *os.File) (last blktrace.Record, _ error) {
	if _, err := file.Seek(0, io.SeekStart); err != nil {
		return last, err
	}
	reader := blktrace.NewReader(file)
	for {
		switch err := reader.Read(&last); {
		case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
			return last, file.Truncate(reader.Offset())
		case err != nil:
			return last, err
		case timed(&last):
			s.Events++
		default:
			note, _ := ParseNote(last.Text)
			s.Dropped += note.Events
		}
	}
}

// appendEnd tells readers that the recording was meant to end after last.
func appendEnd(file *os.File, last blktrace.Record) error {
	if _, err := file.Seek(0, io.SeekEnd); err != nil {
		return err
	}
	w := blktrace.NewWriter(file)
	end := blktrace.Record{Kind: blktrace.Message, Device: last.Device, At: last.At, Text: Note{Kind: NoteEnd}.text()}
	return errors.Join(w.Write(&end), w.Flush())
}
