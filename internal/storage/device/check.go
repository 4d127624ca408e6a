package device

import (
	"fmt"
	"math"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"flubber/blk"
	"flubber/internal/storage/health"
	"flubber/internal/storage/nbdclient"
	"flubber/internal/units"
)

// The problems that Check finds.
const (
	replaced    health.Kind = "replaced"
	deleted     health.Kind = "deleted"
	badPath     health.Kind = "path"
	truncated   health.Kind = "truncated"
	grown       health.Kind = "grown"
	lowSpace    health.Kind = "low-space"
	otherWriter health.Kind = "other-writer"
)

// Acceptable reports whether opening the volume again ends a problem, at the price of what was lost.
func Acceptable(p health.Problem) bool {
	return p.Kind == replaced || p.Kind == truncated || p.Kind == flushFailed || p.Kind == nbdclient.Changed
}

const (
	unlimited blk.Bytes = math.MaxInt64

	// A file system keeps some blocks for itself, and refuses writes before it shows none free.
	fullBelow = blk.MiB
	// Space is low below a fiftieth of the file system, or below lowCeiling if that is less.
	lowShare, lowCeiling = 50, 4 * blk.GiB

	// otherWriterLingers is long enough for an alert to fire.
	otherWriterLingers = 5 * time.Minute
)

// Change is what Check leaves to its caller.
type Change uint8

// The changes.
const (
	Unchanged Change = iota
	Grown            // the file or device is larger than the volume
	Replaced         // opening the volume again would give other data
)

// checker holds what one Check tells the next.
type checker struct {
	files []openFile // the image, then its backing files; none for an NBD export

	readOnly bool // it was deleted, and its guest has gone
	cut      bool // it was truncated under a guest that is still attached
	full     bool
	grown    bool
	longest  blk.Bytes // that a qcow2 image's file has been

	closes      *closeWatch // of a raw image that the volume has to itself
	closed      int64
	otherWriter time.Time
	rewritten   bool // it is a qcow2 image, whose server may have cached what is no longer there
}

// Check compares an open volume with what is at its path, and reports what has
// changed. attached says that a guest has it. Calls must not overlap each other or Grow.
func (v *Volume) Check(attached bool) Change {
	if len(v.checker.files) == 0 {
		v.filter.faults.review(time.Now(), roomUnknown)
		return Unchanged
	}
	c := &v.checker
	isReplaced := v.checkPaths(attached)
	intact := v.checkLength(attached)
	v.checkWriters(attached)
	v.filter.faults.review(time.Now(), v.checkSpace())

	v.filter.intactTo.Store(int64(intact))
	v.filter.readOnly.Store(c.readOnly)
	switch {
	case isReplaced || c.rewritten && !attached && intact == unlimited:
		return Replaced
	case c.grown:
		return Grown
	}
	return Unchanged
}

func (v *Volume) checkPaths(attached bool) (isReplaced bool) {
	var found health.Problem
	for i, f := range v.checker.files {
		if found = f.check(i == 0 && !v.info.ReadOnly); found.Kind != "" {
			break
		}
	}
	// A new guest may read a deleted image, which is a way to save it, but its writes would vanish.
	v.checker.readOnly = found.Kind == deleted && !v.info.ReadOnly && (v.checker.readOnly || !attached)
	for _, kind := range []health.Kind{replaced, deleted, badPath} {
		switch {
		case kind != found.Kind:
			v.info.Health.Clear(kind)
		case v.checker.readOnly:
			v.info.Health.Failf(kind, "%s; until then writes fail", found.Message)
		case kind != replaced || attached: // otherwise the caller sees to it
			v.info.Health.Warnf(kind, "%s", found.Message)
		}
	}
	return found.Kind == replaced
}

