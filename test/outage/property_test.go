package outage

import (
	"bytes"
	"encoding/binary"
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"flubber/blk"
	"flubber/internal/nbd"
	"flubber/internal/serve/vhost/frontend"
	"flubber/test/internal/rig"
)

var (
	firstSeed = flag.Uint64("seed", 1, "the property test's first seed")
	seeds     = flag.Uint64("seeds", 2, "how many seeds it runs")
	steps     = flag.Int("steps", 40, "how many steps it takes with each")
)

const (
	blocks = 12 // few, so that a stale write would land on a newer one
	stride = 16 * block
)

// version numbers a block's contents. Zero is zeroes.
type version uint64

func (v version) bytes() []byte {
	return bytes.Repeat(binary.BigEndian.AppendUint64(nil, uint64(v)), block/8)
}

// model is what a guest may expect of its volume.
type model struct {
	// history has, for each block, the last version that was made durable and then the later ones.
	history [blocks][]version
	// exposed says that the daemon and the server have both died since the last flush that succeeded.
	exposed bool
	// shortened says that a read has shown an answered write to be gone.
	shortened bool
}

func (m *model) wrote(n int, v version, durable bool) {
	if durable {
		m.history[n] = nil
	}
	m.history[n] = append(m.history[n], v)
}

func (m *model) read(n int, data []byte) error {
	history := m.history[n]
	i := slices.IndexFunc(history, func(v version) bool { return bytes.Equal(data, v.bytes()) })
	latest := i >= 0 && history[i] == history[len(history)-1]
	if i < 0 || !latest && !m.exposed {
		return fmt.Errorf("block %d has version %d; since it was last made durable it has had %v", n, binary.BigEndian.Uint64(data), history)
	}
	m.shortened = m.shortened || !latest
	return nil
}

func (m *model) flushed() error {
	if m.shortened {
		return errors.New("a flush succeeded although a write before it is gone")
	}
	for n, history := range m.history {
		m.history[n] = history[len(history)-1:]
	}
	m.exposed = false
	return nil
}

// guest runs batches of requests to distinct blocks, through any number of reconnections.
type guest struct {
	model
	volume string
	run    func([]*request) error
	batch  []*request
}

func (g *guest) overNBD(t *testing.T, d *rig.Daemon) {
	var c *client
	g.run = func(batch []*request) (err error) {
		for deadline := time.Now().Add(rig.Timeout); time.Now().Before(deadline); time.Sleep(2 * time.Millisecond) {
			if c == nil {
				if c, err = dial(t, d.NBD(g.volume)); err != nil {
					continue
				}
			}
			c.post(batch...)
			if err = c.await(); err == nil {
				return nil
			}
			c, batch = nil, slices.Collect(maps.Values(c.sent))
		}
		return err
	}
}

func (g *guest) overVhost(disk *frontend.Disk) {
	g.run = func(batch []*request) error {
		for _, r := range batch {
			r.Flags = 0 // virtio has no FUA
			switch r.Command {
			case nbd.CmdRead:
				_, r.err = disk.ReadAt(r.data, int64(r.Offset))
			case nbd.CmdWrite:
				_, r.err = disk.WriteAt(r.data, int64(r.Offset))
			case nbd.CmdWriteZeroes:
				r.err = disk.WriteZeroes(blk.Bytes(r.Offset), block)
			default:
				r.err = disk.Flush()
			}
		}
		return nil
	}
}

// world is one seed's daemon, server and guests.
type world struct {
	t      *testing.T
	random *rand.Rand
	daemon *rig.Daemon
	server *server
	guests []*guest
	newest version
	counts map[string]int
}

func (w *world) plan() (batch []*request) {
	if w.random.IntN(5) == 0 {
		return []*request{flush()}
	}
	for _, n := range w.random.Perm(blocks)[:1+w.random.IntN(blocks)] {
		w.newest++
		r := write(n*stride, w.newest.bytes())
		switch w.random.IntN(10) {
		case 0, 1, 2:
			r = read(n*stride, block)
		case 3:
			r.Command, r.data = nbd.CmdWriteZeroes, version(0).bytes()
		case 4:
			r.Flags = nbd.CmdFUA
		}
		batch = append(batch, r)
	}
	return batch
}

func (w *world) pause() { time.Sleep(time.Duration(w.random.IntN(3000)) * time.Microsecond) }

func (w *world) expose() {
	for _, g := range w.guests {
		g.exposed = true
	}
}

// recovered waits until the daemon has audited or replayed what it owes, as a read must.
// The next fault is then one by itself.
func (w *world) recovered() {
	for _, g := range w.guests {
		rig.Eventually(w.t, "the volume", func() bool {
			if w.server.Exited() {
				w.t.Fatalf("the server has died by itself: %s", w.server.Output())
			}
			c, err := dial(w.t, w.daemon.NBD(g.volume))
			if err == nil {
				c.do(read(0, block))
				c.leave()
			}
			return err == nil
		})
	}
}

