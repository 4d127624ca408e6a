package scenario

import (
	"os"
	"strings"
	"testing"
)

func TestAVMThatFallsBehindIsNotOK(t *testing.T) {
	t.Chdir(t.TempDir())
	writeTrace(t, "day.blktrace.0")
	check(t, os.WriteFile("fio.log", []byte("fio version 2 iolog\n"+strings.Repeat("a read 0 4096\n", 500)), 0o644))
	const disk = "[disk.d]\nmodel = 'ssd'\n[workload.a]\n"
	for keys, want := range map[string]struct{ due, misses int }{
		"trace = 'day'":                                                {},
		"trace = 'day'\n[vm.a]\nmax_iops = 10":                         {300, 0},
		"trace = 'day'\n[vm.a]\nmax_iops = 10\nlatency = '1s'":         {300, 1},
		"trace = 'fio.log'":                                            {},
		"trace = 'fio.log'\n[vm.a]\nmax_iops = 10":                     {500, 0},
		"rate = 5\npoisson = true":                                     {},
		"rate = 100\non = '1s'\noff = '6s'":                            {},
		"rate = 100\nstart = '5s'\nstop = '9s'\n[vm.a]\nmax_iops = 10": {400, 0},
		"rate = 100\non = '1s'\noff = '1s'\n[vm.a]\nmax_iops = 10":     {1000, 0},
		"depth = 8\n[vm.a]\nmax_iops = 10":                             {},
	} {
		c, _ := simulate(t, disk+keys)
		var text strings.Builder
		check(t, WriteText(&text, c))
		o := c.Outcomes[0]
		if due := int(o.Behind["a"].Due); due < want.due-1 || due > want.due || len(o.Misses) != want.misses ||
			strings.Contains(text.String(), " ok\n") != (want.due == 0) || strings.Contains(text.String(), "a fell behind: it sent") != (want.due > 0) {
			t.Errorf("%q gave %+v and\n%s", keys, o.Behind, &text)
		}
	}
}

func TestATraceThatIsReplayedInPartDrawsAWarning(t *testing.T) {
	t.Chdir(t.TempDir())
	writeTrace(t, "day.blktrace.0")
	const replayed = "[disk.d]\nmodel = 'ssd'\n[workload.a]\ntrace = 'day'\n"
	expect := func(text, want string) {
		t.Helper()
		s, err := load(t, text)
		if check(t, err); !strings.Contains(strings.Join(s.Warnings, "\n"), want) {
			t.Errorf("the warnings are %q, want %q", s.Warnings, want)
		}
	}
	expect("duration = '1s'\n"+replayed, "the run ends after 100 of its 300 requests")
	check(t, os.Truncate("day.blktrace.0", 1001))
	expect(replayed, "is truncated")
}
