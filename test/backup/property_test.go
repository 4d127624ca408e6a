package backup_test

import (
	"bytes"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"flubber/blk"
	"flubber/internal/daemon/control"
	"flubber/internal/nbd"
	"flubber/internal/storage/extent"
	"flubber/internal/testkit/nbdtest"
	"flubber/test/internal/rig"
)

var (
	seeds = flag.Int("seeds", 2, "how many random histories to check")
	steps = flag.Int("steps", 40, "how long each is")
)

const writers = 4 // for each volume

var volumeNames = []string{"a", "b"}

// images holds each volume's bytes.
type images map[string][]byte

// history is a daemon under random operations, and the model of it.
type history struct {
	*host
	random *rand.Rand
	tight  bool // the scratch space is too small for what is written
	live   images
	saved  map[string]images // by checkpoint
	// mayBeLost holds the checkpoints that saw a kill among writes, where a late one can look like a stranger's.
	mayBeLost map[string]bool
	released  map[string]bool
	seen      map[string]int
}

// Every checkpoint reads as the model did at its instant, or fails for a reason
// that the history gives, and the changes between any two cover every difference.
func TestCheckpointsMatchTheModel(t *testing.T) {
	for seed := range uint64(*seeds) {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			t.Parallel()
			h := newHistory(t, seed)
			actions := []func(){
				h.create, h.create, h.burst, h.burst, h.burst, h.burst, h.burst, h.burst,
				h.release, h.remove, h.resize, h.restart, h.killAmongWrites, h.check,
			}
			for range *steps {
				actions[h.random.IntN(len(actions))]()
			}
			h.check()
			t.Log(h.seen)
			thin := h.seen["read"] == 0 || h.seen["increment"] == 0 || h.tight && h.seen[string(control.Failed)] == 0
			if thin && h.seen[string(control.Lost)] == 0 { // losses depend on the machine's load
				t.Error("the history tested too little")
			}
		})
	}
}

func newHistory(t *testing.T, seed uint64) *history {
	h := &history{
		host: newHost(t), random: rand.New(rand.NewPCG(seed, 0)), tight: seed%2 == 1,
		live:  images{"a": make([]byte, 3*blk.MiB+1536), "b": make([]byte, 2*blk.MiB)},
		saved: map[string]images{}, mayBeLost: map[string]bool{}, released: map[string]bool{}, seen: map[string]int{},
	}
	top, second := "", h.raw
	if h.tight {
		top = `scratch_size = "2MiB"`
	}
	if seed%4 == 1 || seed%4 == 2 {
		second = h.qcow2
	}
	h.Configure(top + h.raw("a", h.size("a")) + second("b", h.size("b")) + `disk = "other"`)
	h.Start()
	return h
}

func (h *history) size(volume string) blk.Bytes { return blk.Bytes(len(h.live[volume])) }

func (h *history) create() {
	if len(h.saved) == 5 {
		h.remove()
	}
	h.seen["made"]++
	name := fmt.Sprint("c", h.seen["made"])
	_, err := h.api.CreateCheckpoint(h.t.Context(), "db", control.NewCheckpoint{Name: name})
	rig.Check(h.t, err)
	h.saved[name] = images{"a": bytes.Clone(h.live["a"]), "b": bytes.Clone(h.live["b"])}
}

func (h *history) pick() string {
	if len(h.saved) == 0 {
		h.create()
	}
	list := h.checkpoints()
	return list[h.random.IntN(len(list))].Name
}

func (h *history) release() {
	name := h.pick()
	_, err := h.api.ReleaseCheckpoint(h.t.Context(), "db", name)
	rig.Check(h.t, err)
	h.released[name] = true
}

func (h *history) remove() {
	name := h.pick()
	_, err := h.api.RemoveCheckpoint(h.t.Context(), "db", name)
	rig.Check(h.t, err)
	delete(h.saved, name)
}

func (h *history) resize() {
	volume, more := volumeNames[h.random.IntN(2)], blk.Sector*blk.Bytes(1+h.random.IntN(300))
	_, err := h.api.ResizeVolume(h.t.Context(), volume, control.Resize{SizeBytes: int64(h.size(volume) + more)})
	rig.Check(h.t, err)
	h.live[volume] = append(h.live[volume], make([]byte, more)...)
}

func (h *history) restart() {
	if h.random.IntN(2) == 0 {
		h.Stop()
		h.Start()
	} else {
		h.Restart()
	}
	h.check()
}

