package device

import (
	"bytes"
	"fmt"
	"slices"
	"testing"

	"github.com/ncw/directio"
	"pgregory.net/rapid"

	"flubber/blk"
	"flubber/internal/sim/diskmodel"
	"flubber/internal/testkit/slowfile"
	"flubber/tapdisk"
	"flubber/vbc"
	"flubber/vlc"
)

// propertySize leaves room for a request that is larger than a bounce buffer.
const propertySize = bounceSize + 128*blk.KiB

func everyPolicy() (all []tapdisk.Config) {
	for _, one := range []vbc.Kind{vbc.Credit, vbc.CreditPaper, vbc.MClock, vbc.MaxMin, vbc.None} {
		for _, two := range []vlc.Kind{vlc.BDEDF, vlc.BDEDFPaper, vlc.EDF, vlc.FIFO} {
			all = append(all, tapdisk.Config{VBC: one, VLC: two})
		}
	}
	return all
}

func TestBytesMatchModelUnderEveryPolicy(t *testing.T) {
	for _, sector := range []blk.Bytes{512, 4096} {
		backing := newImage(t, onTmpfs, propertySize)
		path := newLoop(t, backing, sector)
		for engine := range engines {
			for _, policy := range everyPolicy() {
				t.Run(fmt.Sprintf("%d/%s/%s+%s", sector, engine, policy.VBC, policy.VLC), rapid.MakeCheck(func(t *rapid.T) {
					matchModel(t, path, backing, propertySize, setup{engine: engine, scheduler: policy})
				}))
			}
		}
	}
}

// The images end in the middle of a block.
func TestBytesMatchModelInImages(t *testing.T) {
	const size = propertySize + 1000
	ssd, _ := diskmodel.Preset("ssd")
	native := newFileSystem(t, newLoop(t, newImage(t, onTmpfs, 32*blk.MiB), 4096))
	short := newSlowFile(t, slowfile.Options{Size: size})
	short.Shorten(60*blk.KiB + 100)
	stable := newLoop(t, newImage(t, onTmpfs, 32*blk.MiB), 512)
	setQueue(t, stable, "stable_writes", "1")
	for name, c := range map[string]struct {
		path string
		setup
	}{
		"io_uring":          {newImage(t, onDisk, size), setup{engine: "io_uring"}},
		"aio":               {newImage(t, onDisk, size), setup{engine: "aio"}},
		"4K-native":         {newImage(t, native, size), setup{}},
		"copied":            {newImage(t, newFileSystem(t, stable), size), setup{}},
		"tmpfs":             {newImage(t, onTmpfs, size), setup{}},
		"tmpfs without AIO": {newImage(t, onTmpfs, size), setup{engine: "threads"}},
		"modelled":          {newImage(t, onDisk, size), setup{options: Options{Model: &ssd}}},
		"short transfers":   {short.Path(), setup{}},
	} {
		for range 2 {
			t.Run(name, rapid.MakeCheck(func(t *rapid.T) { matchModel(t, c.path, c.path, size, c.setup) }))
		}
	}
}

// matchModel gives two guests adjoining slices of path, sends them rounds of
// requests, and compares every read and at last the backing file with a byte slice.
func matchModel(t *rapid.T, path, backing string, size blk.Bytes, s setup) {
	model := noise(0, size)
	overwrite(t, backing, 0, model)
	// On a disk that it takes to be this slow, the scheduler splits at 64 KiB.
	s.scheduler.Fixed.Read.Rate, s.scheduler.Fixed.Write.Rate, s.scheduler.Fixed.WriteZeroes = 50e6, 50e6, 50e6
	h := newHost(t, s)
	grain := rapid.SampledFrom([]blk.Bytes{4096, 512, 1}).Draw(t, "grain of the slices")
	first := grain * drawBytes(t, 0, 9, "start")
	border := first + 40*blk.KiB + grain*drawBytes(t, 0, 9, "border")
	volumes := []modelled{
		{h.guest(h.open(Spec{Path: path, Offset: first, Size: border - first})), model[first:border]},
		{h.guest(h.open(Spec{Path: path, Offset: border})), model[border:]},
	}
	for range 3 {
		var steps []step
		for _, v := range volumes {
			steps = append(steps, v.drawRound(t)...)
		}
		steps = rapid.Permutation(steps).Draw(t, "order")
		var jobs []job
		for _, s := range steps {
			jobs = append(jobs, s.job)
		}
		for i, err := range h.start(jobs...)() {
			check(t, err)
			steps[i].settle(t)
		}
	}
	wantBytes(t, "the file", contents(t, backing), model)
}

