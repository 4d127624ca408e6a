package device

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"flubber/blk"
	"flubber/internal/testkit/slowfile"
)

var powerRuns = flag.Uint64("power-runs", 1000, "how many times to cut the power")

// volatileDisk has a cache that it loses with the power. The engines reach it
// through a loop device, so the flushes and FUA are the kernel's own.
type volatileDisk struct {
	*slowfile.Disk
	name, path, engine string
}

const volatileSize = 128 * blk.KiB

func newVolatileDisks(t *testing.T) (disks []volatileDisk) {
	for _, c := range []struct {
		engine string
		sector blk.Bytes
	}{{"threads", 0}, {"io_uring", 512}, {"io_uring", 4096}, {"aio", 512}} {
		d := volatileDisk{Disk: newSlowFile(t, slowfile.Options{Size: volatileSize, Volatile: true}), name: fmt.Sprint(c), engine: c.engine}
		if d.path = d.Path(); c.sector != 0 {
			d.path = newLoop(t, d.Path(), c.sector)
		}
		disks = append(disks, d)
	}
	return disks
}

func TestPowerLossKeepsFlushedAndFUAWrites(t *testing.T) {
	disks, promised := newVolatileDisks(t), 0
	var hosts []*host
	for _, d := range disks {
		hosts = append(hosts, newHost(t, setup{engine: d.engine}))
	}
	for seed := range *powerRuns {
		i := seed % uint64(len(disks))
		kept, lost := cutPower(hosts[i], disks[i], seed, nil)
		if lost != 0 {
			t.Fatalf("seed %d on %s: %d durable writes are missing", seed, disks[i].name, lost)
		}
		promised += kept
	}
	t.Logf("%d durable writes survived %d losses of power", promised, *powerRuns)
	if promised < int(*powerRuns) {
		t.Error("too few writes became durable to prove anything")
	}
}

func TestPowerLossIsNoticedWithoutFlushOrFUA(t *testing.T) {
	for _, d := range newVolatileDisks(t) {
		h := newHost(t, setup{engine: d.engine})
		for name, sabotage := range map[string]func(*blk.Command) (swallow bool){
			"flushes": func(c *blk.Command) bool { return c.Op == blk.Flush },
			"FUA":     func(c *blk.Command) bool { c.FUA = false; return false },
		} {
			lost := 0
			for seed := uint64(0); seed < 1000 && lost == 0; seed++ {
				_, lost = cutPower(h, d, seed, sabotage)
			}
			if lost == 0 {
				t.Errorf("%s lost nothing without %s", d.name, name)
			}
		}
	}
}

type deviceFunc func(*blk.Command)

func (f deviceFunc) Start(c *blk.Command) { f(c) }

// cutPower writes under a seeded policy until the power fails, and counts the
// writes that were acknowledged as durable.
func cutPower(h *host, d volatileDisk, seed uint64, sabotage func(*blk.Command) bool) (kept, lost int) {
	random := rand.New(rand.NewPCG(seed, 0))
	v, err := h.disk.Open(context.Background(), Spec{Path: d.path})
	check(h.t, err)
	if intact := v.blk.Device; sabotage != nil {
		v.blk.Device = deviceFunc(func(c *blk.Command) {
			if sabotage(c) {
				h.loop.Finish(c, nil)
			} else {
				intact.Start(c)
			}
		})
	}
	policies := everyPolicy()
	h.configure(policies[random.IntN(len(policies))])
	left := 1 + random.IntN(30)
	d.Fail(func(blk.IO) error {
		if left--; left < 0 {
			return unix.EIO
		}
		return nil
	})
	guests := []guest{h.guest(v), h.guest(v)}
	durable := writeUntilError(guests, random)
	for _, g := range guests {
		g.leave()
	}
	_ = v.Close() // the power is off
	d.Fail(nil)
	d.LosePower(random)

	after := contents(h.t, d.Path())
	for _, w := range durable {
		if string(after[w.offset:][:len(w.data)]) == string(w.data) {
			kept++
		} else {
			lost++
		}
	}
	return kept, lost
}

type written struct {
	offset blk.Bytes
	data   []byte
}

// writeUntilError keeps a few writes and flushes in flight from several guests
// of one volume, and returns the writes that they may take for durable.
func writeUntilError(guests []guest, random *rand.Rand) (durable []written) {
	const depth = 4
	var (
		cached   []written
		at       blk.Bytes
		failed   bool
		inFlight int
		ended    = make(chan func(), depth)
	)
	for inFlight > 0 || !failed {
		if failed || inFlight == depth {
			receive(ended)()
			inFlight--
			continue
		}
		io, w := drawWrite(random, at)
		covered := slices.Clone(cached)
		settle := func(err error) {
			switch {
			case err != nil:
				failed = true
			case io.Op == blk.Flush:
				durable = append(durable, covered...)
			case io.FUA:
				durable = append(durable, w)
			default:
				cached = append(cached, w)
			}
		}
		g := guests[random.IntN(len(guests))]
		g.loop.Do(func() {
			g.port.Submit(&blk.Request{IO: io, Source: sourceFunc(func(err error) { ended <- func() { settle(err) } })})
		})
		at += io.Length
		inFlight++
	}
	slices.SortFunc(durable, func(a, b written) int { return int(a.offset - b.offset) })
	return slices.CompactFunc(durable, func(a, b written) bool { return a.offset == b.offset })
}

// drawWrite returns a flush, or a write or write-zeroes at an offset.
func drawWrite(random *rand.Rand, at blk.Bytes) (blk.IO, written) {
	n := blk.Sector * blk.Bytes(1+random.IntN(8))
	if random.IntN(6) == 0 || at+n > volatileSize {
		return blk.IO{Op: blk.Flush}, written{}
	}
	w := written{at, noise(random.Uint64(), n)}
	io := transfer(blk.Write, at, w.data)
	if random.IntN(8) == 0 {
		clear(w.data)
		io.Op, io.Data = blk.WriteZeroes, nil
	}
	io.FUA = random.IntN(5) == 0
	return io, w
}
