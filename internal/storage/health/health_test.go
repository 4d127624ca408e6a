package health

import (
	"slices"
	"strings"
	"testing"

	"github.com/rs/zerolog"
)

func TestAProblemIsLoggedWhenItBeginsWorsensAndEnds(t *testing.T) {
	var log strings.Builder
	r := New(zerolog.New(&log))
	r.Warnf("space", "%d left", 2)
	r.Warnf("space", "%d left", 1)
	r.Failf("space", "none left")
	r.Warnf("lock", "no lock")
	if got, want := r.Problems(), []Problem{{"lock", false, "no lock"}, {"space", true, "none left"}}; !slices.Equal(got, want) {
		t.Errorf("the problems are %v", got)
	}
	r.Clear("space")
	r.Clear("space")
	const want = `{"level":"warn","problem":"space","message":"2 left"}
{"level":"error","problem":"space","message":"none left"}
{"level":"warn","problem":"lock","message":"no lock"}
{"level":"info","problem":"space","message":"the problem has ended"}
`
	if log.String() != want {
		t.Errorf("the log is\n%s", &log)
	}
}
