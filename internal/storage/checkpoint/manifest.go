package checkpoint

import (
	"bytes"
	"cmp"
	"compress/gzip"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"slices"

	"flubber/internal/storage/durable"
)

const (
	manifestFile = "manifest.json"
	// version is the format of the manifest and of every file that it leads to.
	version = 1
)

// manifest lists a volume's checkpoints, in its directory under state_dir.
type manifest struct {
	Version int    `json:"version"`
	Storage string `json:"storage"`
	// Boot is set while the files in run_dir count, which they do until the host
	// starts again. Otherwise compressed copies of them lie beside the manifest.
	Boot        string   `json:"boot,omitempty"`
	Checkpoints []record `json:"checkpoints"`
}

func (r *record) fileName() string { return r.ID + ".changes" }

func (t *Tracker) runPath(name string) string { return filepath.Join(t.config.RunDir, name) }

func (t *Tracker) storedPath(name string) string { return filepath.Join(t.config.StateDir, name+".gz") }

func readManifest(dir string) (m manifest, _ error) {
	path := filepath.Join(dir, manifestFile)
	raw, err := os.ReadFile(path)
	if err != nil {
		return manifest{}, err
	}
	err = json.Unmarshal(raw, &m)
	if err == nil && m.Version != version {
		return manifest{}, fmt.Errorf("%s has format %d, where this flubberd reads %d", path, m.Version, version)
	}
	if err != nil || slices.ContainsFunc(m.Checkpoints, func(r record) bool { return r.Size <= 0 || r.Block < finestBlock || !filepath.IsLocal(r.ID) }) {
		return manifest{}, fmt.Errorf("%s is damaged", path)
	}
	return m, nil
}

func (t *Tracker) saveManifest(list []*checkpoint, boot string) error {
	m := manifest{Version: version, Storage: t.config.ID, Boot: boot}
	for _, c := range list {
		r := c.record
		if info := c.info(); info.State == Lost {
			r.Lost = info.Reason
		}
		m.Checkpoints = append(m.Checkpoints, r)
	}
	if err := os.MkdirAll(t.config.StateDir, 0o700); err != nil {
		return err
	}
	return durable.WriteJSON(filepath.Join(t.config.StateDir, manifestFile), m)
}

// forget drops the files of a checkpoint that is not in the list. If the manifest
// cannot be saved they stay, and the next load sees from them that it is gone.
func (t *Tracker) forget(c *checkpoint) {
	if list := t.checkpoints(); len(list) == 0 {
		_ = Discard(t.config.StateDir, t.config.RunDir)
	} else if t.saveManifest(list, t.config.Boot) == nil {
		_ = os.Remove(t.runPath(c.fileName()))
	}
}

// load reads the checkpoints, before any write can reach the volume.
func (t *Tracker) load() error {
	m, err := readManifest(t.config.StateDir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return errors.Join(fmt.Errorf("%w: its checkpoints are dropped, and the next backup is full", err), Discard(t.config.StateDir, t.config.RunDir))
	}
	distrust := t.resume(m)
	var list []*checkpoint
	for _, r := range m.Checkpoints {
		list = t.loadCheckpoint(list, r, m.Boot == "", distrust)
	}
	t.publish(list)
	if len(list) == 0 {
		return Discard(t.config.StateDir, t.config.RunDir)
	}
	// Once writes begin, the copies in state_dir are out of date and must never count again.
	if err := t.saveManifest(list, t.config.Boot); err != nil {
		t.lose(fmt.Sprintf("cannot save to state_dir: %v", err))
		return Discard(t.config.StateDir, t.config.RunDir)
	}
	stale, _ := filepath.Glob(t.storedPath("*"))
	for _, path := range stale {
		_ = os.Remove(path)
	}
	return nil
}

