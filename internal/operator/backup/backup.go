package backup

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"flubber/blk"
	"flubber/internal/daemon/config"
	"flubber/internal/daemon/control"
	"flubber/internal/nbd"
	"flubber/internal/storage/durable"
)

const (
	partialSuffix = ".partial"
	// longestChain bounds the files that must be open to read one point.
	longestChain = 250
)

var errInterrupted = errors.New("interrupted")

// Job is what a backup and a restore both need to know.
type Job struct {
	RunDir   string
	VM       string
	Dir      string
	Progress Progress
}

// backup is one run.
type backup struct {
	Job
	daemon *control.Client
	chain  *Chain
	full   bool
	files  []string // made by this run
}

// Backup adds a point to the chain in a directory, or leaves the chain as it was.
// Each volume is copied whole if full is set or its changes are not known.
func (j Job) Backup(ctx context.Context, full bool, hooks Hooks) (Point, error) {
	b := &backup{Job: j, daemon: control.NewClient(j.RunDir), full: full}
	if _, err := j.volumes(ctx); err != nil {
		return Point{}, err
	}
	if err := errors.Join(checkTools(), os.MkdirAll(j.Dir, 0o700)); err != nil {
		return Point{}, err
	}
	held, err := lock(j.Dir)
	if err != nil {
		return Point{}, err
	}
	defer held.Close()
	if err := b.openChain(); err != nil {
		return Point{}, err
	}
	b.removeLeftovers(ctx)

	name := fmt.Sprintf("%s%d-%s", b.prefix(), b.chain.last().Number+1, token())
	point, err := b.run(ctx, name, hooks)
	cleanup := context.WithoutCancel(ctx)
	if err != nil {
		for _, path := range b.files {
			_ = os.Remove(path)
		}
		// It may exist although making it seemed to fail. If the daemon is away, it removes it by itself.
		if gone, _ := b.daemon.RemoveCheckpoint(cleanup, j.VM, name); gone.Reason != "" && !errors.Is(err, errMayBeFrozen) {
			err = fmt.Errorf("the checkpoint did not last: %s", gone.Reason)
		} else if ctx.Err() != nil && !errors.Is(err, errMayBeFrozen) {
			err = errInterrupted
		}
		return Point{}, fmt.Errorf("%w\nthe backups in %s are as they were", err, j.Dir)
	}
	b.removeLeftovers(cleanup)
	return point, nil
}

// volumes returns the VM's volumes, of which there is at least one.
func (j Job) volumes(ctx context.Context) ([]control.Volume, error) {
	volumes, err := control.NewClient(j.RunDir).Volumes(ctx)
	if err != nil {
		return nil, err
	}
	if volumes = slices.DeleteFunc(volumes, func(v control.Volume) bool { return v.VM != j.VM }); len(volumes) == 0 {
		return nil, fmt.Errorf("no volume belongs to a VM named %q: see flubberctl volume list", j.VM)
	}
	return volumes, nil
}

func token() string { return strings.ToLower(rand.Text()[:6]) }

// prefix begins the names of the chain's checkpoints.
func (b *backup) prefix() string { return "backup-" + b.chain.ID + "-" }

func (b *backup) openChain() (err error) {
	if b.chain, err = load(b.Dir); err != nil {
		return err
	}
	c := b.chain
	if len(c.Points) == 0 {
		c.Version, c.VM, c.ID = version, b.VM, token()
	}
	if c.VM != b.VM {
		return fmt.Errorf("%s holds the backups of VM %s: give %s a directory of its own", b.Dir, c.VM, b.VM)
	}
	entries, err := os.ReadDir(c.dir)
	for _, entry := range entries {
		switch name := entry.Name(); {
		case strings.HasSuffix(name, ".qcow2"+partialSuffix):
			_ = os.Remove(c.path(name))
		case len(c.Points) == 0 && strings.HasSuffix(name, fileName("", 1)):
			return fmt.Errorf("%s has %s but no %s: put that back, or use an empty directory", b.Dir, name, catalogFile)
		}
	}
	return err
}

func fileName(volume string, point int) string { return fmt.Sprintf("%s.%04d.qcow2", volume, point) }

// removeLeftovers removes the chain's checkpoints but for its last point's, and
// any backup's that is of no use any more. What it misses, the next run removes.
func (b *backup) removeLeftovers(ctx context.Context) {
	all, _ := b.daemon.Checkpoints(ctx)
	for _, c := range all {
		ours := strings.HasPrefix(c.Name, b.prefix())
		if c.VM == b.VM && c.Temporary && c.ID != b.chain.last().CheckpointID && (ours || c.State == control.Failed) {
			_, _ = b.daemon.RemoveCheckpoint(ctx, b.VM, c.Name)
		}
	}
}

// part is the copying of one volume.
type part struct {
	transfer
	image Image
}

