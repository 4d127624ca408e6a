// Package logging makes loggers that a disk's thread may use: they never block,
// and no guest can flood them.
package logging

import (
	"bytes"
	"io"
	"os"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"
	"golang.org/x/term"
)

const (
	// backlog bounds the lines that wait for a slow reader of the log.
	backlog = 4096
	// flushWait bounds how long an exiting process waits for that reader.
	flushWait = time.Second

	// A limited logger writes burst lines in a period.
	burst  = 20
	period = time.Minute
)

// New returns a logger that writes text to a terminal and JSON to anything
// else. Call flush before the process ends.
func New(out *os.File) (log zerolog.Logger, flush func()) {
	if !term.IsTerminal(int(out.Fd())) {
		return queued(out)
	}
	return queued(zerolog.ConsoleWriter{Out: out, TimeFormat: time.TimeOnly})
}

func queued(out io.Writer) (log zerolog.Logger, flush func()) {
	q := &queue{lines: make(chan []byte, backlog), flushed: make(chan struct{})}
	go q.copyTo(out)
	return zerolog.New(q).Level(zerolog.InfoLevel).With().Timestamp().Logger(), q.flush
}

// queue is a writer that drops what it has no room for.
type queue struct {
	lines   chan []byte // nil marks the end
	flushed chan struct{}
	dropped atomic.Int64
}

func (q *queue) Write(line []byte) (int, error) {
	select {
	case q.lines <- bytes.Clone(line):
	default:
		q.dropped.Add(1)
	}
	return len(line), nil
}

func (q *queue) copyTo(out io.Writer) {
	defer close(q.flushed)
	direct := zerolog.New(out).With().Timestamp().Logger()
	for line := <-q.lines; line != nil; line = <-q.lines {
		_, _ = out.Write(line) // there is nowhere to report a failure
		if dropped := q.dropped.Swap(0); dropped > 0 {
			direct.Warn().Int64("lines", dropped).Msg("the log was not read fast enough, and lines were dropped")
		}
	}
}

func (q *queue) flush() {
	late := time.After(flushWait)
	select {
	case q.lines <- nil:
	case <-late:
		return
	}
	select {
	case <-q.flushed:
	case <-late:
	}
}

// Limit returns a logger with an allowance of its own: 20 lines a minute for
// warnings and errors, and as many for the rest. The next line that it writes
// says how many were left out.
func Limit(log zerolog.Logger) zerolog.Logger {
	l := &limiter{}
	for i := range l.allowances {
		l.allowances[i].Burst, l.allowances[i].Period = burst, period
	}
	return log.Sample(l).Hook(l)
}

type limiter struct {
	allowances [2]zerolog.BurstSampler
	suppressed atomic.Int64
}

func (l *limiter) Sample(level zerolog.Level) bool {
	allowance := &l.allowances[0]
	if level >= zerolog.WarnLevel {
		allowance = &l.allowances[1]
	}
	allowed := allowance.Sample(level)
	if !allowed {
		l.suppressed.Add(1)
	}
	return allowed
}

func (l *limiter) Run(e *zerolog.Event, _ zerolog.Level, _ string) {
	if suppressed := l.suppressed.Swap(0); suppressed > 0 {
		e.Int64("suppressed_lines", suppressed)
	}
}
