package daemon

import (
	"net/http"
	"path/filepath"

	"flubber/blk"
	"flubber/internal/daemon/config"
	"flubber/internal/daemon/control"
	"flubber/internal/daemon/logging"
	"flubber/internal/serve/blkif"
	"flubber/internal/serve/nbdserver"
)

// startXen comes before the volumes, so that none is taken for free while a guest's ring waits for it.
func (d *Daemon) startXen() error {
	runDir, err := filepath.EvalSymlinks(d.runDir)
	if err != nil {
		return err
	}
	d.xen = blkif.Start(blkif.Linux{}, runDir, logging.Limit(d.log))
	d.entrance.add(d.xen.Close)
	return nil
}

// serveRings lets Xen guests reach a volume, each as one more attached guest.
func (d *Daemon) serveRings(v *volume, spec config.Volume, port blk.Port, export *nbdserver.Export) *blkif.Export {
	info := v.store.Info()
	return d.xen.Add(blkif.Volume{
		Name: v.name, Port: port, Size: info.Size, ReadOnly: info.ReadOnly || spec.Migration, SectorSize: spec.Sector(), PhysicalBlock: info.Block,
		Log: logging.Limit(v.log), Health: v.health,
		Attach: func() (func(), error) {
			v.xenDisks.Add(1)
			detach := v.attach(export, func() {})
			return func() {
				detach()
				v.xenDisks.Add(-1)
			}, nil
		},
	})
}

// probeXen tells the hotplug script whether it may pick the ring.
func (d *Daemon) probeXen(w http.ResponseWriter, r *http.Request) {
	if err := d.xen.Probe(r.Context()); err != nil {
		control.WriteError(w, control.Errorf(http.StatusNotImplemented, "flubberd cannot serve Xen's ring: %v", err))
		return
	}
	w.WriteHeader(http.StatusNoContent)
}

// protocols lists the ways by which a volume's guests have come in. d.mu is held.
func (v *volume) protocols() []control.Protocol {
	protocols := []control.Protocol{}
	if v.export != nil {
		if guests, _ := v.export.Clients(); guests > 0 {
			protocols = append(protocols, control.NBD)
		}
	}
	if v.frontEnds.Load() > v.xenDisks.Load() {
		protocols = append(protocols, control.VhostUser)
	}
	if v.xenDisks.Load() > 0 {
		protocols = append(protocols, control.XenRing)
	}
	return protocols
}
