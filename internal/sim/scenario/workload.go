package scenario

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"flubber/blk"
	"flubber/internal/daemon/config"
	"flubber/internal/operator/trace"
	"flubber/internal/sim"
	"flubber/internal/units"
)

const (
	maxDepth     = 4096
	logDepth     = 32           // for a log of fio's, which has times but no depth
	maxBlockSize = 32 * blk.MiB // the most that an NBD client may send
	maxAddress   = 1 << 20 * blk.GiB
	leastRate    = 0.01
	mostRate     = 1e7
)

// workload is a [workload.NAME] table. Its Offset is a position on the disk, and
// its Start and Stop count from the end of the warm-up.
type workload struct {
	sim.Workload
	vm         string
	warmsUp    bool            // it has no start of its own
	recorded   *trace.Workload // if set, it is replayed, with only Offset, Depth, Start and Stop
	traceFiles []string
}

func (w *workload) end() blk.Bytes { return w.Offset + w.Span }

func readWorkload(t *config.Table) workload {
	w := workload{vm: t.Name(), warmsUp: !t.Has("start")}
	if err := config.CheckName(w.vm); err != nil {
		t.Errorf("", "%v", err)
	}
	config.Get(t, "vm", &w.vm, parseName)
	config.Get(t, "offset", &w.Offset, sectors(0, maxAddress))
	if config.Get(t, "depth", &w.Depth, units.ParseCount) && (w.Depth < 1 || w.Depth > maxDepth) {
		t.Errorf("depth", "out of range: give a value from 1 to %d", maxDepth)
	}
	config.Get(t, "start", &w.Start, parseTime)
	if config.Get(t, "stop", &w.Stop, parseTime) && w.Stop <= w.Start {
		t.Errorf("stop", "must be later than start, which is %s", units.FormatDuration(w.Start))
	}
	w.readRequests(t)
	w.readPace(t)
	w.readTrace(t)
	return w
}

func parseName(text string) (string, error) {
	text = strings.TrimSpace(text)
	return text, config.CheckName(text)
}

// sectors returns a parser for a size in whole sectors, from least to most.
func sectors(least, most blk.Bytes) func(string) (blk.Bytes, error) {
	return func(text string) (blk.Bytes, error) {
		size, err := units.ParseBytes(text)
		switch {
		case err != nil:
			return 0, err
		case size < least || size > most:
			return 0, fmt.Errorf("%q is out of range: give a size from %s to %s", text, units.FormatBytes(least), units.FormatBytes(most))
		case size%blk.Sector != 0:
			return 0, fmt.Errorf("%q is not a whole number of 512-byte sectors: write it in KiB, MiB or GiB", text)
		}
		return size, nil
	}
}

func (w *workload) readRequests(t *config.Table) {
	w.Block, w.Span = 4*blk.KiB, blk.GiB
	config.Get(t, "block_size", &w.Block, sectors(blk.Sector, maxBlockSize))
	config.Get(t, "size", &w.Span, sectors(w.Block, maxAddress))
	config.Get(t, "random", &w.Random, units.ParseBool)
	var writes blk.Share
	config.Get(t, "writes", &writes, units.ParseShare)
	w.Writes = float64(writes)
	if config.Get(t, "flush_every", &w.FlushEvery, units.ParseCount) && !t.Has("writes") {
		t.Warnf("flush_every", `has no effect, as it counts writes: add writes = "100%%", or remove it`)
	}
}

func (w *workload) readPace(t *config.Table) {
	if config.Get(t, "rate", &w.Rate, units.ParseIOPS) && (w.Rate < leastRate || w.Rate > mostRate) {
		t.Errorf("rate", "out of range: give %g to %.0f requests a second, or remove it for a closed loop", leastRate, mostRate)
	}
	if config.Get(t, "poisson", &w.Poisson, units.ParseBool) && !t.Has("rate") {
		t.Warnf("poisson", "has no effect without rate: add that, or remove it")
	}
	if config.Get(t, "think", &w.Think, parseTime) && t.Has("rate") {
		t.Errorf("think", "a workload with a rate sends by its own clock: remove one of the two")
	}
	readSpell := func(key, other string, spell *time.Duration) {
		if config.Get(t, key, spell, parseTime) && (*spell == 0 || !t.Has(other)) {
			t.Errorf(key, `a bursty workload needs both on and off, each above zero: write them like on = "1s" and off = "4s"`)
		}
	}
	readSpell("on", "off", &w.On)
	readSpell("off", "on", &w.Off)
}

func (w *workload) readTrace(t *config.Table) {
	var path, process string
	var from time.Duration
	given := config.Get(t, "trace", &path, t.Path)
	config.Get(t, "trace_process", &process, func(text string) (string, error) { return text, nil })
	config.Get(t, "trace_from", &from, parseTime)
	if !t.Has("trace") {
		refuse(t, "needs a trace: add that key, or remove this one", "trace_process", "trace_from")
		return
	}
	refuse(t, "the trace says what is sent and when: remove one of the two",
		"block_size", "size", "random", "writes", "flush_every", "rate", "poisson", "think", "on", "off")
	if !given {
		return
	}
	traces, err := trace.Find(path)
	if err == nil {
		w.traceFiles = traces[0].Paths
		w.recorded, err = trace.LoadWorkload(path, process, from, max(0, w.Stop-w.Start))
	}
	if err != nil {
		t.Errorf("trace", "%v", err)
		return
	}
	for _, warning := range w.recorded.Warnings {
		t.Warnf("trace", "%s", warning)
	}
	w.Span, w.Depth = w.recorded.Span, cmp.Or(w.Depth, w.recorded.Depth)
	if w.Depth == 0 && w.recorded.Duration > 0 {
		w.Depth = logDepth
	}
	w.Depth = max(1, w.Depth)
}

func refuse(t *config.Table, why string, keys ...string) {
	for _, key := range keys {
		if t.Has(key) {
			t.Errorf(key, "%s", why)
		}
	}
}

// begin gives the workload to a guest, warmUp before the measured time.
func (w workload) begin(world *sim.World, g *sim.Guest, warmUp time.Duration) {
	if w.Stop > 0 {
		w.Stop += warmUp
	}
	if !w.warmsUp || w.recorded != nil {
		w.Start += warmUp
	}
	if w.recorded != nil {
		newReplay(world, g, w).send()
	} else {
		g.Start(w.Workload)
	}
}
