package top

import (
	"context"
	"io"
	"os"
	"os/signal"
	"regexp"
	"syscall"
	"time"

	"golang.org/x/term"

	"flubber/internal/daemon/control"
)

const answerTimeout = 5 * time.Second

// Source gives the status as it is now.
type Source func(context.Context) (control.Status, error)

// CanWatch reports whether out is a terminal that can show a live view.
func CanWatch(out *os.File) bool {
	return term.IsTerminal(int(out.Fd())) && os.Getenv("TERM") != "dumb"
}

// Watch shows the status on the terminal out until ctx ends or the operator
// quits. Once it has begun, it rides out a restart of the daemon.
func Watch(ctx context.Context, in, out *os.File, source Source, interval time.Duration) error {
	first := ask(ctx, source)
	if first.err != nil {
		return first.err
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	keys := make(chan string)
	if before, err := term.MakeRaw(int(in.Fd())); err == nil { // or else there is no keyboard
		defer func() { _ = term.Restore(int(in.Fd()), before) }()
		go readKeys(ctx, in, keys)
	}
	if _, err := out.WriteString(enterScreen); err != nil {
		return err
	}
	defer func() { _, _ = out.WriteString(leaveScreen) }()

	answers := make(chan answer)
	go poll(ctx, source, interval, answers)
	s := &screen{status: first.status, colour: os.Getenv("NO_COLOR") == ""}
	return s.run(ctx, out, answers, keys)
}

func (s *screen) run(ctx context.Context, out *os.File, answers <-chan answer, keys <-chan string) error {
	resized := make(chan os.Signal, 1)
	signal.Notify(resized, syscall.SIGWINCH)
	defer signal.Stop(resized)
	for {
		if s.width, s.height, _ = term.GetSize(int(out.Fd())); s.width <= 0 || s.height <= 0 {
			s.width, s.height = 80, 24 // a serial line does not know its size
		}
		if err := s.draw(out); err != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return nil
		case <-resized:
		case a := <-answers:
			if s.err = a.err; a.err == nil {
				s.status = a.status
			}
		case key := <-keys:
			if s.press(key) {
				return nil
			}
		}
	}
}

type answer struct {
	status control.Status
	err    error
}

func ask(ctx context.Context, source Source) (a answer) {
	ctx, cancel := context.WithTimeout(ctx, answerTimeout)
	defer cancel()
	a.status, a.err = source(ctx)
	return a
}

func poll(ctx context.Context, source Source, interval time.Duration, answers chan<- answer) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(interval):
			send(ctx, answers, ask(ctx, source))
		}
	}
}

// keyPattern matches one key: an escape sequence or a character.
var keyPattern = regexp.MustCompile(`(?s)\x1b[\[O][0-9;]*.|.`)

func readKeys(ctx context.Context, in io.Reader, keys chan<- string) {
	buffer := make([]byte, 256)
	for ctx.Err() == nil {
		n, err := in.Read(buffer)
		if err != nil {
			return
		}
		for _, key := range keyPattern.FindAllString(string(buffer[:n]), -1) {
			send(ctx, keys, key)
		}
	}
}

func send[T any](ctx context.Context, to chan<- T, value T) {
	select {
	case to <- value:
	case <-ctx.Done():
	}
}
