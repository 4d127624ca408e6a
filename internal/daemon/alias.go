package daemon

import (
	"context"
	"slices"

	"flubber/internal/daemon/config"
	"flubber/internal/daemon/state"
	"flubber/internal/storage/device"
	"flubber/internal/storage/health"
)

const aliased health.Kind = "overlap"

// aliasAmong returns the volume whose bytes info reaches under another name for their NBD server. It may block.
func aliasAmong(ctx context.Context, info device.Info, others []claimant) (name string) {
	if i := slices.IndexFunc(others, func(o claimant) bool { return info.Aliases(ctx, o.info) }); i >= 0 {
		return others[i].name
	}
	return ""
}

// aliasOf is aliasAmong for the other volumes that are open.
func (d *Daemon) aliasOf(v *volume, info device.Info) (name string) {
	if !config.IsURI(info.Path) {
		return ""
	}
	var others []claimant
	d.mu.Lock()
	for _, other := range d.volumes {
		if other != v && other.claim != nil {
			others = append(others, claimant{other.name, *other.claim})
		}
	}
	d.mu.Unlock()
	return aliasAmong(v.ctx, info, others)
}

// checkAlias refuses only a new volume. One that has been served may have a guest that waits for it.
func (d *Daemon) checkAlias(v *volume, spec config.Volume, info device.Info) error {
	other := d.aliasOf(v, info)
	switch {
	case other == "":
	case wasServed(spec, d.state.Get()):
		v.health.Warnf(aliased, "%v", overlapError(info, other))
	default:
		return pathError(overlapError(info, other))
	}
	return nil
}

func wasServed(spec config.Volume, saved state.State) bool { return saved.Raw[state.Place(spec)] != "" }