// resume takes up the audit, or returns why no checkpoint can be trusted.
func (t *Tracker) resume(m manifest) (reason string) {
	switch {
	case m.Storage != t.config.ID:
		return "the volume is on other storage than it was"
	case m.Boot != "" && m.Boot != t.config.Boot:
		return "the host went down without stopping flubberd"
	}
	file, err := t.loadFile(auditFile, auditSize, m.Boot == "")
	if err != nil {
		return fmt.Sprintf("the record of writes is gone: %v", err)
	}
	t.audit.useFile(file)
	if err := t.audit.checkStopped(t.found); err != nil {
		return err.Error()
	}
	return ""
}

// loadCheckpoint adds a record's checkpoint to the list of those before it.
func (t *Tracker) loadCheckpoint(list []*checkpoint, r record, stored bool, distrust string) []*checkpoint {
	reason := cmp.Or(r.Lost, distrust)
	var c *checkpoint
	if reason == "" {
		if file, err := t.loadFile(r.fileName(), r.fileSize(), stored); err != nil {
			reason = fmt.Sprintf("the record of changes is gone: %v", err)
		} else if c = newCheckpoint(r, file); r.Size > t.config.Size() {
			reason = "the volume has shrunk"
		}
	}
	if reason != "" {
		_ = os.Remove(t.runPath(r.fileName()))
		c = lostCheckpoint(r, reason)
		for _, earlier := range list {
			t.giveUp(earlier, Lost, reason)
		}
	}
	if c.now() == Kept {
		var err error
		c.scratch, err = t.openScratch(c, false)
		t.check(c, err)
		return append(list, c)
	}
	removeScratch(r.Scratch)
	if c.now() == preparing || c.now() == removed {
		passChangesBack(append(slices.Clip(list), c), len(list))
		return list
	}
	return append(list, c)
}

// loadFile maps a file of run_dir, which it first fetches from state_dir if it is stored.
func (t *Tracker) loadFile(name string, size int, stored bool) (*mapping, error) {
	if !stored {
		return openMapping(t.runPath(name), size)
	}
	packed, err := os.ReadFile(t.storedPath(name))
	if err != nil {
		return nil, err
	}
	var content []byte
	unpacker, err := gzip.NewReader(bytes.NewReader(packed))
	if err == nil {
		content, err = io.ReadAll(io.LimitReader(unpacker, int64(size)+1))
	}
	if err != nil || len(content) != size {
		return nil, fmt.Errorf("%s is damaged", t.storedPath(name))
	}
	if err := os.MkdirAll(t.config.RunDir, 0o700); err != nil {
		return nil, err
	}
	file, err := createMapping(t.runPath(name), size)
	if err == nil {
		copy(file.bytes, content)
	}
	return file, err
}

// save makes the checkpoints durable, once the volume's storage is closed.
// It moves the files from run_dir to state_dir; if that fails they stay, as after a kill.
func (t *Tracker) save() error {
	defer t.group.tell(&t.audit, false)
	list := t.checkpoints()
	if len(list) == 0 {
		return nil
	}
	if t.tracking() {
		if err := t.audit.checkClosed(); err != nil {
			t.lose(err.Error())
		}
	}
	files := map[string][]byte{}
	for _, c := range list {
		if c.now() == Kept {
			t.check(c, c.scratch.seal())
		}
		if c.now() < Lost {
			files[c.fileName()], files[auditFile] = pack(c.file), t.audit.packed()
		}
	}
	for name, packed := range files {
		if err := durable.Write(t.storedPath(name), packed); err != nil {
			return fmt.Errorf("the checkpoints will not outlast a reboot: %w", err)
		}
	}
	if err := t.saveManifest(list, ""); err != nil {
		return fmt.Errorf("the checkpoints will not outlast a reboot: %w", err)
	}
	return os.RemoveAll(t.config.RunDir)
}

func pack(file *mapping) []byte {
	var packed bytes.Buffer
	// None of these can fail in memory.
	packer, _ := gzip.NewWriterLevel(&packed, gzip.BestSpeed)
	_, _ = packer.Write(file.bytes)
	_ = packer.Close()
	runtime.KeepAlive(file)
	return packed.Bytes()
}
