package daemon

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"flubber/internal/storage/health"
)

// The problems with the daemon's own files. Each puts every volume at risk.
const (
	badRunDir   health.Kind = "sockets"
	badStateDir health.Kind = "state-dir"
	noConfig    health.Kind = "config-file"
)

// keepUp starts the repair of whatever was removed from run_dir and state_dir.
// Each has its own turn, since either may be on a disk that hangs.
func (d *Daemon) keepUp() {
	for i, chore := range []struct {
		kind health.Kind
		do   func() error
	}{{badRunDir, d.repairRunDir}, {badStateDir, d.repairStateDir}, {noConfig, d.findConfig}} {
		if !d.chores[i].TryLock() {
			continue
		}
		d.monitoring.Go(func() {
			defer d.chores[i].Unlock()
			if d.ctx.Err() == nil {
				d.reportToAll(chore.kind, chore.do())
			}
		})
	}
}

func (d *Daemon) reportToAll(kind health.Kind, err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, v := range d.volumes {
		switch {
		case err == nil:
			v.health.Clear(kind)
		case v.export != nil:
			v.health.Warnf(kind, "%s", strings.ReplaceAll(err.Error(), "\n", "; "))
		}
	}
}

func (d *Daemon) repairRunDir() error {
	// If another daemon has taken the directory meanwhile, the sockets in it are its.
	err := d.runLock.retake(d.ctx, d.log)
	if err == nil {
		err = errors.Join(makeDir(vhostDir(d.runDir), 0o755), makeDir(nbdDir(d.runDir), 0o755))
	}
	if err == nil {
		var remade []string
		if remade, err = d.endpoints.repair(); len(remade) > 0 {
			d.log.Warn().Strs("sockets", remade).Msg("made sockets again that had been removed or replaced")
		}
	}
	if err != nil {
		return fmt.Errorf("run_dir cannot be repaired, so clients may be unable to connect: %w", err)
	}
	return nil
}

func (d *Daemon) repairStateDir() error {
	if err := d.stateLock.retake(d.ctx, d.log); err != nil {
		return fmt.Errorf("state_dir cannot be repaired, so a restart loses what flubberctl has set: %w", err)
	}
	if restored, _ := d.models.Restore(); restored { // what is lost of these is learned again
		d.log.Warn().Msg("wrote the cost models again, as their file had been removed")
	}
	restored, err := d.state.Restore()
	if restored {
		d.log.Warn().Msg("wrote the state file again, as it had been removed")
	}
	return err
}

func (d *Daemon) findConfig() error {
	d.mu.Lock()
	path := d.config.File()
	d.mu.Unlock()
	if _, err := os.Stat(path); err != nil {
		return fmt.Errorf("flubberd could not start again, as its config file is missing (%w): put it back", err)
	}
	return nil
}
