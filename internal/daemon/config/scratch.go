package config

import (
	"path/filepath"

	"flubber/blk"
	"flubber/internal/units"
)

const (
	defaultScratchSize = 10 * blk.GiB
	leastScratchSize   = 64 * blk.KiB
)

// Scratch is where checkpoints keep the data that guests overwrite.
type Scratch struct {
	Dir  string
	Size blk.Bytes // for each volume
}

func (c *Config) readScratch() {
	c.Scratch = Scratch{Dir: filepath.Join(c.StateDir, "scratch"), Size: defaultScratchSize}
	Get(c.root, "scratch_dir", &c.Scratch.Dir, c.root.Path)
	if Get(c.root, "scratch_size", &c.Scratch.Size, units.ParseBytes) && c.Scratch.Size < leastScratchSize {
		c.root.Errorf("scratch_size", `%s has no room for one copy, which takes %s: write a size like "10GiB"`,
			units.FormatBytes(c.Scratch.Size), units.FormatBytes(leastScratchSize))
	}
}
