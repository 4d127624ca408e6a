// Package backup copies a VM's checkpoints into chains of qcow2 files, and
// brings any point of such a chain back. QEMU's tools read and write the files.
package backup

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"flubber/blk"
)

const (
	catalogFile = "backup.json"
	version     = 1
)

// Chain is the catalog of a backup directory. Only what it lists is a backup.
type Chain struct {
	Version int     `json:"version"`
	VM      string  `json:"vm"`
	ID      string  `json:"id"`
	Points  []Point `json:"points"` // oldest first

	dir string
}

// Point is one instant of a VM.
type Point struct {
	Number       int       `json:"number"`
	Created      time.Time `json:"created"`
	Checkpoint   string    `json:"checkpoint"`
	CheckpointID string    `json:"checkpoint_id"`
	Images       []Image   `json:"images"`
}

// Image is one volume at one point.
type Image struct {
	Volume    string    `json:"volume"`
	Size      blk.Bytes `json:"size_bytes"`
	File      string    `json:"file"`
	Parent    string    `json:"parent,omitempty"`   // its backing file; a full copy has none
	WhyFull   string    `json:"why_full,omitempty"` // what kept it from being an increment
	Copied    blk.Bytes `json:"copied_bytes"`       // read from the volume
	FileBytes blk.Bytes `json:"file_bytes"`
	CRC32C    uint32    `json:"crc32c"` // of the file
}

// Read returns the chain in a directory, which has at least one point.
func Read(dir string) (*Chain, error) {
	c, err := load(dir)
	if err == nil && len(c.Points) == 0 {
		err = fmt.Errorf("%s holds no backup, as it has no %s: give the directory that flubberctl backup wrote", dir, catalogFile)
	}
	return c, err
}

// load returns a chain with no point if dir has no catalog.
func load(dir string) (_ *Chain, err error) {
	c := &Chain{}
	// QEMU would take a relative path with a colon for a protocol.
	if c.dir, err = filepath.Abs(dir); err != nil {
		return nil, err
	}
	path := c.path(catalogFile)
	raw, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return c, nil
	} else if err != nil {
		return nil, err
	}
	err = json.Unmarshal(raw, c)
	if c.Version > version {
		return nil, fmt.Errorf("%s has format %d, where this flubberctl reads up to %d: run a newer one", path, c.Version, version)
	}
	if err = cmp.Or(err, c.check()); err != nil {
		return nil, fmt.Errorf("%s is damaged (%w): put it back or use another directory; qemu-img can read the qcow2 files without it", path, err)
	}
	return c, nil
}

func (c *Chain) check() error {
	if c.Version < 1 || c.ID == "" || len(c.Points) == 0 {
		return errors.New(`it lacks "version", "id" or "points"`)
	}
	files := map[string]bool{}
	for _, p := range c.Points {
		for _, image := range p.Images {
			if image.File != filepath.Base(image.File) || files[image.File] || image.Size <= 0 || image.Parent != "" && !files[image.Parent] {
				return fmt.Errorf("point %d is not consistent", p.Number)
			}
			files[image.File] = true
		}
	}
	return nil
}

func (c *Chain) path(file string) string { return filepath.Join(c.dir, file) }

// lock keeps other backups out of a directory until it is closed or the process ends.
func lock(dir string) (io.Closer, error) {
	file, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	if errors.Is(unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB), unix.EWOULDBLOCK) {
		_ = file.Close()
		return nil, fmt.Errorf("another backup into %s is running: wait for it to end", dir)
	}
	return file, nil
}

// last returns the newest point, or the zero one.
func (c *Chain) last() Point {
	if len(c.Points) == 0 {
		return Point{}
	}
	return c.Points[len(c.Points)-1]
}

func (p Point) image(volume string) (Image, bool) {
	i := slices.IndexFunc(p.Images, func(image Image) bool { return image.Volume == volume })
	if i < 0 {
		return Image{}, false
	}
	return p.Images[i], true
}

// ancestry returns an image and those that it rests on, down to a full copy.
func (c *Chain) ancestry(image Image) []Image {
	images := []Image{image}
	for _, p := range slices.Backward(c.Points) {
		if parent, _ := p.image(image.Volume); image.Parent != "" && parent.File == image.Parent {
			images, image = append(images, parent), parent
		}
	}
	return images
}

// Present returns an error unless every file that an image needs is there at its length.
func (c *Chain) Present(image Image) error {
	for _, needed := range c.ancestry(image) {
		info, err := os.Stat(c.path(needed.File))
		switch {
		case errors.Is(err, fs.ErrNotExist):
			return fmt.Errorf("%s is missing", needed.File)
		case err != nil:
			return err
		case blk.Bytes(info.Size()) != needed.FileBytes:
			return fmt.Errorf("%s has %d bytes, and was written with %d", needed.File, info.Size(), needed.FileBytes)
		}
	}
	return nil
}

// checkTouched verifies the files that an image needs and that are newer than the
// catalog, so that no increment is built on one that somebody has written to.
func (c *Chain) checkTouched(ctx context.Context, image Image) error {
	catalog, err := os.Stat(c.path(catalogFile))
	if err != nil {
		return err
	}
	for _, needed := range c.ancestry(image) {
		if info, err := os.Stat(c.path(needed.File)); err == nil && info.ModTime().Before(catalog.ModTime()) {
			continue
		}
		if err := c.verify(ctx, needed, func(blk.Bytes) {}); err != nil {
			return err
		}
	}
	return nil
}

// verify reads an image's own file.
func (c *Chain) verify(ctx context.Context, image Image, advance func(blk.Bytes)) error {
	_, sum, err := checksum(ctx, c.path(image.File), advance)
	if err == nil && sum != image.CRC32C {
		err = fmt.Errorf("%s has changed since it was written", image.File)
	}
	return err
}

// checksum reads a whole file.
func checksum(ctx context.Context, path string, advance func(blk.Bytes)) (length blk.Bytes, _ uint32, _ error) {
	file, err := os.Open(path)
	if err != nil {
		return 0, 0, err
	}
	defer file.Close()
	sum := crc32.New(crc32.MakeTable(crc32.Castagnoli))
	for ctx.Err() == nil {
		n, err := io.CopyN(sum, file, int64(16*blk.MiB))
		length += blk.Bytes(n)
		advance(blk.Bytes(n))
		if errors.Is(err, io.EOF) {
			return length, sum.Sum32(), nil
		} else if err != nil {
			return 0, 0, err
		}
	}
	return 0, 0, ctx.Err()
}
