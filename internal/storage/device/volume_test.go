package device

import (
	"bytes"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/rs/zerolog"
	"golang.org/x/sys/unix"

	"flubber/blk"
	"flubber/internal/sim/diskmodel"
	"flubber/internal/testkit/slowfile"
)

func TestGrow(t *testing.T) {
	h := newHost(t, setup{})
	backing := newImage(t, onTmpfs, 2*page)
	device := newLoop(t, backing, 512)
	file, block := h.open(Spec{Path: newImage(t, onDisk, 2*page)}), h.open(Spec{Path: device})
	wantError(t, file.Grow(page), "would lose data")
	wantError(t, file.Grow(1<<63-1), "too large")
	wantError(t, block.Grow(4*page), "enlarge it first")
	check(t, os.Truncate(backing, int64(4*page)))
	run(t, "losetup", "--set-capacity", device)
	for _, v := range []*Volume{file, block} {
		check(t, v.Grow(4*page))
		g, data := h.guest(v), noise(1, page)
		wantBytes(t, "the new part", g.read(2*page, 2*page), make([]byte, 2*page))
		check(t, g.do(transfer(blk.Write, 3*page, data)))
		wantBytes(t, v.Info().Path, contents(t, v.Info().Path)[3*page:v.Info().Size], data)
	}
}

func TestDiscardAndZeroesFreeSpaceUnlessToldNotTo(t *testing.T) {
	direct, behindLoop := newImage(t, onDisk, 4*blk.MiB), newImage(t, onDisk, 4*blk.MiB)
	for image, path := range map[string]string{direct: direct, behindLoop: newLoop(t, behindLoop, 512)} {
		h := newHost(t, setup{})
		g := h.guest(h.open(Spec{Path: path}))
		check(t, g.do(transfer(blk.Write, 0, noise(1, 4*blk.MiB))))
		for _, c := range []struct {
			io   blk.IO
			left blk.Bytes
		}{
			{blk.IO{Op: blk.WriteZeroes, Length: blk.MiB, KeepAllocated: true}, 4},
			{blk.IO{Op: blk.WriteZeroes, Offset: blk.MiB, Length: blk.MiB}, 3},
			{blk.IO{Op: blk.Discard, Offset: 2 * blk.MiB, Length: blk.MiB}, 2},
		} {
			check(t, g.do(c.io))
			var stat unix.Stat_t
			check(t, unix.Stat(image, &stat))
			if got := blk.Bytes(stat.Blocks) * blk.Sector / blk.MiB; got != c.left {
				t.Errorf("%s: %+v left %d MiB allocated, want %d", path, c.io, got, c.left)
			}
		}
	}
}

// Whichever of the two lands last, the rest of the block must be the whole write's.
func TestPartialWriteDoesNotUndoAWholeOne(t *testing.T) {
	const blocks = 64
	for engine := range engines {
		h := newHost(t, setup{engine: engine})
		g := h.guest(h.open(Spec{Path: newLoop(t, newImage(t, onTmpfs, blocks*page), page)}))
		for round := range uint64(5) {
			var jobs []job
			whole := noise(round, blocks*page)
			for at := blk.Bytes(0); at < blocks*page; at += page {
				jobs = append(jobs, job{g, transfer(blk.Write, at, whole[at:][:blk.Sector])}, job{g, transfer(blk.Write, at, whole[at:][:page])})
			}
			for _, err := range h.start(jobs...)() {
				check(t, err)
			}
			wantBytes(t, engine, g.read(0, blocks*page), whole)
		}
	}
}

