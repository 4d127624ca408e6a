package top

import (
	"fmt"
	"io"
	"strings"

	"flubber/internal/daemon/control"
	"flubber/internal/operator/columns"
	"flubber/internal/operator/trace"
)

// The terminal's control sequences.
const (
	enterScreen = "\x1b[?1049h\x1b[?25l" // the alternate screen, with no cursor
	leaveScreen = "\x1b[?25h\x1b[?1049l"
	home        = "\x1b[H"
	clearLine   = "\x1b[2K"
)

const (
	fixedLines = 3   // the summary, the heading and the footer
	pipeWidth  = 120 // where there is no terminal to ask
)

// Print writes the whole table once, as plain text.
func Print(w io.Writer, status control.Status) error {
	t := newTable(status, pipeWidth)
	lines := []string{t.summary, t.heading}
	for _, l := range t.body {
		lines = append(lines, l.text)
	}
	_, err := io.WriteString(w, strings.Join(lines, "\n")+"\n")
	return err
}

// screen is what the operator is looking at.
type screen struct {
	status        control.Status
	err           error // why status is old
	width, height int
	first         int // the body's line at the top
	colour        bool
}

func (s *screen) page() int { return max(1, s.height-fixedLines) }

// lines returns what fills the screen.
func (s *screen) lines() []line {
	t := newTable(s.status, s.width)
	s.first = max(0, min(s.first, len(t.body)-s.page()))
	body := t.body[s.first:min(len(t.body), s.first+s.page())]

	lines := make([]line, s.page()+fixedLines)
	lines[0] = line{t.summary, bold}
	lines[1] = line{fmt.Sprintf("%-*s", s.width, t.heading), reverse}
	copy(lines[2:], body)
	footer := "q quits"
	if len(body) < len(t.body) {
		footer = fmt.Sprintf("lines %d-%d of %d; arrows, space and b scroll; q quits", s.first+1, s.first+len(body), len(t.body))
	}
	lines[len(lines)-1] = line{footer, faint}
	if s.err != nil {
		lines[0] = line{"OUT OF DATE: " + trace.Printable(s.err.Error()), alarm}
	}
	return lines[:min(len(lines), s.height)]
}

// draw writes over the last frame in one go, which does not flicker.
func (s *screen) draw(w io.Writer) error {
	var frame []string
	for _, l := range s.lines() {
		if !s.colour && (l.style == red || l.style == alarm) {
			l.style = bold
		}
		frame = append(frame, fmt.Sprintf("%s\x1b[%sm%s\x1b[m", clearLine, l.style, columns.Cut(l.text, s.width)))
	}
	_, err := io.WriteString(w, home+strings.Join(frame, "\r\n"))
	return err
}

// press acts on a key, and reports whether it asks to quit.
func (s *screen) press(key string) (quit bool) {
	switch key {
	case "q", "Q", "\x03", "\x04": // with Ctrl-C and Ctrl-D
		return true
	case "j", "\r", "\x1b[B", "\x1bOB":
		s.first++
	case "k", "\x1b[A", "\x1bOA":
		s.first--
	case " ", "\x1b[6~":
		s.first += s.page()
	case "b", "\x1b[5~":
		s.first -= s.page()
	}
	return false
}
