package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"

	"flubber/internal/daemon/config"
	"flubber/internal/daemon/control"
	"flubber/internal/daemon/state"
	"flubber/internal/storage/device"
)

// Check finds the mistakes that a config shows only beside the host's files and
// the saved state. It changes nothing, so it may run beside a daemon.
//
// Storage that has failed under a volume is no mistake in the config, and must not
// stand in the way of a reload or an upgrade. So that is only a warning.
func Check(c *config.Config) (warnings []string, _ error) {
	var saved state.State
	warnings = slices.Clone(c.Warnings)
	if file, err := state.Open(c.StateDir); err == nil {
		saved = file.Get()
	} else if errors.Is(err, fs.ErrPermission) {
		warnings = append(warnings, fmt.Sprintf("%v: what flubberctl has set is not checked", err))
	} else {
		return warnings, err
	}
	wanted := saved.Volumes(c)
	failed := failedStorage(wanted, saved)
	for _, name := range slices.Sorted(maps.Keys(failed)) {
		warnings = append(warnings, fmt.Sprintf("volume %s, which has been served before: %v", name, failed[name]))
		delete(wanted, name)
	}
	mistakes := []error{checkRemote(c)}
	for name, err := range checkVolumes(slices.Collect(maps.Values(wanted)), nil, c.RunDir, saved) {
		key, _ := errors.AsType[*config.KeyError](err)
		if _, added := saved.Added[name]; added {
			warnings = append(warnings, fmt.Sprintf("volume %s, which flubberctl added: %v", name, err))
		} else if key != nil && key.Key == "path" && isRunning(wanted[name], c.RunDir) {
			warnings = append(warnings, fmt.Sprintf("volume %s, which flubberd has as it is here: %v", name, err))
		} else {
			mistakes = append(mistakes, c.Locate(err, "volume", name))
		}
	}
	return warnings, errors.Join(mistakes...)
}

// failedStorage finds the volumes that have been served, and whose storage is now gone or hangs.
func failedStorage(specs map[string]config.Volume, saved state.State) map[string]error {
	answers := map[string]chan error{}
	for name, spec := range specs {
		if wasServed(spec, saved) && !config.IsURI(spec.Path) {
			answer := make(chan error, 1)
			answers[name] = answer
			go func() {
				_, err := device.Inspect(device.Spec{Path: spec.Path, ReadOnly: spec.ReadOnly})
				answer <- err
			}()
		}
	}
	ctx, cancel := context.WithTimeout(context.Background(), restartWait)
	defer cancel()
	failed := map[string]error{}
	for name, answer := range answers {
		select {
		case failed[name] = <-answer:
		case <-ctx.Done():
			if failed[name] = fmt.Errorf("%s does not answer", specs[name].Path); len(answer) > 0 {
				failed[name] = <-answer
			}
		}
	}
	maps.DeleteFunc(failed, func(_ string, err error) bool { return err == nil })
	return failed
}

// isRunning reports whether a daemon has the volume on the same storage, so that a reload would leave that alone.
func isRunning(spec config.Volume, runDir string) bool {
	ctx, cancel := context.WithTimeout(context.Background(), restartWait)
	defer cancel()
	v, err := control.NewClient(runDir).Volume(ctx, spec.Name)
	return err == nil && v.Path == spec.Path && v.OffsetBytes == int64(spec.Offset) && v.ReadOnly == spec.ReadOnly &&
		v.SizeBytes == int64(spec.Size) && v.SectorBytes == int64(spec.Sector()) && v.Format == cmp.Or(spec.Format, config.Raw)
}
