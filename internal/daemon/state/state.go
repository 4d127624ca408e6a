// Package state keeps, in state_dir, what flubberctl has changed and what the
// daemon has learned.
package state

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"flubber/blk"
	"flubber/internal/daemon/config"
	"flubber/internal/daemon/control"
)

// State overrides the config file.
type State struct {
	SLOs    map[string]control.SLOPatch  `json:"slos"`            // by VM
	Added   map[string]control.NewVolume `json:"added_volumes"`   // in place of any in the file
	Removed map[string]bool              `json:"removed_volumes"` // of those in the file
	Grown   map[string]Slice             `json:"grown_volumes"`
	// Raw identifies, by path and offset, each image that has been served. What
	// its first bytes look like is its guest's business from then on.
	Raw map[string]string `json:"raw_images"`
}

// Slice is the size that a volume was grown to. It holds while the volume stays where it was.
type Slice struct {
	Path   string    `json:"path"`
	Offset blk.Bytes `json:"offset_bytes"`
	Size   blk.Bytes `json:"size_bytes"`
}

// Open reads state.json. A file that cannot be used is an error, and is left as it is.
func Open(dir string) (*File[State], error) {
	path := filepath.Join(dir, "state.json")
	s, err := load[State](path)
	_, unreadable := errors.AsType[*fs.PathError](err)
	switch {
	case err == nil:
		return newFile(path, s), nil
	case unreadable:
		return nil, fmt.Errorf("cannot read the state file: %w", err)
	case errors.Is(err, errNewer):
		return nil, fmt.Errorf("the state file %w: run that version, or move the file away and lose what flubberctl has set", err)
	}
	return nil, fmt.Errorf("the state file %w: repair or restore it, or move it away and lose what flubberctl has set", err)
}

func (s State) clone() State {
	return State{copyOf(s.SLOs), copyOf(s.Added), copyOf(s.Removed), copyOf(s.Grown), copyOf(s.Raw)}
}

func copyOf[V any](m map[string]V) map[string]V {
	clone := make(map[string]V, len(m))
	maps.Copy(clone, m)
	return clone
}

func (s State) check() error {
	for vm, patch := range s.SLOs {
		slo, _ := patch.Apply(blk.SLO{})
		if err := config.CheckSLO(slo); err != nil {
			return fmt.Errorf("VM %q: %w", vm, err)
		}
	}
	for name, v := range s.Added {
		if v.Name != name {
			return fmt.Errorf("volume %q is listed as %q", v.Name, name)
		}
		if err := config.Volume(v).Check("/"); err != nil {
			return fmt.Errorf("volume %q: %w", name, err)
		}
	}
	return nil
}

// SLO returns a VM's SLO in effect, and the keys of it that are overridden.
func (s State) SLO(c *config.Config, vm string) (slo blk.SLO, overridden []string) {
	return s.SLOs[vm].Apply(c.VMs[vm])
}

// Volumes returns the volumes to serve, by name.
func (s State) Volumes(c *config.Config) map[string]config.Volume {
	volumes := copyOf(c.Volumes)
	maps.DeleteFunc(volumes, func(name string, _ config.Volume) bool { return s.Removed[name] })
	for name, v := range s.Added {
		volumes[name] = config.Volume(v)
	}
	for name, grown := range s.Grown {
		if v := volumes[name]; v.Size > 0 && v.Path == grown.Path && v.Offset == grown.Offset {
			v.Size = max(v.Size, grown.Size)
			volumes[name] = v
		}
	}
	return volumes
}

// Remove takes a volume out of those to serve. A VM that is left with neither a
// volume nor a table is forgotten too.
func (s State) Remove(c *config.Config, volume, vm string) {
	delete(s.Added, volume)
	delete(s.Grown, volume)
	if _, inFile := c.Volumes[volume]; inFile {
		s.Removed[volume] = true
	}
	for _, other := range s.Volumes(c) {
		if other.Owner() == vm {
			return
		}
	}
	if _, inFile := c.VMs[vm]; !inFile {
		delete(s.SLOs, vm)
	}
}

// Stale lists the volumes that were removed or grown and have since left the
// config file. What is noted of them must not befall a new volume of the name.
func (s State) Stale(c *config.Config) []string {
	noted := slices.AppendSeq(slices.Collect(maps.Keys(s.Removed)), maps.Keys(s.Grown))
	return slices.DeleteFunc(noted, func(name string) bool { return c.Volumes[name].Name != "" || s.Added[name].Name != "" })
}

// Place is a volume's key in Raw.
func Place(v config.Volume) string { return fmt.Sprintf("%s@%d", v.Path, v.Offset) }

// Models holds the cost model that was learned for each disk.
type Models map[string]control.CostModel

// OpenModels reads models.json. Models can be learned again, so it always
// returns a file: one that cannot be used is set aside, and the error says so.
func OpenModels(dir string) (*File[Models], error) {
	path := filepath.Join(dir, "models.json")
	models, err := load[Models](path)
	if err != nil {
		aside := path + ".unusable"
		err = errors.Join(fmt.Errorf("%w: moving it to %s, and measuring the disks afresh", err, aside), os.Rename(path, aside))
	}
	return newFile(path, models), err
}

func (m Models) clone() Models { return copyOf(m) }

func (m Models) check() error {
	for disk, c := range m {
		if min(c.Read.OverheadSeconds, c.Read.PositionSeconds, c.Read.BytesPerSecond,
			c.Write.OverheadSeconds, c.Write.PositionSeconds, c.Write.BytesPerSecond,
			c.FlushSeconds, c.DiscardSeconds, c.WriteZeroesBytesPerSecond) < 0 {
			return fmt.Errorf("disk %q has a negative cost", disk)
		}
	}
	return nil
}
