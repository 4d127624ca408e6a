package config

import (
	"fmt"
	"path/filepath"

	"flubber/blk"
	"flubber/internal/units"
)

// The values of format. Without one an image is raw, and must look it.
const (
	Raw   = "raw"
	Qcow2 = "qcow2"
)

// LargeSector is the other value of sector_size.
const LargeSector = 4 * blk.KiB

func parseSectorSize(text string) (blk.Bytes, error) {
	size, err := units.ParseBytes(text)
	if err != nil || size != blk.Sector && size != LargeSector {
		return 0, fmt.Errorf("%q is not a size of sector that guests take: write 512 or 4096", text)
	}
	return size, nil
}

// Sector returns the size of a sector as the guest sees it.
func (v Volume) Sector() blk.Bytes { return max(v.SectorSize, blk.Sector) }

// CheckSectors fails if the volume, at this size, would end in a part of a large sector.
func (v Volume) CheckSectors(size blk.Bytes) error {
	if over := size % LargeSector; v.SectorSize == LargeSector && over != 0 {
		return fmt.Errorf("%d bytes is not a whole number of %d-byte sectors: make the volume %d bytes, or remove sector_size",
			size, LargeSector, size-over+LargeSector)
	}
	return nil
}

func (v Volume) checkFormat() error {
	if _, err := parseSectorSize(fmt.Sprint(int64(v.SectorSize))); err != nil && v.SectorSize != 0 {
		return &KeyError{"sector_size", err}
	}
	if err := v.CheckSectors(v.Size); err != nil {
		return &KeyError{"size", err}
	}
	switch {
	case v.Format == "" || v.Format == Raw:
	case v.Format != Qcow2:
		return keyErrorf("format", `%q is not served: write "raw" or "qcow2", or export the image with qemu-nbd and give the NBD URI as path`, v.Format)
	case IsURI(v.Path):
		return keyErrorf("format", "an NBD server presents the guest's own bytes: remove format, or give the image's file as path")
	case v.ChangesHands():
		return keyErrorf("migration", "two hosts cannot both keep a qcow2 image open for writing: "+
			"convert it with qemu-img convert -O raw, or export it from one host with qemu-nbd --shared=2 and give the NBD URI as path")
	case v.Offset != 0 || v.Size != 0:
		return keyErrorf("format", `a qcow2 image is served whole: remove offset and size, and grow it with "flubberctl volume resize"`)
	}
	return nil
}

// ChangesHands reports whether the volume has one owner at a time among the daemons that list it.
func (v Volume) ChangesHands() bool { return v.Migration && !v.ReadOnly }

// Qcow2Socket returns where the server of a qcow2 image listens, and nothing for another format.
func (v Volume) Qcow2Socket(runDir string) string {
	if v.Format != Qcow2 {
		return ""
	}
	return filepath.Join(runDir, "qcow2", v.Name+".sock")
}
