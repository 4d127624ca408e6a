package device

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/rs/zerolog"
	"golang.org/x/sys/unix"

	"flubber/blk"
	"flubber/internal/storage/health"
	"flubber/internal/testkit/slowfile"
)

func kinds(r *health.Report) string {
	var names []string
	for _, p := range r.Problems() {
		names = append(names, string(p.Kind))
	}
	return strings.Join(names, " ")
}

func wantProblems(t *testing.T, r *health.Report, want string) {
	t.Helper()
	if kinds(r) != want {
		t.Errorf("the problems are %v, want %q", r.Problems(), want)
	}
}

func TestImageThatEndsWithinASectorIsServedWhole(t *testing.T) {
	const stored, served = 3_000_000, 3_000_320
	native := newFileSystem(t, newLoop(t, newImage(t, onTmpfs, 32*blk.MiB), 4096))
	for _, under := range []string{onDisk, onTmpfs, native} {
		path, want := newImage(t, under, 0), noise(1, served)
		clear(want[stored:])
		overwrite(t, path, 0, want[:stored])
		h := newHost(t, setup{})
		reader, err := h.disk.Open(t.Context(), Spec{Path: path, ReadOnly: true})
		check(t, err)
		if size := reader.Info().Size; size != served {
			t.Fatalf("the volume has %d bytes", size)
		}
		for _, from := range []blk.Bytes{0, served - 512, served - 1} {
			got := noise(2, served-from)
			check(t, h.guest(reader).do(transfer(blk.Read, from, got)))
			wantBytes(t, "a read to the end", got, want[from:])
		}
		check(t, reader.Close())

		g := h.guest(h.open(Spec{Path: path}))
		check(t, g.do(transfer(blk.Write, 0, want[:page])))
		wantBytes(t, "the file before its tail is written", contents(t, path), want[:stored])
		copy(want[served-100:], noise(3, 100))
		check(t, g.do(transfer(blk.Write, served-100, want[served-100:])))
		wantBytes(t, "the file", contents(t, path), want)
		wantBytes(t, "the volume", g.read(0, served), want)
	}
}

func TestDownloadThatIsStillPackedIsRefusedAsRaw(t *testing.T) {
	sparse, dense := newImage(t, onTmpfs, page), newImage(t, onTmpfs, 0)
	overwrite(t, dense, 0, noise(1, 4*page))
	for pack, unpack := range map[string]string{
		"xz -c": "xz -dk", "xz -Flzma -c": "xz -dk", "gzip -c": "gzip -dk", "bzip2 -c": "bzip2 -dk", "zstd -c": "zstd -d", "tar -Pc": "tar -xf",
	} {
		for _, image := range []string{sparse, dense} {
			run(t, "sh", "-c", pack+` "$0" >"$0.download"`, image)
			info, err := Inspect(Spec{Path: image + ".download"})
			if err == nil {
				err = info.CheckRaw()
			}
			wantError(t, err, `unpack it with "`+unpack)
		}
	}
}

// The loop device takes the data from the buffer only when the disk below it has resumed.
func TestPageThatChangesInFlightIsWrittenAsItWas(t *testing.T) {
	for _, engine := range []string{"io_uring", "aio"} {
		disk := newSlowFile(t, slowfile.Options{Size: blk.MiB})
		path := newLoop(t, disk.Path(), 512)
		setQueue(t, path, "stable_writes", "1")
		h := newHost(t, setup{})
		thread := &bareThread{Thread: h.loop, finished: make(chan error, 2)}
		d := NewDisk(thread, Options{})
		d.queues = engines[engine]
		v, err := d.Open(t.Context(), Spec{Path: path})
		check(t, err)

		resume, data := disk.Hang(blk.Write), noise(1, page)
		d.call(func() {
			v.Blk().Device.Start(&blk.Command{IO: transfer(blk.Write, 0, noise(0, page))})
			v.Blk().Device.Start(&blk.Command{IO: transfer(blk.Write, 8*page, data)})
		})
		clear(data)
		resume()
		check(t, receive(thread.finished))
		check(t, receive(thread.finished))
		check(t, v.Close())
		d.Close()
		wantBytes(t, engine, contents(t, disk.Path())[8*page:9*page], noise(1, page))
	}
}

func TestOnlyFilesThatBtrfsChecksumsAreCopied(t *testing.T) {
	device, dir := newLoop(t, newImage(t, onDisk, 128*blk.MiB), 512), newDir(t, onDisk)
	run(t, "mkfs.btrfs", "-q", device)
	check(t, unix.Mount(device, dir, "btrfs", 0, ""))
	t.Cleanup(func() { check(t, unix.Unmount(dir, unix.MNT_DETACH)) })
	noCOW := filepath.Join(dir, "nocow")
	check(t, os.Mkdir(noCOW, 0o700))
	run(t, "chattr", "+C", noCOW)

	h := newHost(t, setup{})
	for path, want := range map[string]bool{
		newImage(t, dir, blk.MiB):                  true,
		newLoop(t, newImage(t, dir, blk.MiB), 512): true,
		newImage(t, noCOW, blk.MiB):                false,
	} {
		v := h.open(Spec{Path: path})
		if v.backing.(*image).file.copies != want {
			t.Errorf("%s: want copying to be %v", path, want)
		}
		// A read of several blocks into one page, as Windows sends them.
		g, data, dummy := h.guest(v), noise(1, 4*page), noise(0, page)
		check(t, g.do(transfer(blk.Write, 0, data)))
		check(t, g.do(blk.IO{Op: blk.Read, Length: 4 * page, Data: slices.Repeat([][]byte{dummy}, 4)}))
		if !bytes.Contains(data, dummy) {
			t.Errorf("%s: the page holds none of the blocks", path)
		}
	}
}

func TestLockThatCannotBeTakenIsReported(t *testing.T) {
	h := newHost(t, setup{})
	for noLocks, want := range map[bool]string{true: "no-lock", false: ""} {
		report := health.New(zerolog.Nop())
		h.guest(h.open(Spec{Path: newSlowFile(t, slowfile.Options{Size: page, NoLocks: noLocks}).Path(), Health: report})).read(0, page)
		wantProblems(t, report, want)
	}
}
