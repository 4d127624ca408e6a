package config

import (
	"maps"
	"slices"
	"time"

	"flubber/internal/nbd"
	"flubber/internal/sim/diskmodel"
	"flubber/internal/units"
	"flubber/tapdisk"
	"flubber/vbc"
	"flubber/vlc"
)

// defaultThreshold is the latency that the flow-control paper steers an array to.
const defaultThreshold = 30 * time.Millisecond

// Disk is a [disk.NAME] table.
type Disk struct {
	Scheduler tapdisk.Config
	Model     *diskmodel.Spec // nil for a real disk
	Area      string          // where the hosts of a shared disk pool their figures, if they do
}

func readDisk(t *Table, volumes map[string]Volume) Disk {
	disk := Disk{Scheduler: ReadScheduler(t), Model: ReadModel(t)}
	given := Get(t, "shared_area", &disk.Area, func(text string) (string, error) {
		if !IsURI(text) {
			return t.Path(text)
		}
		_, err := nbd.ParseURI(text)
		return text, err
	})
	if given && disk.Scheduler.SharedLatency == 0 {
		t.Warnf("shared_area", "has no effect unless shared = true: add that, or remove it")
		disk.Area = ""
	}
	for _, name := range slices.Sorted(maps.Keys(volumes)) {
		if disk.Area != "" && volumes[name].Path == disk.Area {
			t.Errorf("shared_area", "is the path of volume %s: give the area 1 MiB of its own", name)
		}
	}
	return disk
}

func defaultScheduler() tapdisk.Config {
	return tapdisk.Config{VBC: vbc.Credit, VLC: vlc.BDEDF, BackgroundShare: tapdisk.DefaultBackgroundShare}
}

// ReadScheduler reads the keys of a disk's table that choose and tune its policies.
func ReadScheduler(t *Table) tapdisk.Config {
	c := defaultScheduler()
	Get(t, "vbc", &c.VBC, OneOf(Policies()...))
	Get(t, "vlc", &c.VLC, OneOf(vlc.BDEDF, vlc.BDEDFPaper, vlc.EDF, vlc.FIFO))
	if Get(t, "background_share", &c.BackgroundShare, units.ParseShare) && c.VBC != vbc.Credit {
		t.Warnf("background_share", `has no effect with vbc = %q: remove it, or use "credit"`, c.VBC)
	}
	if Get(t, "beta", &c.Beta, units.ParseCount) && c.VBC != vbc.CreditPaper {
		t.Warnf("beta", `has no effect with vbc = %q: remove it, or use "credit-paper"`, c.VBC)
	}

	shared, threshold := false, defaultThreshold
	Get(t, "shared", &shared, units.ParseBool)
	if Get(t, "latency_threshold", &threshold, units.ParseLatency) && !shared {
		t.Warnf("latency_threshold", "has no effect unless shared = true: add that, or remove it")
	}
	if threshold == 0 {
		t.Errorf("latency_threshold", `must be above zero: write a time like "30ms"`)
	}
	if shared {
		c.SharedLatency = threshold
	}

	Get(t, "read_overhead", &c.Fixed.Read.Overhead, units.ParseLatency)
	Get(t, "read_position", &c.Fixed.Read.Position, units.ParseLatency)
	Get(t, "read_rate", &c.Fixed.Read.Rate, units.ParseBandwidth)
	Get(t, "write_overhead", &c.Fixed.Write.Overhead, units.ParseLatency)
	Get(t, "write_position", &c.Fixed.Write.Position, units.ParseLatency)
	Get(t, "write_rate", &c.Fixed.Write.Rate, units.ParseBandwidth)
	Get(t, "flush_time", &c.Fixed.Flush, units.ParseLatency)
	Get(t, "discard_time", &c.Fixed.Discard, units.ParseLatency)
	Get(t, "write_zeroes_rate", &c.Fixed.WriteZeroes, units.ParseBandwidth)
	return c
}

// ReadModel reads the keys that make a disk a modelled one. It returns nil if
// the table names no model.
func ReadModel(t *Table) *diskmodel.Spec {
	var name string
	Get(t, "model", &name, OneOf(diskmodel.Names()...))
	spec, modelled := diskmodel.Preset(name)
	if Get(t, "model_seek", &spec.Seek, units.ParseLatency) && modelled && spec.RPM == 0 {
		t.Warnf("model_seek", "has no effect, as model %q does not seek: remove it", name)
	}
	if Get(t, "model_rate", &spec.Rate, units.ParseBandwidth) && spec.Rate < 1000 {
		t.Errorf("model_rate", `must be at least 1kB/s: write a rate like "150MB/s"`)
	}
	if !t.Has("model") && (t.Has("model_seek") || t.Has("model_rate")) {
		t.Errorf("model", `missing: model_seek and model_rate change a model, so add model = "hdd"`)
	}
	if !modelled {
		return nil
	}
	return &spec
}
