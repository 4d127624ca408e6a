package trace

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"regexp"
	"strings"

	"flubber/blktrace"
)

const (
	// sniffSize is how far into a file its first line of a trace may be.
	sniffSize = 4 << 10
	maxLine   = 64 << 10
)

// wholeLine is a last line that lacks only its newline. One that ends in a number may have lost digits.
var wholeLine = regexp.MustCompile(`(\]| close)\r?$`)

// recordReader reads one of the formats, and ends as blktrace.Reader does.
type recordReader interface {
	Read(*blktrace.Record) error
	Offset() int64
}

// lineParser appends the records that a line stands for. It reports false for a damaged line.
type lineParser func(records []blktrace.Record, line string) (_ []blktrace.Record, ok bool)

// newRecordReader tells the format by the first bytes.
func newRecordReader(from io.Reader) recordReader {
	buffered := bufio.NewReaderSize(from, maxLine)
	head, _ := buffered.Peek(sniffSize) // an error comes again when it is read
	if bytes.ContainsRune(head, 0) {
		return blktrace.NewReader(buffered)
	}
	for line := range strings.Lines(string(head)) {
		if iologHeader.MatchString(line) {
			return &textReader{from: buffered, parse: new(iolog).parse}
		} else if blkparseEvent.MatchString(line) {
			return &textReader{from: buffered, parse: newBlkparse().parse}
		}
	}
	return blktrace.NewReader(buffered)
}

func isText(from io.Reader) bool {
	_, text := newRecordReader(from).(*textReader)
	return text
}

type textReader struct {
	from    *bufio.Reader
	parse   lineParser
	offset  int64
	records []blktrace.Record // of the latest line
	next    int
}

func (t *textReader) Offset() int64 { return t.offset }

func (t *textReader) Read(record *blktrace.Record) error {
	for t.next == len(t.records) {
		line, err := t.from.ReadSlice('\n')
		switch {
		case errors.Is(err, io.EOF) && wholeLine.Match(line):
		case errors.Is(err, io.EOF) && len(line) > 0:
			return io.ErrUnexpectedEOF
		case errors.Is(err, bufio.ErrBufferFull):
			return blktrace.ErrFormat
		case err != nil:
			return err
		}
		records, ok := t.parse(t.records[:0], strings.TrimSpace(string(line)))
		if !ok {
			return blktrace.ErrFormat
		}
		t.records, t.next, t.offset = records, 0, t.offset+int64(len(line))
	}
	*record = t.records[t.next]
	t.next++
	return nil
}