func TestFallbackIsSaidOnce(t *testing.T) {
	fuse := newSlowFile(t, slowfile.Options{Size: 2 * page}).Path()
	for _, c := range []struct{ engine, path, want string }{
		{"io_uring", newImage(t, onDisk, 2*page), ""},
		{"aio", newImage(t, onDisk, 2*page), "using Linux AIO"},
		{"threads", newImage(t, onDisk, 2*page), "io_uring and AIO are refused"},
		{"io_uring", fuse, "using worker threads"},
	} {
		var log bytes.Buffer
		h := newHost(t, setup{engine: c.engine, options: Options{Log: zerolog.New(&log)}})
		h.open(Spec{Path: c.path, Size: page})
		h.open(Spec{Path: c.path, Offset: page})
		if lines := strings.Count(log.String(), "\n"); lines != min(1, len(c.want)) || !strings.Contains(log.String(), c.want) {
			t.Errorf("want %q once, and the log has:\n%s", c.want, &log)
		}
	}
}

// An ext4 that journals data takes the flag and does no direct I/O.
func TestFileSystemWithoutDirectIOIsServedFromTheCache(t *testing.T) {
	path := newImage(t, newFileSystem(t, newLoop(t, newImage(t, onTmpfs, 32*blk.MiB), 512), "data=journal"), 2*page)
	var log bytes.Buffer
	h := newHost(t, setup{options: Options{Log: zerolog.New(&log)}})
	data := noise(1, page)
	check(t, h.guest(h.open(Spec{Path: path})).do(transfer(blk.Write, 1, data)))
	wantBytes(t, "the image", contents(t, path)[1:page+1], data)
	if !strings.Contains(log.String(), "refuses O_DIRECT") {
		t.Errorf("the log has: %s", &log)
	}
}

// Only lower bounds are asserted: a busy machine can make the disk slower, never faster.
func TestModelledDiskIsSharedAndTakesItsTime(t *testing.T) {
	model, _ := diskmodel.Preset("hdd")
	model.Rate, model.Flush = 10e6, 30*time.Millisecond
	h := newHost(t, setup{options: Options{Model: &model}})
	a, b := h.open(Spec{Path: newImage(t, onDisk, 25*blk.GiB)}), h.open(Spec{Path: newImage(t, onTmpfs, blk.GiB), Offset: page})
	if at, next := a.Blk().Layout.Locate(0), b.Blk().Layout.Locate(0); at != 0 || next != blk.Address(25*blk.GiB+page) {
		t.Errorf("the volumes begin at %d and %d", at, next)
	}
	const length = 256 * blk.KiB
	first, second, began := h.guest(a), h.guest(b), time.Now()
	for _, err := range h.start(job{first, transfer(blk.Read, 0, noise(0, length))}, job{second, transfer(blk.Write, 0, noise(0, length))}, job{first, blk.IO{Op: blk.Flush}})() {
		check(t, err)
	}
	if took, least := time.Since(began), model.Rate.Time(2*length)+model.Flush; took < least {
		t.Errorf("two transfers and a flush took %v, and the model says at least %v", took, least)
	}
}

func TestSliceOfAnNBDExport(t *testing.T) {
	image := newImage(t, onTmpfs, 3*page)
	socket := image + ".sock"
	server := exec.Command("nbdkit", "--foreground", "--exit-with-parent", "--unix", socket, "--pidfile", socket+".pid", "file", image)
	check(t, server.Start())
	t.Cleanup(func() { _, _ = server.Process.Kill(), server.Wait() })
	for deadline := time.Now().Add(waitLimit); unix.Access(socket+".pid", unix.F_OK) != nil && time.Now().Before(deadline); {
		time.Sleep(time.Millisecond)
	}

	h, uri := newHost(t, setup{}), "nbd+unix:///?socket="+socket
	_, err := h.disk.Open(t.Context(), Spec{Path: uri, Size: 4 * page})
	wantError(t, err, "past the end")
	v := h.open(Spec{Path: uri, Offset: page})
	wantError(t, v.Grow(3*page), "enlarge it first")
	check(t, os.Truncate(image, int64(4*page)))
	check(t, v.Grow(3*page))
	data := noise(1, v.Info().Size)
	check(t, h.guest(v).do(transfer(blk.Write, 0, data)))
	wantBytes(t, "the export", contents(t, image), append(make([]byte, page), data...))
}
