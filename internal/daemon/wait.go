package daemon

import (
	"context"
	"net/http"
	"slices"

	"flubber/internal/daemon/control"
)

// event is a channel that is closed when something has happened.
type event chan struct{}

func (e event) happened() bool {
	select {
	case <-e:
		return true
	default:
		return false
	}
}

// await reports whether e happened before ctx ended.
func await(ctx context.Context, e event) bool {
	select {
	case <-e:
		return true
	case <-ctx.Done():
		return e.happened()
	}
}

// spawn runs f in a goroutine, and returns the event of its ending.
func spawn(f func()) event {
	done := make(event)
	go func() {
		defer close(done)
		f()
	}()
	return done
}

// bounded runs a command's work, which may hang on a disk, and stops waiting
// for it after commandTimeout. The work goes on.
func bounded(ctx context.Context, what string, work func() error) error {
	ctx, cancel := context.WithTimeout(ctx, commandTimeout)
	defer cancel()
	var err error
	if !await(ctx, spawn(func() { err = work() })) {
		return control.Errorf(http.StatusGatewayTimeout, "%s is still waiting for a disk, and goes on when it answers: see flubberctl status", what)
	}
	return err
}

// cleanups undoes steps, last first.
type cleanups []func()

func (c *cleanups) add(undo func()) { *c = append(*c, undo) }

func (c *cleanups) run() {
	for _, undo := range slices.Backward(*c) {
		undo()
	}
	*c = nil
}
