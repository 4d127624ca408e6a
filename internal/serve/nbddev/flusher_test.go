package nbddev

import (
	"testing"

	"github.com/rs/zerolog"
)

func TestTheWorldIsStoppedOnlyBeforeAnyDiskIsOpen(t *testing.T) {
	defer func(may func() bool, become func() error) { mayUseDriver, becomeFlusher = may, become }(mayUseDriver, becomeFlusher)
	for _, loaded := range []bool{false, true} {
		calls := 0
		mayUseDriver, becomeFlusher = func() bool { return loaded }, func() error { calls++; return nil }
		r := NewReconnector(t.TempDir(), zerolog.Nop())
		atStart := calls
		r.Refresh()
		r.Close()
		if (atStart == 1) != loaded || calls != atStart || r.unmarked == loaded {
			t.Errorf("with the driver loaded: %v, there were %d calls at the start and %d in all", loaded, atStart, calls)
		}
	}
}