func (b *backup) run(ctx context.Context, name string, hooks Hooks) (Point, error) {
	var made control.Checkpoint
	err := hooks.around(ctx, b.VM, func() (err error) {
		made, err = b.daemon.CreateCheckpoint(ctx, b.VM, control.NewCheckpoint{Name: name, Temporary: true})
		return err
	})
	if err != nil {
		return Point{}, err
	}
	// Making the checkpoint has brought the state of the earlier ones up to date.
	earlier, err := b.daemon.Checkpoints(ctx)
	if err != nil {
		return Point{}, err
	}
	point := Point{Number: b.chain.last().Number + 1, Created: made.Created, Checkpoint: made.Name, CheckpointID: made.ID}
	done := tally{step: "backing up " + b.VM, progress: b.Progress}
	// All are connected at once, as the daemon removes a temporary checkpoint that has no reader.
	parts := make([]*part, len(made.Volumes))
	for i, v := range made.Volumes {
		if parts[i], err = b.connect(ctx, v, point.Number, earlier); err != nil {
			return Point{}, err
		}
		defer parts[i].from.close()
	}
	for _, p := range parts {
		data, err := p.measure(ctx)
		if err != nil {
			return Point{}, err
		}
		done.total += data
	}
	for _, p := range parts {
		if err := b.write(ctx, p, done.add); err != nil {
			return Point{}, err
		}
		point.Images = append(point.Images, p.image)
	}
	return point, b.commit(ctx, point)
}

// connect opens a volume's checkpoint, and decides between a full copy and an increment.
func (b *backup) connect(ctx context.Context, v control.CheckpointVolume, number int, earlier []control.Checkpoint) (_ *part, err error) {
	p := &part{image: Image{Volume: v.Name, Size: blk.Bytes(v.SizeBytes), File: fileName(v.Name, number)}}
	last := b.chain.last()
	changes := nbd.DirtyBitmap + last.Checkpoint
	if p.from, err = dial(ctx, "volume "+v.Name, config.BackgroundSocket(b.RunDir), v.Export, changes); err != nil {
		return nil, err
	}
	p.size = p.from.Info.Size
	if p.image.WhyFull = b.whyFull(ctx, v.Name, earlier); p.image.WhyFull == "" && !p.from.HasContext(changes) {
		p.image.WhyFull = "its changes since the last backup are not known"
	}
	if p.blank = p.image.WhyFull != ""; !p.blank {
		parent, _ := last.image(v.Name)
		p.image.Parent, p.changes = parent.File, changes
	}
	return p, nil
}

func (b *backup) whyFull(ctx context.Context, volume string, earlier []control.Checkpoint) string {
	last := b.chain.last()
	parent, found := last.image(volume)
	i := slices.IndexFunc(earlier, func(c control.Checkpoint) bool { return c.VM == b.VM && c.ID == last.CheckpointID })
	switch {
	case !found:
		return "it is the first"
	case b.full:
		return "that was asked for"
	case i < 0:
		return "the last backup's checkpoint is gone"
	case len(b.chain.ancestry(parent)) >= longestChain:
		return fmt.Sprintf("its chain has %d files", longestChain)
	}
	for _, v := range earlier[i].Volumes {
		if v.Name == volume && v.State == control.Lost {
			return v.Reason
		}
	}
	if err := b.chain.Present(parent); err != nil {
		return err.Error()
	}
	if err := b.chain.checkTouched(ctx, parent); err != nil {
		return err.Error()
	}
	return ""
}

func (b *backup) write(ctx context.Context, p *part, advance func(blk.Bytes)) error {
	path := b.chain.path(p.image.File + partialSuffix)
	b.files = append(b.files, path)
	if err := createImage(ctx, path, p.image.Parent, p.image.Size); err != nil {
		return err
	}
	server, err := openImage(ctx, path, false)
	if err != nil {
		return err
	}
	p.to = server.session
	p.image.Copied, err = p.run(ctx, advance)
	if err := errors.Join(err, server.close()); err != nil {
		return err
	}
	if p.image.FileBytes, p.image.CRC32C, err = checksum(ctx, path, func(blk.Bytes) {}); err != nil {
		return err
	}
	return durable.Sync(path)
}

// commit makes the point part of the chain, in the one step that replaces the catalog.
func (b *backup) commit(ctx context.Context, point Point) error {
	// The daemon looks for outside writes first, so this also confirms what was read.
	released, err := b.daemon.ReleaseCheckpoint(ctx, b.VM, point.Checkpoint)
	if err != nil {
		return err
	} else if released.State != control.Released || len(released.Volumes) != len(point.Images) {
		return errors.New("a volume was closed or the checkpoint did not last: see flubberctl status")
	}
	for _, image := range point.Images {
		path := b.chain.path(image.File)
		b.files = append(b.files, path)
		if err := os.Rename(path+partialSuffix, path); err != nil {
			return err
		}
	}
	if err := errors.Join(durable.Sync(b.chain.dir), durable.Sync(filepath.Dir(b.chain.dir))); err != nil {
		return err
	}
	b.chain.Points = append(b.chain.Points, point)
	err = durable.WriteJSON(b.chain.path(catalogFile), b.chain)
	if now, _ := load(b.Dir); err != nil && now != nil && now.last().CheckpointID == point.CheckpointID {
		b.files = nil // only the last flush failed, and the catalog names them
	}
	return err
}
