package scenario

import (
	"context"
	"errors"
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"flubber/blk"
	"flubber/blktrace"
	"flubber/internal/operator/report"
	"flubber/vbc"
	"flubber/vlc"
)

const onSSD = "warm_up = '1s'\nduration = '4s'\n[disk.d]\nmodel = 'ssd'\n"

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// load reads text as s.toml, in a directory that is the test's own.
func load(t *testing.T, text string) (*Scenario, error) {
	t.Helper()
	check(t, os.WriteFile("s.toml", []byte(text), 0o644))
	return Load("s.toml")
}

func compare(t *testing.T, s *Scenario, policies ...Policy) *Comparison {
	t.Helper()
	c, err := s.Compare(t.Context(), policies, func(float64) {})
	check(t, err)
	return c
}

// simulate runs text under its own policy.
func simulate(t *testing.T, text string) (c *Comparison, vms map[string]*report.VM) {
	t.Helper()
	s, err := load(t, text)
	check(t, err)
	c, vms = compare(t, s, s.Policies()[0]), map[string]*report.VM{}
	for _, vm := range c.Outcomes[0].VMs {
		vms[vm.Name] = vm
	}
	return c, vms
}

func text(t *testing.T, c *Comparison) string {
	t.Helper()
	var out strings.Builder
	check(t, WriteText(&out, c))
	return out.String()
}

func TestEachKindOfWorkloadSendsWhatItSays(t *testing.T) {
	t.Chdir(t.TempDir())
	_, vms := simulate(t, onSSD+`
		[workload]
		paced   = { rate = 500, depth = 8 }
		poisson = { rate = 500, depth = 8, poisson = true }
		thinker = { think = "10ms", depth = 2 }
		bursty  = { rate = 400, on = "250ms", off = "750ms" }
		brief   = { rate = 100, start = "1s", stop = "2s" }
		data    = { vm = "two", rate = 100, block_size = "64KiB" }
		log     = { vm = "two", rate = 110, writes = "100%", flush_every = 10, depth = 4 }`)
	for _, c := range []struct {
		what      string
		got, want int64
	}{
		{"paced", vms["paced"].Requests.Read, 2000},
		{"poisson", vms["poisson"].Requests.Read, 2000},
		{"thinker", vms["thinker"].Requests.Read, 780},
		{"bursty", vms["bursty"].Requests.Read, 400},
		{"brief", vms["brief"].Requests.Read, 100},
		{"data", int64(vms["two"].Bytes.Read), 400 << 16},
		{"log", vms["two"].Requests.Write, 400},
		{"log's flushes", vms["two"].Requests.Flush, 40},
	} {
		if math.Abs(float64(c.got-c.want)) > 0.05*float64(c.want) {
			t.Errorf("%s: %d, want %d", c.what, c.got, c.want)
		}
	}
}

func TestAMissIsMarkedAndExplained(t *testing.T) {
	t.Chdir(t.TempDir())
	c, _ := simulate(t, onSSD+`
		[vm]
		capped = { max_iops = 100, latency = "10ms" }
		hasty  = { latency = "10us" }
		happy  = { iops = 50, latency = "10ms" }
		asleep = { iops = 10 }
		tail   = { p99_latency = "20us" }
		[workload]
		capped = { depth = 8 }
		hasty  = { rate = 100 }
		tail   = { rate = 50 }
		happy  = { rate = 50 }`)
	got := strings.Join(strings.Fields(text(t, c)), " ")
	for _, want := range []string{"credit+bdedf 2 of 5", "us 20us", "asleep 0 10 0B/s - - - - - idle", "!80ms 10ms", "capped: the VM's caps", "below-device: the disk alone"} {
		if !strings.Contains(got, want) {
			t.Errorf("no %q in\n%s", want, text(t, c))
		}
	}
}

// writeTrace records a process that writes every 10 ms for 3 s, and is answered in 1 ms.
func writeTrace(t *testing.T, path string) {
	f, err := os.Create(path)
	check(t, err)
	w := blktrace.NewWriter(f)
	for i := range 300 {
		r := blktrace.Record{Op: blk.Write, PID: 7, Address: blk.Address(blk.GiB + blk.Bytes(i)*blk.MiB), Length: 8 * blk.KiB}
		for step, kind := range []blktrace.Kind{blktrace.Queued, blktrace.Dispatched, blktrace.Completed} {
			r.Kind, r.At = kind, blk.Time(time.Duration(20*i+step)*500*time.Microsecond)
			check(t, w.Write(&r))
		}
	}
	check(t, errors.Join(w.Flush(), f.Close()))
}

func TestATraceIsReplayedInItsOwnTime(t *testing.T) {
	t.Chdir(t.TempDir())
	writeTrace(t, "day.blktrace.0")
	const replayed = "[disk.d]\nmodel = 'ssd'\n[workload.a]\ntrace = 'day'\n"
	for keys, want := range map[string]int64{
		"":                          300,
		"trace_from = '2s'":         100,
		"start = '5s'\nstop = '6s'": 100,
		"[vm.a]\nmax_iops = 50":     150,
	} {
		_, vms := simulate(t, replayed+keys)
		got := vms["a"]
		if n := got.Requests.Write; n < want-1 || n > want+2 || got.Bytes.Write != blk.Bytes(n)*8*blk.KiB {
			t.Errorf("%q: %d writes of %d bytes, want %d of 8 KiB each", keys, n, got.Bytes.Write, want)
		}
		// The guest had one request pending at a time, so none waits behind another.
		if got.MaxSeconds > 0.021 {
			t.Errorf("%q: a request took %g s", keys, got.MaxSeconds)
		}
	}

	s, err := load(t, replayed)
	check(t, err)
	for path, want := range map[string]bool{"day.blktrace.0": true, "s.toml": true, ".": false} {
		info, err := os.Stat(path)
		if check(t, err); s.Reads(info) != want {
			t.Errorf("Reads(%s) is not %v", path, want)
		}
	}
}