// scribble changes n random ranges within a part of a volume.
func scribble(c *client, random *rand.Rand, part extent.Range, model []byte, n int) error {
	for range n {
		start := part.Start + blk.Bytes(random.Int64N(int64(part.Length())))
		r := part.Intersect(extent.Range{Start: start, End: start + 1 + blk.Bytes(random.IntN(1<<(9+random.IntN(13))))})
		if random.IntN(2) == 0 {
			r = part.Intersect(r.Widen(4 * blk.KiB))
		}
		var err error
		switch place := model[r.Start:r.End]; random.IntN(5) {
		case 0:
			clear(place)
			_, err = c.do(nbd.CmdWriteZeroes, r, nil)
		case 1: // what a discard leaves is the storage's choice
			if _, err = c.do(nbd.CmdTrim, r, nil); err == nil {
				_, err = c.do(nbd.CmdRead, r, place)
			}
		default:
			copy(place, nbdtest.Noise(byte(random.Uint32()), r.Length()))
			err = c.write(r.Start, place)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// startWriters has each change its own part of a volume. Neighbours share a cluster.
func (h *history) startWriters(n int, failed func(error)) (wait func()) {
	var running sync.WaitGroup
	for _, volume := range volumeNames {
		parts := blk.Bytes(1 + h.random.IntN(writers))
		for part := range (extent.Range{End: h.size(volume)}).Pieces((h.size(volume)/parts/blk.Sector + 1) * blk.Sector) {
			c, err := connect(h.NBDURI(volume))
			rig.Check(h.t, err)
			random, model := rand.New(rand.NewPCG(h.random.Uint64(), 0)), h.live[volume]
			running.Go(func() {
				defer c.Disconnect()
				if err := scribble(c, random, part, model, n); err != nil {
					failed(err)
				}
			})
		}
	}
	return running.Wait
}

// burst reads a checkpoint while the volumes change under it.
func (h *history) burst() {
	name, volume := h.pick(), volumeNames[h.random.IntN(2)]
	defer h.startWriters(3, func(err error) { h.t.Errorf("a guest's request failed: %v", err) })()
	h.checkContent(name, volume)
}

func (h *history) killAmongWrites() {
	wait := h.startWriters(1<<30, func(error) {})
	time.Sleep(time.Duration(h.random.IntN(10_000)) * time.Microsecond)
	h.Kill()
	wait()
	h.Start()
	for name := range h.saved {
		h.mayBeLost[name] = true
	}
	// Which of the last writes landed is not known.
	for _, volume := range volumeNames {
		c, err := connect(h.NBDURI(volume))
		rig.Check(h.t, err)
		h.live[volume], err = c.readAll()
		rig.Check(h.t, err)
		c.Disconnect()
	}
	h.check()
}

func (h *history) check() {
	list := h.checkpoints()
	if len(list) != len(h.saved) {
		h.t.Fatalf("the daemon has %d checkpoints, and the model %d", len(list), len(h.saved))
	}
	for i, c := range list {
		for _, volume := range volumeNames {
			if h.checkContent(c.Name, volume) {
				for _, earlier := range list[:i] {
					h.checkChanges(earlier.Name, c.Name, volume)
				}
			}
		}
	}
}

// checkContent reports whether the checkpoint could be read.
func (h *history) checkContent(name, volume string) bool {
	var got []byte
	var holes []extent.Range
	c, err := connect(h.BackgroundURI(volume + "@" + name))
	if err == nil {
		defer c.Disconnect()
		if got, err = c.readAll(); err == nil {
			holes, err = c.marked(nbd.Allocation)
		}
	}
	if err != nil {
		h.explain(name, volume, err)
		return false
	}
	want := h.saved[name][volume]
	if !bytes.Equal(got, want) {
		h.t.Fatalf("%s@%s differs from the model", volume, name)
	}
	for _, hole := range holes {
		if !bytes.Equal(want[hole.Start:hole.End], make([]byte, hole.Length())) {
			h.t.Fatalf("%s@%s has a hole at %v, where the model has data", volume, name, hole)
		}
	}
	h.seen["read"]++
	return true
}

func (h *history) part(name, volume string) control.CheckpointVolume {
	list := h.checkpoints()
	c := list[slices.IndexFunc(list, func(c control.Checkpoint) bool { return c.Name == name })]
	return c.Volumes[slices.Index(volumeNames, volume)]
}

// explain fails unless the daemon reports a failure for which the history gives cause.
func (h *history) explain(name, volume string, err error) {
	switch part := h.part(name, volume); {
	case part.State == control.Released && h.released[name],
		part.State == control.Failed && h.tight && strings.Contains(part.Reason, "scratch_size"),
		part.State == control.Lost && h.mayBeLost[name]:
		h.seen[string(part.State)]++
	default:
		h.t.Fatalf("%s@%s gives %v, and is %+v", volume, name, err, part)
	}
}

func (h *history) checkChanges(earlier, later, volume string) {
	context := nbd.DirtyBitmap + earlier
	c, err := connect(h.BackgroundURI(volume+"@"+later), context)
	rig.Check(h.t, err)
	defer c.Disconnect()
	if !c.HasContext(context) {
		if part := h.part(earlier, volume); part.State != control.Lost || !h.mayBeLost[earlier] {
			h.t.Fatalf("%s@%s has no changes since %s, which is %+v", volume, later, earlier, part)
		}
		return
	}
	changes, err := c.marked(context)
	rig.Check(h.t, err)
	want := h.saved[later][volume]
	got := bytes.Repeat([]byte{0xff}, len(want))
	copy(got, h.saved[earlier][volume])
	for _, r := range changes {
		copy(got[r.Start:r.End], want[r.Start:])
	}
	if !bytes.Equal(got, want) {
		h.t.Fatalf("the changes of %s from %s to %s miss a difference", volume, earlier, later)
	}
	h.seen["increment"]++
}
