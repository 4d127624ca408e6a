package config

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"io/fs"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"

	"flubber/blk"
	"flubber/internal/units"
)

const (
	// maxSocketPath is what Linux's sockaddr_un holds.
	maxSocketPath = 107
	// maxSerial is what virtio-blk's GET_ID holds.
	maxSerial = 20
)

// Volume is a [volume.NAME] table. A zero field takes its default.
type Volume struct {
	Name        string
	Path        string
	VM          string
	Disk        string
	Offset      blk.Bytes
	Size        blk.Bytes
	ReadOnly    bool
	Format      string
	Serial      string
	SocketGroup string
	SocketMode  string

	NoDiscard Negated
	OnError   OnError

	SectorSize blk.Bytes
	Migration  bool
}

// VolumeKeys lists the keys of a [volume] table.
func VolumeKeys() []Key[Volume] {
	return []Key[Volume]{
		key("path", "image, block device or NBD URI that holds the volume, as a `path`", verbatim,
			func(v *Volume) *string { return &v.Path }),
		key("vm", "`name` of the VM whose SLO covers it (default: the volume's name)", verbatim,
			func(v *Volume) *string { return &v.VM }),
		key("disk", "`name` of the disk that it is on (default: found)", verbatim,
			func(v *Volume) *string { return &v.Disk }),
		key("offset", "start of the slice to serve, a `size` such as 100GiB", units.ParseBytes,
			func(v *Volume) *blk.Bytes { return &v.Offset }),
		key("size", "`size` of the slice (default: to the end)", units.ParseBytes,
			func(v *Volume) *blk.Bytes { return &v.Size }),
		key("read_only", "refuse writes", units.ParseBool,
			func(v *Volume) *bool { return &v.ReadOnly }),
		key("format", "`qcow2` for such an image; raw serves it as it is even if it starts like one", verbatim,
			func(v *Volume) *string { return &v.Format }),
		key("sector_size", "`bytes` in a sector as the guest sees it: 512 (the default) or 4096", parseSectorSize,
			func(v *Volume) *blk.Bytes { return &v.SectorSize }),
		key("serial", "serial number that the guest sees, a `text` of up to 20 characters", verbatim,
			func(v *Volume) *string { return &v.Serial }),
		key("socket_group", "`group` that may use its sockets", verbatim,
			func(v *Volume) *string { return &v.SocketGroup }),
		key("socket_mode", "`mode` of its sockets (default 0600, or 0660 with a group)", verbatim,
			func(v *Volume) *string { return &v.SocketMode }),
		key("discard", "`false` keeps discards and write-zeroes from giving space back", parseNegated,
			func(v *Volume) *Negated { return &v.NoDiscard }),
		key("on_error", "`wait` holds a request that found no space until it can succeed (default: report)", parseOnError,
			func(v *Volume) *OnError { return &v.OnError }),
		key("migration", "another host's daemon lists this storage too; whichever has the running guest owns it", units.ParseBool,
			func(v *Volume) *bool { return &v.Migration }),
	}
}

func readVolume(t *Table, runDir string) Volume {
	v := Volume{Name: t.Name()}
	if !readKeys(t, VolumeKeys(), &v) {
		return v
	}
	if v.Path != "" && !IsURI(v.Path) && !Get(t, "path", &v.Path, t.Path) {
		return v
	}
	if t.Has("size") && v.Size == 0 {
		t.Errorf("size", "is zero: remove the line to serve up to the end")
	}
	t.reject(v.Check(runDir))
	return v
}

var (
	scheme    = regexp.MustCompile(`^[a-zA-Z][a-zA-Z0-9+]*://`)
	printable = regexp.MustCompile(`^[ -~]*$`)
)

// IsURI reports whether a volume's path names a server and not a file.
func IsURI(path string) bool { return scheme.MatchString(path) }