type modelled struct {
	guest guest
	bytes []byte
}

// step is a job and the part of the model that it covers.
type step struct {
	job
	model []byte
}

func (s step) GoString() string {
	return fmt.Sprintf("%s %d+%d in %d buffers", s.Op, s.Offset, s.Length, len(s.Data))
}

// drawRound returns requests that adjoin without overlapping, from one end of
// the volume, so that they can be merged and fight over the blocks they share.
func (v modelled) drawRound(t *rapid.T) (steps []step) {
	size := blk.Bytes(len(v.bytes))
	grain := rapid.SampledFrom([]blk.Bytes{4096, 512, 1}).Draw(t, "grain")
	backwards := rapid.Bool().Draw(t, "from the end")
	ops := rapid.SampledFrom([]blk.Op{blk.Write, blk.Read, blk.WriteZeroes, blk.Discard, blk.Flush})
	for at := blk.Bytes(0); at < size && len(steps) < 16; {
		op := ops.Draw(t, "op")
		for range rapid.IntRange(1, 4).Draw(t, "run") {
			io := blk.IO{Op: op}
			if op != blk.Flush {
				if io.Length = min(size-at, drawLength(t, grain)); io.Length == 0 {
					break
				}
				if io.Offset = at; backwards {
					io.Offset = size - at - io.Length
				}
				io.FUA, io.KeepAllocated = modifies(op) && rapid.IntRange(0, 7).Draw(t, "FUA") == 7, op == blk.WriteZeroes && rapid.Bool().Draw(t, "keep")
			}
			if op.Transfers() {
				io.Data = drawBuffers(t, io.Length)
			}
			steps = append(steps, step{job{v.guest, io}, v.bytes[io.Offset:][:io.Length]})
			at += io.Length
		}
	}
	return steps
}

func drawLength(t *rapid.T, grain blk.Bytes) blk.Bytes {
	if rapid.IntRange(0, 20).Draw(t, "kind of length") == 3 {
		return grain + bounceSize
	}
	return grain * drawBytes(t, 1, 16*blk.KiB/grain, "grains")
}

func drawBytes(t *rapid.T, least, most blk.Bytes, label string) blk.Bytes {
	return blk.Bytes(rapid.Int64Range(int64(least), int64(most)).Draw(t, label))
}

// drawBuffers returns noise in one piece, in pages, or as Windows sends it: in
// odd pieces at odd addresses.
func drawBuffers(t *rapid.T, n blk.Bytes) [][]byte {
	data := noise(rapid.Uint64().Draw(t, "content"), n)
	switch rapid.IntRange(0, 3).Draw(t, "shape") {
	case 1:
		return slices.Collect(slices.Chunk(data, 4096))
	case 2:
		cut := min(448, n-1)
		moved := directio.AlignedBlock(int(n) + 3)[3:3]
		moved = append(moved, data[cut:]...)
		return slices.DeleteFunc([][]byte{data[:cut], moved}, func(b []byte) bool { return len(b) == 0 })
	}
	return [][]byte{data}
}

// settle checks a completed step against the model, or applies it.
func (s step) settle(t *rapid.T) {
	switch s.Op {
	case blk.Read:
		wantBytes(t, s.GoString(), bytes.Join(s.Data, nil), s.model)
	case blk.Write:
		copy(s.model, bytes.Join(s.Data, nil))
	case blk.WriteZeroes:
		clear(s.model)
	case blk.Discard:
		// The guest may not rely on what is left. The rest of the model shows that no more was lost.
		copy(s.model, s.guest.read(s.Offset, s.Length))
	default: // a flush changes no byte
	}
}