func TestAMistakeGetsItsLineKeyAndFix(t *testing.T) {
	t.Chdir(t.TempDir())
	const a = "[disk.d]\nmodel = 'hdd'\n[workload.a]\n"
	for text, want := range map[string]string{
		"":                                  "there is no disk",
		"[disk.d]\nmodel = 'hdd'":           "there is no workload",
		"[disk.d]\n[workload.a]":            "s.toml:1: disk.d.model: missing: write one of hdd,",
		"duration = '0s'\n" + a:             "s.toml:1: duration: must be at least a second",
		"warm_up = '9000h'\n" + a:           "s.toml:1: warm_up: ",
		a + "[disk.e]\nmodel = 'ssd'":       "s.toml:4: disk.e: a scenario has one disk",
		a + "dept = 4":                      `s.toml:4: workload.a.dept: unknown key: did you mean "depth"?`,
		a + "depth = 0":                     "workload.a.depth: out of range",
		a + "block_size = '4kB'":            "not a whole number of 512-byte sectors",
		a + "block_size = '1GiB'":           "give a size from 512B to 32MiB",
		a + "size = 512":                    "give a size from 4KiB",
		a + "rate = 0":                      "workload.a.rate: out of range",
		a + "rate = 5\nthink = '1s'":        "s.toml:5: workload.a.think: ",
		a + "on = '1s'":                     "needs both on and off",
		a + "start = '2s'\nstop = '1s'":     "must be later than start, which is 2s",
		a + "vm = '../b'":                   "cannot be a name",
		a + "trace = 'gone'":                "s.toml:4: workload.a.trace: ",
		a + "trace = 's.toml'":              "s.toml:4: workload.a.trace: ",
		a + "trace = 'gone'\nrandom = true": "s.toml:5: workload.a.random: the trace says",
		a + "trace_from = '1s'":             "needs a trace",
		a + "[vm.a]\nlatency = 60":          "s.toml:5: vm.a.latency: ",
	} {
		if _, err := load(t, text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
	for text, want := range map[string]string{
		a + "[vm.b]":          "s.toml:4: vm.b: has no workload",
		a + "start = '1h'":    "the run is over by then",
		a + "poisson = true":  "has no effect without rate",
		a + "flush_every = 9": "it counts writes",
	} {
		s, err := load(t, text)
		if check(t, err); len(s.Warnings) != 1 || !strings.Contains(s.Warnings[0], want) {
			t.Errorf("%q: warned %q, want %q", text, s.Warnings, want)
		}
	}
}

func TestOnlyTheSeedChangesARun(t *testing.T) {
	t.Chdir(t.TempDir())
	const plain = "[disk.d]\nmodel = 'hdd'\n[vm.a]\nlatency = '60ms'\n[workload.a]\nblock_size = 16384\nrandom = true\ndepth = 4\n"
	saved := []byte{0xff, 0xfe}
	for _, unit := range utf16.Encode([]rune(strings.NewReplacer("\n", "\r\n", "60ms", "0.06 s", "16384", "'16 KiB'", "4\n", "'4'").Replace(plain))) {
		saved = append(saved, byte(unit), byte(unit>>8))
	}
	run := func(file string) string {
		c, _ := simulate(t, file)
		return text(t, c)
	}
	if want, got := run(plain), run(string(saved)); got != want {
		t.Errorf("saved on Windows it gives\n%s\nand not\n%s", got, want)
	}
	if run(plain) == run("seed = 2\n"+plain) {
		t.Error("another seed gives the same run")
	}
}

func TestImagesLieApartUnlessPlaced(t *testing.T) {
	t.Chdir(t.TempDir())
	s, err := load(t, onSSD+"[workload]\na = { size = '30GiB' }\nb = {}\nc = { offset = '1GiB' }")
	check(t, err)
	for i, want := range []blk.Bytes{25 * blk.GiB, 75 * blk.GiB, blk.GiB} {
		if got := s.vms[i].workloads[0].Offset; got != want {
			t.Errorf("%s is at %d, want %d", s.vms[i].name, got, want)
		}
	}
}

func TestALongRunCanBeInterrupted(t *testing.T) {
	t.Chdir(t.TempDir())
	s, err := load(t, "duration = '100h'\n[disk.d]\nmodel = 'hdd'\n[workload.a]")
	check(t, err)
	ctx, cancel := context.WithCancel(t.Context())
	if _, err := s.Compare(ctx, s.Policies(), func(float64) { cancel() }); !errors.Is(err, context.Canceled) {
		t.Errorf("it ended with %v", err)
	}
}

func TestTheScenariosOwnPolicyComesFirst(t *testing.T) {
	s, err := Load(filepath.Join(shipped, "read.toml"))
	check(t, err)
	usual := len(s.Policies())
	s.scheduler.VBC, s.scheduler.VLC = vbc.MClock, vlc.FIFO
	own, err := ParsePolicy("mclock+fifo")
	if check(t, err); s.Policies()[0] != own || len(s.Policies()) != usual+1 {
		t.Errorf("the policies are %v", s.Policies())
	}
}
