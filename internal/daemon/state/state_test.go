package state

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"sync"
	"testing"
	"time"

	"flubber/blk"
	"flubber/internal/daemon/config"
	"flubber/internal/daemon/control"
)

func open(t *testing.T, dir string) *File[State] {
	t.Helper()
	f, err := Open(dir)
	if err != nil {
		t.Fatal(err)
	}
	return f
}

func dirWith(t *testing.T, name, text string) string {
	t.Helper()
	dir := t.TempDir()
	if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return dir
}

func mark(name string) func(State) error {
	return func(s State) error {
		s.Raw[name] = "id"
		return nil
	}
}

// Every later release must read this file as it is.
const version1 = `{"version": 1, "data": {
	"slos": {"db": {"max_iops": 500, "latency_seconds": 0}},
	"added_volumes": {"web": {"name": "web", "path": "/web.img", "size_bytes": 1024}},
	"removed_volumes": {"old": true},
	"grown_volumes": {"web": {"path": "/web.img", "offset_bytes": 0, "size_bytes": 2048}, "db": {"path": "/was.img", "offset_bytes": 0, "size_bytes": 4096}},
	"raw_images": {"/web.img@0": "id"}
}}`

func TestVersion1OverridesTheConfig(t *testing.T) {
	s := open(t, dirWith(t, "state.json", version1)).Get()
	c := &config.Config{
		VMs:     map[string]blk.SLO{"db": {IOPS: 120, Latency: time.Second}},
		Volumes: map[string]config.Volume{"db": {Name: "db", Path: "/db.img", Size: 512}, "old": {Name: "old", Path: "/old.img"}},
	}
	slo, overridden := s.SLO(c, "db")
	if slo != (blk.SLO{IOPS: 120, MaxIOPS: 500}) || fmt.Sprint(overridden) != "[latency max_iops]" {
		t.Errorf("SLO %+v with %v overridden", slo, overridden)
	}
	// db has moved since it was grown, so that size no longer applies.
	want := map[string]config.Volume{"db": c.Volumes["db"], "web": {Name: "web", Path: "/web.img", Size: 2048}}
	if got := s.Volumes(c); !reflect.DeepEqual(got, want) {
		t.Errorf("volumes %+v, want %+v", got, want)
	}
}

func TestDamagedStateIsRefusedAndKept(t *testing.T) {
	cases := map[string]string{
		"{}":                             "damaged",
		"null":                           "damaged",
		"\x00\x00\x00\x00":               "damaged",
		`{"version": 1}`:                 "damaged",
		version1 + "x":                   "damaged",
		`{"version": 2, "data": "else"}`: "newer",
		strings.Replace(version1, "slos", "slot", 1):               "damaged",
		strings.Replace(version1, "500", "-500", 1):                "damaged",
		strings.ReplaceAll(version1, `"web"`, `"../../elsewhere"`): "damaged",
	}
	for cut := range len(version1) {
		if cut%40 == 0 {
			cases[version1[:cut]] = "damaged"
		}
	}
	for text, want := range cases {
		dir := dirWith(t, "state.json", text)
		path := filepath.Join(dir, "state.json")
		if _, err := Open(dir); err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), path) {
			t.Errorf("%q gave %v, want %q and the path", text, err, want)
		}
		if kept, _ := os.ReadFile(path); string(kept) != text {
			t.Errorf("%q became %q", text, kept)
		}
	}
}

func TestConcurrentUpdatesAreAllSaved(t *testing.T) {
	dir := t.TempDir()
	f := open(t, dir)
	refused := errors.New("refused")
	var updates sync.WaitGroup
	for i := range 50 {
		updates.Go(func() {
			if err := f.Update(mark(fmt.Sprint(i))); err != nil || f.Get().Raw[fmt.Sprint(i)] == "" {
				t.Errorf("update %d: %v", i, err)
			}
		})
		updates.Go(func() {
			if err := f.Update(func(State) error { return refused }); !errors.Is(err, refused) {
				t.Errorf("a refused update gave %v", err)
			}
			if _, err := Open(dir); err != nil {
				t.Errorf("a reader saw half a file: %v", err)
			}
		})
	}
	updates.Wait()
	if saved := open(t, dir).Get().Raw; len(saved) != 50 {
		t.Errorf("%d of 50 updates were saved", len(saved))
	}
}

func TestFailedSaveChangesNothing(t *testing.T) {
	dir := dirWith(t, "state.json", version1)
	f := open(t, dir)
	if err := os.Mkdir(filepath.Join(dir, "state.json.new"), 0o700); err != nil {
		t.Fatal(err)
	}
	if err := f.Update(mark("lost")); err == nil {
		t.Error("the failure was not reported")
	}
	if len(f.Get().Raw) != 1 || !reflect.DeepEqual(f.Get(), open(t, dir).Get()) {
		t.Errorf("the state became %+v", f.Get())
	}
}

func TestRemovingTheLastVolumeForgetsAVMWithNoTable(t *testing.T) {
	c := &config.Config{VMs: map[string]blk.SLO{"listed": {}}}
	s := State{
		SLOs:  map[string]control.SLOPatch{"listed": {}, "ad-hoc": {}},
		Added: map[string]control.NewVolume{"a": {VM: "ad-hoc"}, "b": {VM: "ad-hoc"}, "c": {VM: "listed"}},
	}.clone()
	for _, step := range []struct {
		volume, vm string
		left       int
	}{{"a", "ad-hoc", 2}, {"c", "listed", 2}, {"b", "ad-hoc", 1}} {
		if s.Remove(c, step.volume, step.vm); len(s.SLOs) != step.left {
			t.Errorf("after removing %s the SLOs are %v", step.volume, s.SLOs)
		}
	}
}

func TestDamagedModelsAreSetAside(t *testing.T) {
	dir := dirWith(t, "models.json", "{")
	f, err := OpenModels(dir)
	if err == nil || len(f.Get()) != 0 {
		t.Errorf("got %v, %v", f.Get(), err)
	}
	if kept, _ := os.ReadFile(filepath.Join(dir, "models.json.unusable")); string(kept) != "{" {
		t.Errorf("what was set aside is %q", kept)
	}
}