// Check returns a *KeyError for what is wrong with a volume on the face of it.
func (v Volume) Check(runDir string) error {
	for _, name := range [...]struct{ key, value string }{{"", v.Name}, {"vm", v.Owner()}, {"disk", cmp.Or(v.Disk, v.Name)}} {
		if err := CheckName(name.value); err != nil {
			return &KeyError{name.key, err}
		}
	}
	if _, err := v.Mode(); err != nil {
		return err
	}
	if _, err := parseOnError(string(cmp.Or(v.OnError, Report))); err != nil {
		return &KeyError{"on_error", err}
	}
	if err := v.checkFormat(); err != nil {
		return err
	}
	switch socket := v.VhostSocket(runDir); {
	case len(socket) > maxSocketPath:
		return keyErrorf("", "the socket path %s is too long, at %d bytes where Linux allows %d: shorten the volume's name or run_dir",
			socket, len(socket), maxSocketPath)
	case v.Path == "":
		return keyErrorf("path", "missing: give the raw image, block device or NBD URI that holds the volume")
	case !IsURI(v.Path) && !filepath.IsAbs(v.Path):
		return keyErrorf("path", "%q is relative: give the whole path", v.Path)
	case v.Offset < 0 || v.Offset%blk.Sector != 0:
		return notWholeSectors("offset", v.Offset)
	case v.Size < 0 || v.Size%blk.Sector != 0:
		return notWholeSectors("size", v.Size)
	case len(v.Serial) > maxSerial || !printable.MatchString(v.Serial):
		return keyErrorf("serial", "%q does not fit a guest's disk: use up to %d ASCII characters", v.Serial, maxSerial)
	}
	return nil
}

func notWholeSectors(key string, n blk.Bytes) error {
	return keyErrorf(key, `%d bytes is not a whole number of 512-byte sectors: write %d, or use a unit like "20GiB"`,
		n, max(n/blk.Sector, 1)*blk.Sector)
}

// Owner returns the name of the volume's VM.
func (v Volume) Owner() string { return cmp.Or(v.VM, v.Name) }

// GuestSerial returns the serial that a guest sees. By default it is the
// volume's name, of which a long one ends in a hash so that it stays distinct.
func (v Volume) GuestSerial() string {
	if v.Serial != "" || len(v.Name) <= maxSerial {
		return cmp.Or(v.Serial, v.Name)
	}
	sum := sha256.Sum256([]byte(v.Name))
	hash := fmt.Sprintf("-%x", sum[:4])
	return v.Name[:maxSerial-len(hash)] + hash
}

// Mode returns the mode of the volume's sockets.
func (v Volume) Mode() (fs.FileMode, error) {
	switch {
	case v.SocketMode == "" && v.SocketGroup == "":
		return 0o600, nil
	case v.SocketMode == "":
		return 0o660, nil
	}
	// TOML's 0o660 arrives as 432. A mode lets its owner read and write, so its
	// decimal form (384 to 511) is never taken for its octal one (600 to 777).
	for _, base := range []int{8, 10} {
		if mode, err := strconv.ParseUint(strings.TrimPrefix(v.SocketMode, "0o"), base, 9); err == nil && mode >= 0o600 {
			return fs.FileMode(mode), nil
		}
		if strings.HasPrefix(v.SocketMode, "0") {
			break
		}
	}
	return 0, keyErrorf("socket_mode", `%q is not a mode that lets the owner read and write: write one like "0660"`, v.SocketMode)
}

// VhostSocket returns where the volume is served over vhost-user-blk.
func (v Volume) VhostSocket(runDir string) string {
	return filepath.Join(runDir, "vhost", v.Name+".sock")
}

// NBDSocket returns where the volume is served over NBD.
func (v Volume) NBDSocket(runDir string) string { return filepath.Join(runDir, "nbd", v.Name+".sock") }

// BackgroundSocket returns where all volumes are served to backup and restore jobs.
func BackgroundSocket(runDir string) string { return filepath.Join(runDir, "background.sock") }
