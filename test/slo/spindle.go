package main

import (
	"fmt"
	"time"

	"flubber/blk"
	"flubber/internal/sim/diskmodel"
	"flubber/internal/testkit/slowfile"
	"flubber/test/internal/cases"
	"flubber/test/internal/rig"
)

// spindle is a modelled spinning disk.
type spindle struct {
	preset string
	change float64 // added to its seek time and taken from its speed, as a fraction
	fuse   bool    // the model is behind a FUSE file, and the daemon is told nothing
}

func spindleRuns() []run {
	var runs []run
	for _, variant := range []spindle{{}, {change: 0.3}, {change: -0.3}, {fuse: true}} {
		for _, variant.preset = range []string{"hdd", "hdd-ncq"} {
			for _, c := range cases.All() {
				disk := variant
				runs = append(runs, run{name: c.Name + "/" + disk.String(), measure: func(t rig.T) []line {
					return judge(drive(t, disk.serve(t, c), c.VMs))
				}})
			}
		}
	}
	return runs
}

func (s spindle) String() string {
	switch {
	case s.fuse:
		return s.preset + "/fuse"
	case s.change > 0:
		return s.preset + "/slower"
	case s.change < 0:
		return s.preset + "/faster"
	default:
		return s.preset
	}
}

// serve starts a daemon that has never seen the disk.
func (s spindle) serve(t rig.T, c cases.Case) *rig.Daemon {
	spec, _ := diskmodel.Preset(s.preset)
	spec.Seek = time.Duration(float64(spec.Seek) * (1 + s.change))
	spec.Rate *= blk.Bandwidth(1 - s.change)

	if s.fuse {
		file, err := slowfile.Mount(rig.Dir(t), slowfile.Options{Size: cases.DiskSize, Model: &spec})
		rig.Check(t, err)
		t.Cleanup(func() { rig.Check(t, file.Close()) })
		return rig.StartDaemon(t, c.Config(file.Path(), ""))
	}
	model := fmt.Sprintf("model = %q\nmodel_seek = %q\nmodel_rate = '%.0fB/s'\n", s.preset, spec.Seek, spec.Rate)
	return rig.StartDaemon(t, c.Config(cases.SparseDisk(t), model))
}
