package trace

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"flubber/blk"
	"flubber/blktrace"
)

func encode(records ...blktrace.Record) []byte {
	var b bytes.Buffer
	w := blktrace.NewWriter(&b)
	for _, r := range records {
		_ = w.Write(&r)
	}
	_ = w.Flush()
	return b.Bytes()
}

func queuedAt(times ...blk.Time) (records []blktrace.Record) {
	for _, at := range times {
		records = append(records, blktrace.Record{Kind: blktrace.Queued, At: at, Length: 512})
	}
	return records
}

// store writes a file for each CPU.
func store(t *testing.T, prefix string, contents ...[]byte) Files {
	t.Helper()
	files := Files{Name: prefix}
	for cpu, content := range contents {
		files.Paths = append(files.Paths, FileName(prefix, cpu))
		if err := os.WriteFile(files.Paths[cpu], content, 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return files
}

func readTimes(ctx context.Context, files Files, progress Progress) (times []blk.Time, warnings []string, err error) {
	warnings, err = files.Read(ctx, func(r *blktrace.Record) error {
		times = append(times, r.At)
		return nil
	}, progress)
	return times, warnings, err
}

func TestReadSortsAnyFilesByTime(t *testing.T) {
	prefix := filepath.Join(t.TempDir(), "t")
	rapid.Check(t, func(r *rapid.T) {
		var contents [][]byte
		var want []blk.Time
		at := rapid.Map(rapid.IntRange(0, 50), func(n int) blk.Time { return blk.Time(n) })
		for _, times := range rapid.SliceOfN(rapid.SliceOfN(at, 1, 20), 1, 4).Draw(r, "files") {
			contents, want = append(contents, encode(queuedAt(times...)...)), append(want, times...)
		}
		var done float64
		got, warnings, err := readTimes(t.Context(), store(t, prefix, append(contents, nil)...), func(d float64) { done = d })
		if slices.Sort(want); !slices.Equal(got, want) || warnings != nil || err != nil || done != 1 {
			r.Fatalf("got %v, %q, %v with %v done", got, warnings, err, done)
		}
	})
}

func TestReadKeepsWhatIsWhole(t *testing.T) {
	whole := encode(queuedAt(1, 2, 3)...)
	for _, c := range []struct {
		content      []byte
		records      int
		warning, err string
	}{
		{whole[:100], 2, "is truncated; only the whole records before byte 96", ""},
		{whole[:20], 0, "is truncated", ""},
		{slices.Concat(whole, make([]byte, 4096)), 3, "is damaged; only the whole records before byte 144", ""},
		{[]byte("#!/bin/sh\n"), 0, "", "is not in blktrace's binary format"},
		{[]byte("hi\n"), 0, "", "is not in blktrace's binary format"},
		{nil, 0, "", "is empty"},
	} {
		got, warnings, err := readTimes(t.Context(), store(t, filepath.Join(t.TempDir(), "t"), c.content), nil)
		if len(got) != c.records || len(warnings) > 1 || !strings.Contains(fmt.Sprint(warnings), c.warning) || !strings.Contains(fmt.Sprint(err), c.err) {
			t.Errorf("%.20q: %d records, %q, %v", c.content, len(got), warnings, err)
		}
	}
}

func TestReadTakesAPipe(t *testing.T) {
	r, w, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer r.Close()
	_, _ = w.Write(encode(queuedAt(1, 2, 3)...)[:100])
	_ = w.Close()
	got, warnings, err := readTimes(t.Context(), Files{Paths: []string{fmt.Sprint("/dev/fd/", r.Fd())}}, nil)
	if !slices.Equal(got, []blk.Time{1, 2}) || len(warnings) != 1 || err != nil {
		t.Errorf("got %v, %q, %v", got, warnings, err)
	}
}

func TestReadCanBeInterrupted(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	files := store(t, filepath.Join(t.TempDir(), "t"), encode(queuedAt(make([]blk.Time, 5000)...)...))
	if _, _, err := readTimes(ctx, files, func(float64) { cancel() }); !errors.Is(err, context.Canceled) {
		t.Error(err)
	}
}

func TestFindGroupsTheFilesOfEachCPU(t *testing.T) {
	t.Chdir(t.TempDir())
	a, b := store(t, "a[1]", nil, nil), store(t, "b", nil)
	_ = os.WriteFile("a[1].bin", nil, 0o600)
	_ = os.Mkdir("b", 0o700)
	got, err := Find("a[1].blktrace.1", "./a[1].blktrace.0", "a[1]", "b", "a[1].bin")
	if want := []Files{a, b, {"a[1].bin", []string{"a[1].bin"}}}; err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %v, %v", got, err)
	}
	for argument, want := range map[string]string{"c": "no trace at c, nor at c.blktrace.0", ".": "is a directory"} {
		if _, err := Find(argument); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%s: %v", argument, err)
		}
	}
}

func TestLoadWorkload(t *testing.T) {
	prefix := filepath.Join(t.TempDir(), "t")
	store(t, prefix, encode(append(
		[]blktrace.Record{{Kind: blktrace.Process, PID: 1, Text: "db"}, {Kind: blktrace.Process, PID: 2, Text: "\x1b[2J"}},
		parse(t, "Q R 0+8 by 2, Q W 108+8 by 1, Q R 100+8 by 1, C W 108+8 by 0, Q F 0+0 by 1, C R 100+8 by 0, Q R 200+2 by 1")...)...))

	got, err := LoadWorkload(prefix, "db", 0, 0)
	want := &Workload{Span: 102 * 512, Duration: 5, Depth: 2, Timed: Timed{2, 5, 5, 4}, Requests: []Request{
		{Op: blk.Write, Offset: 4096, Length: 4096}, {At: 1, Length: 4096}, {At: 3, Op: blk.Flush}, {At: 5, Offset: 51200, Length: 1024},
	}}
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v", got, err)
	}
	if got, err := LoadWorkload(prefix, "", 2, 3); err != nil || len(got.Requests) != 2 || got.Duration != 2 {
		t.Errorf("a part with one sender gave %+v, %v", got, err)
	}
	for process, want := range map[string]string{"": `for all: the trace has \x1b[2J, db`, "web": `no request of "web"`} {
		if _, err := LoadWorkload(prefix, process, 0, 0); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%q: %v", process, err)
		}
	}
}

func TestPrintable(t *testing.T) {
	if got, want := Printable("größe \"x\"\x1b]0;\a\u009b\u202e\xff\n"), `größe "x"\x1b]0;\a\u009b\u202e\xff\n`; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}
