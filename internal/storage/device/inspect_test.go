package device

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"flubber/blk"
	"flubber/internal/testkit/slowfile"
)

func inspect(t *testing.T, spec Spec) Info {
	t.Helper()
	info, err := Inspect(spec)
	check(t, err)
	return info
}

func TestInspectNamesTheMistake(t *testing.T) {
	path := newImage(t, onDisk, blk.MiB)
	fifo := filepath.Join(filepath.Dir(path), "fifo")
	check(t, unix.Mkfifo(fifo, 0o600))
	for words, spec := range map[string]Spec{
		"make an image":        {Path: path + ".missing"},
		"neither":              {Path: fifo},
		"regular file":         {Path: onDisk},
		"less than one sector": {Path: newImage(t, onDisk, 0)},
		"lower the offset":     {Path: path, Offset: blk.MiB},
		"lower the size":       {Path: path, Offset: 1, Size: blk.MiB},
		"past the end":         {Path: path, Offset: 1, Size: 1<<63 - 1},
		"negative":             {Path: path, Offset: -1},
		"read_only = true":     {Path: newLoop(t, path, 512, "--read-only")},
		"socket":               {Path: "nbd+unix:///a"},
	} {
		_, err := Inspect(spec)
		wantError(t, err, words)
	}
}

func TestOtherFormatsAreRefusedAsRaw(t *testing.T) {
	dir := newDir(t, onTmpfs)
	for i, args := range []string{"qcow2", "qcow", "qed", "vmdk", "vmdk -o subformat=monolithicFlat", "vpc", "vpc -o subformat=fixed", "vhdx", "vdi"} {
		path, words := filepath.Join(dir, fmt.Sprint(i)), strings.Fields(args)
		run(t, "qemu-img", append(append([]string{"create", "-f"}, words...), path, "1M")...)
		info, err := Inspect(Spec{Path: path})
		if err == nil {
			err = info.CheckRaw()
		}
		wantError(t, err, "qemu-img convert -f "+words[0]+" -O raw")
	}
}

func TestIDOutlastsGuestWritesButNotANewFile(t *testing.T) {
	spec := Spec{Path: newImage(t, onDisk, blk.MiB)}
	before := inspect(t, spec)
	check(t, before.CheckRaw())
	h := newHost(t, setup{})
	check(t, h.guest(h.open(spec)).do(transfer(blk.Write, 0, []byte("QFI\xfb"))))
	if after := inspect(t, spec); after.ID != before.ID || after.CheckRaw() == nil {
		t.Errorf("after a guest wrote a header, the ID is %q, was %q, and CheckRaw gives %v", after.ID, before.ID, after.CheckRaw())
	}
	run(t, "qemu-img", "create", "-f", "qcow2", spec.Path+".new", "1M")
	check(t, os.Rename(spec.Path+".new", spec.Path))
	if inspect(t, spec).ID == before.ID {
		t.Error("another file has the same ID")
	}
}

// newPartitions returns a loop device and its two partitions of 8 MiB, at 1 and 9 MiB.
func newPartitions(t *testing.T, image string) (whole, first, second string) {
	whole = newLoop(t, image, 512, "--partscan")
	run(t, "addpart", whole, "1", "2048", "16384")
	run(t, "addpart", whole, "2", "18432", "16384")
	return whole, whole + "p1", whole + "p2"
}

