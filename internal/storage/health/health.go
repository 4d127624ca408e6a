// Package health collects what is wrong with one volume. Whatever is reported
// here reaches the log, status, top and the metrics.
package health

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/rs/zerolog"
)

// Kind names a problem, as a metric's label and a VM's state. It fits top's
// column if it has up to 12 characters.
type Kind string

// Problem is one thing that is wrong.
type Problem struct {
	Kind Kind `json:"kind"`
	// Failing says that requests fail or wait because of it. Otherwise it is a warning.
	Failing bool   `json:"failing"`
	Message string `json:"message"` // the cause and the fix
}

// Report holds a volume's present problems, one of each kind. No method blocks,
// so a disk's thread may call them. A nil Report drops what it is told.
type Report struct {
	log zerolog.Logger

	mu       sync.Mutex
	problems map[Kind]Problem
}

// New returns an empty report that logs when each problem begins and ends.
func New(log zerolog.Logger) *Report {
	return &Report{log: log, problems: map[Kind]Problem{}}
}

// Warnf reports a risk to a volume that works. It stands until Clear.
func (r *Report) Warnf(kind Kind, format string, args ...any) {
	r.set(Problem{Kind: kind, Message: fmt.Sprintf(format, args...)}, zerolog.WarnLevel)
}

// Failf reports why requests fail or wait. The volume counts as down until Clear.
func (r *Report) Failf(kind Kind, format string, args ...any) {
	r.set(Problem{Kind: kind, Failing: true, Message: fmt.Sprintf(format, args...)}, zerolog.ErrorLevel)
}

func (r *Report) set(p Problem, level zerolog.Level) {
	if r == nil {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if before, known := r.problems[p.Kind]; !known || before.Failing != p.Failing {
		r.log.WithLevel(level).Str("problem", string(p.Kind)).Msg(p.Message)
	}
	r.problems[p.Kind] = p
}

// Clear ends a problem, if the volume has it.
func (r *Report) Clear(kind Kind) {
	if r == nil {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if _, known := r.problems[kind]; known {
		delete(r.problems, kind)
		r.log.Info().Str("problem", string(kind)).Msg("the problem has ended")
	}
}

// Problems lists the present problems in order of kind. It never returns nil.
func (r *Report) Problems() []Problem {
	problems := []Problem{}
	if r == nil {
		return problems
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	problems = slices.AppendSeq(problems, maps.Values(r.problems))
	slices.SortFunc(problems, func(a, b Problem) int { return cmp.Compare(a.Kind, b.Kind) })
	return problems
}
