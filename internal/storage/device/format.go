package device

import (
	"bytes"
	"fmt"

	"golang.org/x/sys/unix"

	"flubber/blk"
	"flubber/internal/storage/topology"
)

// format is a kind of image or archive that must not be served as raw.
type format struct {
	name   string
	at     int
	magic  string
	driver string // QEMU's, for an image
	unpack string // the command, for an archive
}

var formats = []format{
	{name: "qcow", driver: "qcow", magic: "QFI\xfb\x00\x00\x00\x01"},
	{name: "qcow2", driver: "qcow2", magic: "QFI\xfb"},
	{name: "QED", driver: "qed", magic: "QED\x00"},
	{name: "VMDK", driver: "vmdk", magic: "KDMV"},
	{name: "VMDK", driver: "vmdk", magic: "COWD"},
	{name: "VMDK", driver: "vmdk", magic: "# Disk DescriptorFile"},
	{name: "VHD", driver: "vpc", magic: "conectix"},
	{name: "VHDX", driver: "vhdx", magic: "vhdxfile"},
	{name: "VDI", driver: "vdi", at: 64, magic: "\x7f\x10\xda\xbe"},
	{name: "Parallels", driver: "parallels", magic: "WithoutFreeSpace"},
	{name: "Parallels", driver: "parallels", magic: "WithouFreSpacExt"},

	{name: "xz", unpack: "xz -dk", magic: "\xfd7zXZ\x00"},
	{name: "lzma", unpack: "xz -dk", magic: "\x5d\x00\x00\x80\x00"},
	{name: "gzip", unpack: "gzip -dk", magic: "\x1f\x8b\x08"},
	{name: "bzip2", unpack: "bzip2 -dk", at: 4, magic: "1AY&SY"},
	{name: "zstd", unpack: "zstd -d", magic: "\x28\xb5\x2f\xfd"},
	{name: "zstd", unpack: "zstd -d", magic: "\x50\x2a\x4d\x18"}, // as pzstd begins
	{name: "lz4", unpack: "lz4 -d", magic: "\x04\x22\x4d\x18"},
	{name: "lzip", unpack: "lzip -dk", magic: "LZIP\x01"},
	{name: "lzop", unpack: "lzop -d", magic: "\x89LZO\x00"},
	{name: "zip", unpack: "unzip", magic: "PK\x03\x04"},
	{name: "7z", unpack: "7z x", magic: "7z\xbc\xaf\x27\x1c"},
	{name: "RAR", unpack: "unrar x", magic: "Rar!\x1a\x07"},
	{name: "tar or OVA", unpack: "tar -xf", at: 257, magic: "ustar"},
}

// fixedVHD has its mark in the last sector only.
var fixedVHD = format{name: "VHD", driver: "vpc", magic: "conectix"}

// CheckRaw fails if Inspect found the marks of another image format. A guest
// can write those into a raw volume, so ask only about a volume that is new.
func (i Info) CheckRaw() error {
	if i.foreign == (format{}) {
		return nil
	}
	if i.foreign.unpack != "" {
		return fmt.Errorf(`%s is still compressed or packed (%s): unpack it with "%s %[1]s", and give the image as the path; `+
			`if it really is raw, set format = "raw"`, i.Path, i.foreign.name, i.foreign.unpack)
	}
	if i.foreign.name == "qcow2" {
		return fmt.Errorf(`%s looks like a qcow2 image, and a format is never guessed: set format = "qcow2", `+
			`or convert it with "qemu-img convert -f qcow2 -O raw %[1]s NEW.img"; if it really is raw, set format = "raw"`, i.Path)
	}
	return fmt.Errorf(`%s is a %s image, and only raw and qcow2 ones are served: convert it with "qemu-img convert -f %s -O raw %[1]s NEW.img", `+
		`or export it with qemu-nbd and give the NBD URI as the path; if it really is raw, set format = "raw"`, i.Path, i.foreign.name, i.foreign.driver)
}

func sniff(fd int, r topology.Range) format {
	// Read-ahead would fill the page cache with a volume that bypasses it.
	_ = unix.Fadvise(fd, 0, 0, unix.FADV_RANDOM)
	first := peek(fd, r.Offset)
	for _, f := range formats {
		if f.marks(first) {
			return f
		}
	}
	if r.Length > blk.Sector && fixedVHD.marks(peek(fd, r.Offset+r.Length-blk.Sector)) {
		return fixedVHD
	}
	return format{}
}

func (f format) marks(sector []byte) bool { return bytes.HasPrefix(sector[f.at:], []byte(f.magic)) }

// peek reads a sector. One that cannot be read has no marks, and is no reason to refuse the rest.
func peek(fd int, offset blk.Bytes) []byte {
	sector := make([]byte, blk.Sector)
	_, _ = unix.Pread(fd, sector, int64(offset))
	return sector
}
