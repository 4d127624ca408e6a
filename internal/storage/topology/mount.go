package topology

import (
	"os"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// mount is a line of /proc/self/mountinfo.
type mount struct{ dev, point, kind, source string }

// findMount returns the mount that holds path.
func findMount(path string) mount {
	table, _ := os.ReadFile("/proc/self/mountinfo")
	return pickMount(parseMounts(string(table)), path)
}

var unescape = strings.NewReplacer(`\040`, " ", `\011`, "\t", `\012`, "\n", `\134`, `\`).Replace

func parseMounts(table string) []mount {
	var mounts []mount
	for line := range strings.Lines(table) {
		fields := strings.Split(line, " ")
		if dash := slices.Index(fields, "-"); dash > 4 && dash+2 < len(fields) {
			mounts = append(mounts, mount{dev: fields[2], point: unescape(fields[4]), kind: fields[dash+1], source: unescape(fields[dash+2])})
		}
	}
	return mounts
}

// pickMount returns the first mount of the file system that holds path, so
// that its bind mounts all give one answer.
func pickMount(mounts []mount, path string) mount {
	best := mount{kind: "unknown"}
	for _, m := range mounts {
		if strings.HasPrefix(path+"/", strings.TrimSuffix(m.point, "/")+"/") && len(m.point) >= len(best.point) {
			best = m
		}
	}
	if first := slices.IndexFunc(mounts, func(m mount) bool { return m.dev == best.dev }); first >= 0 {
		return mounts[first]
	}
	return best
}

// disk names what stands for the disk of a file system that has no block device.
func (m mount) disk() Disk {
	kind, _, _ := strings.Cut(m.kind, ".")
	where := m.point
	switch kind {
	case "zfs":
		where, _, _ = strings.Cut(m.source, "/")
	case "nfs", "nfs4", "cifs", "smb3":
		where = m.source
	}
	return Named(kind, where)
}

// standsForDisk reports whether disk names all that competes for the storage, as far as this host can tell.
func (m mount) standsForDisk() bool {
	return slices.Contains([]string{"tmpfs", "ramfs", "zfs", "nfs", "nfs4", "cifs", "smb3"}, m.kind)
}

// checksums reports whether a file's file system may take a checksum of its data.
// One that is not known, or that hides another, is taken to.
func checksums(path string) bool {
	var fs unix.Statfs_t
	_ = unix.Statfs(path, &fs)
	switch fs.Type {
	case unix.EXT4_SUPER_MAGIC, unix.XFS_SUPER_MAGIC, unix.F2FS_SUPER_MAGIC, unix.TMPFS_MAGIC, unix.RAMFS_MAGIC:
		return false
	case unix.BTRFS_SUPER_MAGIC:
		return !isNOCOW(path)
	}
	return true
}

func isNOCOW(path string) bool {
	const noCOW = 0x00800000 // FS_NOCOW_FL in linux/fs.h
	file, err := os.Open(path)
	if err != nil {
		return false
	}
	defer file.Close()
	flags, err := unix.IoctlGetUint32(int(file.Fd()), unix.FS_IOC_GETFLAGS)
	return err == nil && flags&noCOW != 0
}

// Named identifies storage of some kind that has no block device on this host.
func Named(kind, where string) Disk {
	return Disk{Key: kind + ":" + where, Name: readable(kind + "-" + where)}
}

var punctuation = regexp.MustCompile(`[^A-Za-z0-9_]+`)

// readable makes a name that a TOML key or a file name can hold without quotes.
func readable(name string) string { return strings.Trim(punctuation.ReplaceAllString(name, "-"), "-") }