// worldFaults come while the guests' batches are under way.
var worldFaults = map[string]func(*world){
	"nothing":     func(*world) {},
	"kill daemon": func(w *world) { w.daemon.Restart(); w.recovered() },
	"stop daemon": func(w *world) { w.daemon.Stop(); w.daemon.Start(); w.recovered() },
	"kill server": func(w *world) { w.server.Kill(); w.pause(); w.server.start(); w.recovered() },
	"kill server twice": func(w *world) {
		for range 2 {
			w.server.Kill()
			w.server.start()
			time.Sleep(10 * time.Millisecond)
			w.pause()
		}
		w.recovered()
	},
	"stall server": func(w *world) {
		w.server.stall()
		time.Sleep(time.Duration([]int{5, 5, 5, 700}[w.random.IntN(4)]) * time.Millisecond)
		w.server.unstall()
	},
	"kill stalled server": func(w *world) { w.server.stall(); w.pause(); w.server.Kill(); w.server.start(); w.recovered() },
	"kill daemon under stalled server": func(w *world) {
		w.server.stall()
		w.pause()
		w.daemon.Kill()
		resumed := make(chan struct{})
		time.AfterFunc(time.Duration(w.random.IntN(50))*time.Millisecond, func() { w.server.unstall(); close(resumed) })
		w.daemon.Start()
		<-resumed
		w.recovered()
	},
	"kill daemon during replay": func(w *world) {
		w.expose()
		w.server.Kill()
		w.server.start()
		w.pause()
		w.daemon.Restart()
		w.recovered()
	},
	"kill both": func(w *world) {
		w.expose()
		w.daemon.Kill()
		w.server.Kill()
		w.server.start()
		w.daemon.Start()
		w.recovered()
	},
}

// step runs a batch for each guest, with a fault in the middle, and reports whether a flush failed.
func (w *world) step(fault string, plan func() []*request) (lost bool) {
	ended := make(chan error, len(w.guests))
	for _, g := range w.guests {
		g.batch = plan()
		go func() { ended <- g.run(g.batch) }()
	}
	w.pause()
	worldFaults[fault](w)
	for range w.guests {
		rig.Check(w.t, <-ended)
	}
	w.counts[fault]++
	for _, g := range w.guests {
		for _, r := range g.batch {
			err, n := r.err, int(r.Offset/stride)
			switch {
			case err != nil && g.exposed && (r.Command == nbd.CmdFlush || r.Flags == nbd.CmdFUA):
				err, lost = nil, true
				if r.Command != nbd.CmdFlush {
					g.wrote(n, version(binary.BigEndian.Uint64(r.data)), false)
				}
			case err != nil:
			case r.Command == nbd.CmdFlush:
				err = g.flushed()
			case r.Command == nbd.CmdRead:
				err = g.read(n, r.data)
			default:
				g.wrote(n, version(binary.BigEndian.Uint64(r.data)), r.Flags == nbd.CmdFUA)
			}
			if err != nil {
				w.t.Fatalf("volume %s, command %d, during %q: %v", g.volume, r.Command, fault, err)
			}
		}
	}
	return lost
}

func readAll() (batch []*request) {
	for n := range blocks {
		batch = append(batch, read(n*stride, block))
	}
	return batch
}

func flushOnly() []*request { return []*request{flush()} }

// settle has every guest flush. If one cannot, the daemon is restarted, as an operator
// would, and the guests go on from whatever is left of their unflushed writes.
func (w *world) settle() {
	if !w.step("nothing", flushOnly) {
		return
	}
	w.counts["flush failed"]++
	w.daemon.Restart()
	w.step("nothing", readAll)
	for _, g := range w.guests {
		for n, r := range g.batch {
			g.wrote(n, version(binary.BigEndian.Uint64(r.data)), true)
		}
		g.exposed, g.shortened = false, false
	}
	w.step("nothing", flushOnly)
}

// The seed fixes the requests and the faults. Where a fault falls among them is up to the machine.
func TestFlushedDataSurvivesKillsAndStalls(t *testing.T) {
	t.Parallel()
	for seed := *firstSeed; seed < *firstSeed+*seeds; seed++ {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			d := newDaemon(t)
			w := &world{t: t, random: rand.New(rand.NewPCG(seed, 0)), daemon: d, counts: map[string]int{}}
			if seed%2 == 0 {
				w.server = qemuNBD(t, d, "unix", "--persistent", "--shared=8", "--discard=unmap")
			} else {
				// With more threads, nbdkit 1.32 can abort when a client dies with several answers due.
				w.server = nbdkit(t, d, "unix", append([]string{"--threads=1"}, volatile...)...)
			}
			d.Configure(fmt.Sprintf("[volume.a]\npath = %q\nsize = %d\n[volume.b]\npath = %[1]q\noffset = %[2]d", w.server.uri(), size/2))
			d.Start()
			w.guests = []*guest{{volume: "a"}, {volume: "b"}}
			w.guests[0].overNBD(t, d)
			w.guests[1].overVhost(attachVhost(t, d, "b"))
			for _, g := range w.guests {
				for n := range blocks {
					g.wrote(n, 0, true)
				}
			}

			names := append(slices.Sorted(maps.Keys(worldFaults)), "nothing", "nothing", "nothing")
			for range *steps {
				w.step(names[w.random.IntN(len(names))], w.plan)
				if w.guests[0].exposed || w.guests[1].exposed {
					w.step("nothing", w.plan)
					w.settle()
				}
			}
			w.settle()
			w.step("kill both", func() []*request { return nil })
			for _, g := range w.guests {
				g.exposed = false
			}
			w.step("nothing", readAll)
			t.Log(strings.TrimPrefix(fmt.Sprint(w.counts), "map"))
		})
	}
}
