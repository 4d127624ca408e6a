package checkpoint

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"flubber/blk"
)

// MaxCheckpoints bounds a volume's checkpoints, and so its memory and the work for a write.
const MaxCheckpoints = 32

// quiesceTimeout is how long a VM's writes are held for a checkpoint's sake, if one of its disks is stuck.
const quiesceTimeout = 5 * time.Second

// Create makes a checkpoint of several volumes at one instant, or of none.
// Their writes wait from then until those that have started are done. Callers
// must agree on the order of the trackers.
func Create(ctx context.Context, trackers []*Tracker, spec Spec, scratchDir string) error {
	made := make([]*checkpoint, len(trackers))
	if err := establish(ctx, trackers, made, spec, scratchDir); err != nil {
		return err
	}
	// No lock is held now, since a server that is away would keep the other volumes from closing.
	for i, t := range trackers {
		// Were an earlier write lost later, the volume would change with no record of it.
		if !t.config.Cached {
			continue
		}
		if err := t.own.run(t.config.Ports, payer{ctx: context.WithoutCancel(ctx), urgent: true}, blk.Flush, 0, nil); err != nil {
			if closed := t.change(func() error {
				t.giveUp(made[i], Lost, fmt.Sprintf("the volume could not be flushed: %v", err))
				return nil
			}); closed != nil {
				return fmt.Errorf("volume %s: %w", t.config.Volume, closed)
			}
		}
	}
	return nil
}

// establish fills made with each tracker's part of a checkpoint.
func establish(ctx context.Context, trackers []*Tracker, made []*checkpoint, spec Spec, scratchDir string) (err error) {
	for i, t := range trackers {
		t.mu.Lock()
		defer t.mu.Unlock()
		if made[i], err = t.prepare(spec, scratchDir); err != nil {
			return fmt.Errorf("volume %s: %w", t.config.Volume, err)
		}
		defer func() {
			if err != nil {
				made[i].scratch.remove()
				t.forget(made[i])
			}
		}()
	}
	if err := ctx.Err(); err != nil {
		return err
	}

	return begin(ctx, trackers, made)
}

// begin holds the volumes still, all at once, while their checkpoints take effect.
func begin(ctx context.Context, trackers []*Tracker, made []*checkpoint) (err error) {
	ctx, cancel := context.WithTimeout(ctx, quiesceTimeout)
	defer cancel()
	quiet := make([]chan struct{}, len(trackers))
	for i, t := range trackers {
		quiet[i] = make(chan struct{})
		t.thread.Do(func() { t.gate.close(quiet[i]) })
		defer t.thread.Do(t.gate.open)
	}
	for i, t := range trackers {
		select {
		case <-quiet[i]:
			err = t.beginAudit()
		case <-ctx.Done():
			err = errors.New("its disk has not finished the writes that it began: see flubberctl status")
		}
		if err != nil {
			return fmt.Errorf("volume %s: %w", t.config.Volume, err)
		}
	}
	for i, t := range trackers {
		made[i].advance(Kept, "")
		t.publish(append(slices.Clip(t.checkpoints()), made[i]))
	}
	return nil
}

// prepare makes a checkpoint's files, so that nothing is left to write while the guest waits.
func (t *Tracker) prepare(spec Spec, scratchDir string) (_ *checkpoint, err error) {
	switch list := t.checkpoints(); {
	case t.closed:
		return nil, errClosed
	case slices.ContainsFunc(list, func(c *checkpoint) bool { return c.Name == spec.Name }):
		return nil, fmt.Errorf("it has a checkpoint named %s already: remove that, or choose another name", spec.Name)
	case len(list) >= MaxCheckpoints:
		return nil, fmt.Errorf("it has %d checkpoints, which is the limit: remove one", MaxCheckpoints)
	}
	t.verify()
	size := t.config.Size()
	r := record{Spec: spec, Size: size, Block: blockFor(size), Scratch: filepath.Join(scratchDir, t.config.Volume+"@"+spec.ID)}
	defer func() {
		if err != nil {
			t.forget(&checkpoint{record: r})
		}
	}()
	file, err := t.createRunFiles(r)
	if err != nil {
		return nil, fmt.Errorf("%w: make room in run_dir", err)
	}
	c := newCheckpoint(r, file)
	if err := t.saveManifest(append(slices.Clip(t.checkpoints()), c), t.config.Boot); err != nil {
		return nil, fmt.Errorf("cannot save to state_dir: %w", err)
	}
	if err = os.MkdirAll(scratchDir, 0o700); err == nil {
		c.scratch, err = t.openScratch(c, true)
	}
	if err != nil {
		return nil, fmt.Errorf("%w: set scratch_dir to a directory that flubberd may write", err)
	}
	return c, nil
}

func (t *Tracker) createRunFiles(r record) (*mapping, error) {
	if err := os.MkdirAll(t.config.RunDir, 0o700); err != nil {
		return nil, err
	}
	if !t.tracking() {
		file, err := createMapping(t.runPath(auditFile), auditSize)
		if err != nil {
			return nil, err
		}
		t.audit.useFile(file)
	}
	return createMapping(t.runPath(r.fileName()), r.fileSize())
}

// beginAudit takes the storage as it is now for the start of tracking. No write is under way.
func (t *Tracker) beginAudit() error {
	if t.tracking() {
		return nil
	}
	return t.audit.accept()
}
