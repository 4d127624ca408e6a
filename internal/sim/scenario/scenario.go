// Package scenario is an operator's what-if: it reads VMs, their workloads and a
// disk from a file, and simulates what each policy would give them.
package scenario

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"slices"
	"strings"
	"time"

	"flubber/blk"
	"flubber/internal/daemon/config"
	"flubber/internal/sim/diskmodel"
	"flubber/internal/units"
	"flubber/tapdisk"
)

const (
	defaultWarmUp   = 10 * time.Second
	defaultDuration = 20 * time.Second
	// longestTime bounds every time in a scenario.
	longestTime = 7 * 24 * time.Hour
	// spacing lies between the starts of images that have no offset, as in the Flubber paper's pair.
	spacing = 25 * blk.GiB
)

// Scenario is a scenario file that has no mistake.
type Scenario struct {
	Warnings []string

	file             string
	warmUp, duration time.Duration
	seed             int
	modelName        string
	model            diskmodel.Spec
	scheduler        tapdisk.Config
	vms              []*vm // in order of name
}

type vm struct {
	name      string
	slo       blk.SLO
	workloads []workload
}

// Load reads a scenario file and the traces that it names.
func Load(file string) (*Scenario, error) {
	doc, err := config.Read(file)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("there is no scenario file %s: \"flubberctl simulate --help\" shows how to write one", file)
	} else if err != nil {
		return nil, err
	}
	root := doc.Root()
	s := &Scenario{file: file, warmUp: defaultWarmUp, seed: 1}
	config.Get(root, "warm_up", &s.warmUp, parseTime)
	if config.Get(root, "duration", &s.duration, parseTime) && s.duration < time.Second {
		root.Errorf("duration", `must be at least a second: write a time like "20s"`)
	}
	config.Get(root, "seed", &s.seed, units.ParseCount)
	s.readDisk(root)
	s.readVMs(root)
	if err := doc.Err(); err != nil {
		return nil, err
	}
	s.Warnings = doc.Warnings()
	return s, nil
}

// Reads reports whether a file is the scenario itself, or part of a trace that it replays.
func (s *Scenario) Reads(file fs.FileInfo) bool {
	paths := []string{s.file}
	for _, vm := range s.vms {
		for _, w := range vm.workloads {
			paths = append(paths, w.traceFiles...)
		}
	}
	return slices.ContainsFunc(paths, func(path string) bool {
		info, err := os.Stat(path)
		return err == nil && os.SameFile(info, file)
	})
}

func parseTime(text string) (time.Duration, error) {
	d, err := units.ParseDuration(text)
	if err == nil && d > longestTime {
		return 0, fmt.Errorf("%q is too long to simulate: give at most %.0fh", text, longestTime.Hours())
	}
	return d, err
}

func (s *Scenario) readDisk(root *config.Table) {
	models := strings.Join(diskmodel.Names(), ", ")
	disks := root.Tables("disk")
	if len(disks) == 0 {
		root.Errorf("", "there is no disk: add a [disk.NAME] table whose model is one of %s", models)
	}
	for i, t := range disks {
		s.scheduler = config.ReadScheduler(t)
		if model := config.ReadModel(t); model != nil {
			s.model = *model
			config.Get(t, "model", &s.modelName, config.OneOf(diskmodel.Names()...))
		} else if !t.Has("model") {
			t.Errorf("model", "missing: write one of %s", models)
		}
		if i > 0 {
			t.Errorf("", "a scenario has one disk: give this one a file of its own")
		}
	}
}

func (s *Scenario) readVMs(root *config.Table) {
	vms := map[string]*vm{}
	for _, t := range root.Tables("vm") {
		vms[t.Name()] = &vm{name: t.Name(), slo: config.ReadSLO(t)}
		for _, unused := range config.Unused(vms[t.Name()].slo, s.scheduler) {
			t.Warnf(unused.Key, "%v", unused.Err)
		}
	}

	tables, workloads := s.readWorkloads(root)
	for _, w := range workloads {
		if vms[w.vm] == nil {
			vms[w.vm] = &vm{name: w.vm}
		}
		vms[w.vm].workloads = append(vms[w.vm].workloads, w)
	}
	for i, w := range workloads {
		if w.Start >= s.duration {
			tables[i].Warnf("start", "the run is over by then: start sooner, or raise duration")
		} else if w.recorded != nil && w.Start+w.recorded.Duration > s.duration {
			tables[i].Warnf("trace", "the run ends after %.0f of its %d requests: raise duration, or set stop", w.due(0, s.duration), len(w.recorded.Requests))
		}
	}
	for _, name := range slices.Sorted(maps.Keys(vms)) {
		if s.vms = append(s.vms, vms[name]); len(vms[name].workloads) == 0 {
			root.Table("vm").Table(name).Warnf("", "has no workload, so it is idle: add [workload.%s], or remove it", name)
		}
	}
}

// readWorkloads also lays the workloads out on the disk, and settles the run's duration.
func (s *Scenario) readWorkloads(root *config.Table) (tables []*config.Table, workloads []workload) {
	if tables = root.Tables("workload"); len(tables) == 0 {
		root.Errorf("", "there is no workload: add a [workload.NAME] table for each VM")
	}
	var free blk.Bytes
	var replayed time.Duration
	for _, t := range tables {
		w := readWorkload(t)
		if t.Has("offset") {
			free = max(free, w.end())
		}
		if w.recorded != nil && w.recorded.Duration > 0 {
			replayed = max(replayed, w.Start+w.recorded.Duration, time.Second)
		}
		workloads = append(workloads, w)
	}
	for i, t := range tables {
		if w := &workloads[i]; !t.Has("offset") {
			w.Offset = (free + spacing - 1) / spacing * spacing
			free = w.end()
		}
	}
	s.duration = cmp.Or(s.duration, min(replayed, longestTime), defaultDuration)
	return tables, workloads
}