// checkLength returns how much of the volume is still there.
func (v *Volume) checkLength(attached bool) (intact blk.Bytes) {
	c, report := &v.checker, v.info.Health
	var whole, expected blk.Bytes
	var err error
	if image, isRaw := v.backing.(*image); isRaw {
		f := &image.file
		expected = blk.Bytes(f.stored.Load()) // first, as a write to the last sector may be extending the file
		whole, err = length(f.fd)
		intact = max(0, whole-f.start)
		c.grown = v.toEnd && whole > blk.Bytes(f.end.Load())
	} else if !v.info.isBlockDevice() { // any part of a qcow2 image may have been in what is cut off
		whole, err = length(c.files[0].fd)
		c.longest = max(c.longest, wholeSectors(whole))
		whole, expected = wholeSectors(whole), c.longest
	}
	if err != nil {
		return unlimited // the commands will show what is wrong
	}
	if c.grown {
		report.Warnf(grown, `%s has grown to %s, and is served at its old size: run "flubberctl volume resize"`, v.info.Path, units.FormatBytes(whole))
	} else {
		report.Clear(grown)
	}
	if whole < expected {
		c.cut = attached
		report.Failf(truncated, `%s has shrunk from %d to %d bytes, and requests for what is missing fail: `+
			`stop the guest and restore it, or serve it as it is with "flubberctl volume accept"`, v.info.Path, expected, whole)
		return intact
	}
	if c.cut = c.cut && attached; c.cut {
		report.Warnf(truncated, "%s was truncated and extended again under its guest, whose data may be lost: stop the guest and check it", v.info.Path)
	} else {
		report.Clear(truncated)
	}
	return unlimited
}

// checkWriters notices a program such as cp or dd, which heeds no lock, when it closes the image.
func (v *Volume) checkWriters(attached bool) {
	c, report := &v.checker, v.info.Health
	before := c.closed
	q, isQcow2 := v.backing.(qcow2Image)
	if isQcow2 {
		c.closed = q.strangers.count(q.server)
	} else {
		c.closed = closes.count(c.closes)
	}
	// Growing an image under its guest is a step of the manual's.
	written := c.closed != before && !c.grown
	c.rewritten = c.rewritten || written && isQcow2
	if attached && written {
		c.otherWriter = time.Now()
	}
	if attached && time.Since(c.otherWriter) < otherWriterLingers {
		report.Warnf(otherWriter, "another process has had %s open for writing under its guest: if it wrote, stop the guest and check its file system", v.info.Path)
	} else {
		c.otherWriter = time.Time{}
		report.Clear(otherWriter)
	}
}

// checkSpace warns while an image that may still need space can get some.
func (v *Volume) checkSpace() room {
	var fs unix.Statfs_t
	var stat unix.Stat_t
	fd := v.checker.files[0].fd
	if v.info.ReadOnly || v.info.isBlockDevice() || unix.Fstatfs(fd, &fs) != nil || unix.Fstat(fd, &stat) != nil || fs.Blocks == 0 {
		return roomUnknown
	}
	free, total := blk.Bytes(fs.Bavail)*blk.Bytes(fs.Bsize), blk.Bytes(fs.Blocks)*blk.Bytes(fs.Bsize)
	needed := max(blk.Bytes(stat.Size), v.backing.size()) - blk.Bytes(stat.Blocks)*blk.Sector
	if free < min(needed, total/lowShare, lowCeiling) {
		v.info.Health.Warnf(lowSpace, "the file system of %s has %s left, and the image may take %s more: free some space",
			v.info.Path, units.FormatBytes(free), units.FormatBytes(needed))
	} else {
		v.info.Health.Clear(lowSpace)
	}
	wasFull := v.checker.full
	switch v.checker.full = free < fullBelow; {
	case v.checker.full:
		return roomNone
	case wasFull:
		return roomRegained
	}
	return roomUnknown
}

// watch notes the files of a volume that has just been opened.
func (c *checker) watch(info Info, whole bool) error {
	c.longest = info.stored
	if whole && len(info.files) > 0 && !info.isBlockDevice() && info.Qcow2Socket == "" {
		c.closes = closes.watch(info.Path)
		c.closed = closes.count(c.closes)
	}
	var instances []string
	for _, path := range info.files {
		fd, err := unix.Open(path, unix.O_PATH|unix.O_CLOEXEC, 0)
		if err != nil {
			return fmt.Errorf("%s: %w", path, err)
		}
		instance, _ := identify(fd, "")
		c.files, instances = append(c.files, openFile{path, fd, instance}), append(instances, instance)
	}
	if len(instances) > 0 && strings.Join(instances, " on ") != info.instance {
		return fmt.Errorf("%s was replaced while it was being opened", info.Path)
	}
	return nil
}

func (c *checker) close() {
	for _, f := range c.files {
		_ = unix.Close(f.fd)
	}
	closes.unwatch(c.closes)
	c.files, c.closes = nil, nil
}
