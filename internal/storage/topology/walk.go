package topology

import (
	"cmp"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"flubber/blk"
)

// maxLayers ends a walk that a renamed backing file has led in a circle.
const maxLayers = 256

type walker struct {
	place Place
	disks []Disk
}

func (w *walker) add(object Object, size blk.Bytes, s step) *layer {
	w.place.layers = append(w.place.layers, layer{step: s, object: object, size: size})
	return &w.place.layers[len(w.place.layers)-1]
}

func (w *walker) node(path string, stat *unix.Stat_t, s step) {
	if stat.Mode&unix.S_IFMT == unix.S_IFBLK {
		w.block(stat.Rdev, s)
		return
	}
	w.add(identify(stat), blk.Bytes(stat.Size), s)
	w.fileSystem(path, stat.Dev)
}

func (w *walker) fileSystem(path string, dev uint64) {
	w.place.StablePages = w.place.StablePages || checksums(path)
	if unix.Major(dev) != 0 {
		w.block(dev, step{})
		return
	}
	m := findMount(path)
	var source unix.Stat_t
	if strings.HasPrefix(m.source, "/dev/") && unix.Stat(m.source, &source) == nil && source.Mode&unix.S_IFMT == unix.S_IFBLK {
		w.block(source.Rdev, step{}) // btrfs numbers its files apart from its device
		return
	}
	w.disks = append(w.disks, m.disk())
	w.place.Guessed = w.place.Guessed || !m.standsForDisk()
}

func (w *walker) block(dev uint64, s step) {
	d := openSysfs(dev)
	l := w.add(Object{Dev: dev}, d.size(), s)
	if d.has("partition") {
		whole := sysfs(filepath.Dir(string(d)))
		w.block(whole.dev(), step{linear: true, start: d.number("start") * blk.Sector})
		return
	}
	w.place.StablePages = w.place.StablePages || d.needsStablePages()
	if w.place.LogicalBlock == 0 {
		w.place.LogicalBlock, w.place.PhysicalBlock = d.number("queue/logical_block_size"), d.number("queue/physical_block_size")
	}
	var backing unix.Stat_t
	if path := d.text("loop/backing_file"); path != "" && len(w.place.layers) < maxLayers && unix.Stat(path, &backing) == nil {
		w.node(path, &backing, step{linear: true, start: d.number("loop/offset")})
		return
	}
	members, _ := filepath.Glob(filepath.Join(string(d), "slaves", "*"))
	// A RAID set or a multipath device is a disk in its own right.
	isDisk := len(members) == 0 || d.has("md") || strings.HasPrefix(d.text("dm/uuid"), "mpath-")
	l.physical = isDisk
	found := len(w.disks)
	for _, member := range members {
		w.block(sysfs(member).dev(), step{})
	}
	if isDisk {
		w.disks = append(w.disks[:found], Disk{Key: d.key(), Name: d.name(), Dev: dev})
		w.place.DiskSize = max(w.place.DiskSize, d.size())
		w.place.Guessed = w.place.Guessed || !d.has("dev") || d.has("loop/backing_file")
	}
}

// Rotational reports whether the kernel takes the disk for a spinning one, as it also does many virtual disks.
func (d Disk) Rotational() bool {
	return d.Dev != 0 && openSysfs(d.Dev).text("queue/rotational") == "1"
}

// LoopsOn returns the loop devices that are attached to path. It goes by their
// files' names, since looking at another's file could mean waiting for a hung disk.
func LoopsOn(path string) (devices []string) {
	path, _ = filepath.Abs(path)
	path, _ = filepath.EvalSymlinks(path)
	loops, _ := filepath.Glob(filepath.Join(sysRoot, "block", "loop*"))
	for _, dir := range loops {
		if backing := sysfs(dir).text("loop/backing_file"); backing != "" && backing == path {
			devices = append(devices, "/dev/"+filepath.Base(dir))
		}
	}
	return devices
}

// sysfs is a block device's directory. What cannot be read there is empty or zero.
type sysfs string

// sysRoot is where sysfs is mounted. Tests point it at a tree of their own.
var sysRoot = "/sys"

func openSysfs(dev uint64) sysfs {
	link := filepath.Join(sysRoot, "dev/block", formatDev(dev))
	dir, _ := filepath.EvalSymlinks(link)
	return sysfs(cmp.Or(dir, link))
}

func (d sysfs) has(name string) bool {
	return unix.Access(filepath.Join(string(d), name), unix.F_OK) == nil
}

func (d sysfs) text(name string) string {
	content, _ := os.ReadFile(filepath.Join(string(d), name))
	return strings.TrimSpace(string(content))
}

func (d sysfs) number(name string) blk.Bytes {
	n, _ := strconv.ParseInt(d.text(name), 10, 64)
	return blk.Bytes(n)
}

func (d sysfs) size() blk.Bytes { return d.number("size") * blk.Sector }

func (d sysfs) dev() uint64 {
	before, after, _ := strings.Cut(d.text("dev"), ":")
	major, _ := strconv.ParseUint(before, 10, 32)
	minor, _ := strconv.ParseUint(after, 10, 32)
	return unix.Mkdev(uint32(major), uint32(minor))
}

func (d sysfs) name() string { return readable(cmp.Or(d.text("dm/name"), filepath.Base(string(d)))) }

// needsStablePages adds the mirrors, which do not say so, to the devices that do.
func (d sysfs) needsStablePages() bool {
	level := d.text("md/level")
	return cmp.Or(d.text("queue/stable_writes"), d.text("bdi/stable_pages_required")) == "1" ||
		level != "" && level != "raid0" && level != "linear" ||
		strings.HasPrefix(d.name(), "drbd") || lvmMirrorLeg.MatchString(d.text("dm/name"))
}

var lvmMirrorLeg = regexp.MustCompile(`_[rm]image_\d+`)

// key does not trust a serial number alone, since cheap enclosures share theirs.
func (d sysfs) key() string {
	if id := cmp.Or(d.text("md/uuid"), d.text("dm/uuid"), d.text("wwid")); id != "" {
		return id
	}
	wwid := d.text("device/wwid")
	if strings.HasPrefix(wwid, "naa.") || strings.HasPrefix(wwid, "eui.") {
		return wwid
	}
	return strings.TrimSpace(d.name() + " " + cmp.Or(wwid, d.text("serial"), d.text("device/serial")))
}

func formatDev(dev uint64) string {
	return strconv.Itoa(int(unix.Major(dev))) + ":" + strconv.Itoa(int(unix.Minor(dev)))
}
