package main

import (
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"
)

// meter shows on standard error how far long work has come. A terminal gets a
// bar, and anything else a line now and then.
type meter struct {
	cmd      *cobra.Command
	what     string
	terminal bool
	next     time.Time
}

func newMeter(cmd *cobra.Command, what string) *meter {
	return &meter{cmd, what, term.IsTerminal(int(os.Stderr.Fd())), time.Now().Add(time.Second)}
}

func (m *meter) show(done float64) {
	now := time.Now()
	switch percent := int(100 * min(done, 1)); {
	case now.Before(m.next):
	case m.terminal:
		const width = 20
		m.cmd.PrintErrf("\r[%-*s] %3d%% %s\x1b[K", width, strings.Repeat("=", percent*width/100), percent, m.what)
		m.next = now.Add(200 * time.Millisecond)
	default:
		m.cmd.PrintErrf("%s: %d%%\n", m.what, percent)
		m.next = now.Add(10 * time.Second)
	}
}

func (m *meter) clear() {
	if m.terminal {
		m.cmd.PrintErr("\r\x1b[K")
	}
}
