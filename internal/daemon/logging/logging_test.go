package logging

import (
	"bytes"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/rs/zerolog"
)

// stuck is a reader of the log that reads nothing until it is released.
type stuck struct {
	released chan struct{}
	bytes.Buffer
}

func (s *stuck) Write(line []byte) (int, error) {
	<-s.released
	return s.Buffer.Write(line)
}

func TestStuckReaderBlocksNobodyAndLossIsReported(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		out := &stuck{released: make(chan struct{})}
		log, flush := queued(out)
		log.Info().Msg("held up")
		synctest.Wait()
		for range backlog + 7 {
			log.Info().Msg("queued")
		}
		close(out.released)
		flush()
		if text := out.String(); strings.Count(text, "queued") != backlog || !strings.Contains(text, `"lines":7`) {
			t.Errorf("%d lines came through, starting %.300s", strings.Count(text, "queued"), text)
		}
	})
}

func TestFloodIsCutShortAndCounted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var out bytes.Buffer
		flooded, neighbour := Limit(zerolog.New(&out)), Limit(zerolog.New(&out))
		for range 1000 {
			flooded.Info().Msg("flood")
		}
		neighbour.Info().Msg("neighbour")
		flooded.Error().Msg("trouble")
		time.Sleep(period)
		flooded.Info().Msg("later")
		for text, want := range map[string]int{"flood": burst, "neighbour": 1, "trouble": 1, "later": 1, `"suppressed_lines":980`: 1} {
			if got := strings.Count(out.String(), text); got != want {
				t.Errorf("%s is there %d times, want %d", text, got, want)
			}
		}
	})
}