func TestConflictsSeeThroughEveryName(t *testing.T) {
	image := newImage(t, onTmpfs, 20*blk.MiB)
	symlink, hardLink := image+".symlink", image+".link"
	check(t, os.Symlink(image, symlink))
	check(t, os.Link(image, hardLink))
	whole, first, second := newPartitions(t, image)
	shifted := newLoop(t, image, 512, "--offset", "17825792")
	files := newFileSystem(t, first)
	inner, sibling := newImage(t, files, blk.MiB), newImage(t, files, blk.MiB)
	const server = "?socket=/nowhere"

	for _, c := range []struct {
		a, b Spec
		want bool
	}{
		{Spec{Path: image}, Spec{Path: symlink}, true},
		{Spec{Path: image}, Spec{Path: hardLink, ReadOnly: true}, true},
		{Spec{Path: image, ReadOnly: true}, Spec{Path: hardLink, ReadOnly: true}, false},
		{Spec{Path: image, Size: page}, Spec{Path: symlink, Offset: page}, false},
		{Spec{Path: image, Size: page + 1}, Spec{Path: symlink, Offset: page}, true},
		{Spec{Path: image}, Spec{Path: whole}, true},
		{Spec{Path: first}, Spec{Path: second}, false},
		{Spec{Path: second}, Spec{Path: whole, Size: 9 * blk.MiB}, false},
		{Spec{Path: second, Size: page}, Spec{Path: image, Offset: 9 * blk.MiB}, true},
		{Spec{Path: shifted}, Spec{Path: second}, false},
		{Spec{Path: shifted}, Spec{Path: whole}, true},
		{Spec{Path: inner}, Spec{Path: sibling}, false},
		{Spec{Path: inner}, Spec{Path: second}, false},
		{Spec{Path: inner}, Spec{Path: image, Offset: 8 * blk.MiB}, true},
		{Spec{Path: "nbd+unix:///a" + server}, Spec{Path: "nbd+unix:///a" + server, Offset: page}, true},
		{Spec{Path: "nbd+unix:///a" + server, Size: page}, Spec{Path: "nbd+unix:///a" + server, Offset: page}, false},
		{Spec{Path: "nbd+unix:///a" + server}, Spec{Path: "nbd+unix:///b" + server}, false},
		{Spec{Path: "nbd+unix:///a" + server}, Spec{Path: image}, false},
	} {
		if a, b := inspect(t, c.a), inspect(t, c.b); a.Conflicts(b) != c.want || b.Conflicts(a) != c.want {
			t.Errorf("%+v and %+v: want a conflict to be %v", c.a, c.b, c.want)
		}
	}
	if !inspect(t, Spec{Path: image, Size: page}).Resized(2 * page).Conflicts(inspect(t, Spec{Path: image, Offset: page})) {
		t.Error("a slice can grow into its neighbour")
	}
}

func TestVolumesOfOneDiskFindIt(t *testing.T) {
	diskOf := func(path string) DiskID { return inspect(t, Spec{Path: path}).Disk }
	image := newImage(t, onDisk, 20*blk.MiB)
	whole, first, second := newPartitions(t, image)
	for _, path := range []string{newImage(t, onDisk, page), whole, second, newImage(t, newFileSystem(t, first), page)} {
		if got, want := diskOf(path), diskOf(image); got != want {
			t.Errorf("%s is on %+v, want %+v", path, got, want)
		}
	}
	if got := diskOf(newImage(t, onTmpfs, page)); got.Name != "tmpfs-dev-shm" {
		t.Errorf("a file in memory is on %+v", got)
	}
	a, b := newSlowFile(t, slowfile.Options{Size: page}), newSlowFile(t, slowfile.Options{Size: page})
	if diskOf(a.Path()) == diskOf(b.Path()) {
		t.Errorf("two FUSE mounts are both %+v", diskOf(a.Path()))
	}
}

func TestLayoutFollowsPartitionsAndExtents(t *testing.T) {
	backing := newImage(t, onTmpfs, 20*blk.MiB)
	_, first, second := newPartitions(t, backing)
	h := newHost(t, setup{})
	if got := h.open(Spec{Path: second, Offset: page}).Blk().Layout.Locate(1); got != blk.Address(9*blk.MiB+page+1) {
		t.Errorf("byte 1 of a slice of a partition is at %d", got)
	}

	image, data := newImage(t, newFileSystem(t, first), 0), noise(1, 2*blk.MiB)
	overwrite(t, image, 0, data)
	run(t, "sync", "--file-system", image)
	at := h.open(Spec{Path: image, Offset: page}).Blk().Layout.Locate(blk.MiB)
	wantBytes(t, "the disk at an image's address", contents(t, backing)[at:][:page], data[blk.MiB+page:][:page])
}

func TestSparseImagesLieEndToEnd(t *testing.T) {
	h := newHost(t, setup{})
	var layouts []blk.Layout
	for range 2 {
		path := newImage(t, onDisk, blk.GiB)
		overwrite(t, path, blk.MiB, noise(1, page))
		layouts = append(layouts, h.open(Spec{Path: path}).Blk().Layout)
	}
	if a, b := layouts[0], layouts[1]; len(a) != 1 || len(b) != 1 || a.Locate(blk.GiB) != b.Locate(0) {
		t.Errorf("the layouts are %v", layouts)
	}
}
