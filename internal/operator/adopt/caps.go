package adopt

import (
	"context"
	"errors"
	"slices"
	"strings"

	"flubber/blk"
	"flubber/internal/daemon/config"
	"flubber/internal/daemon/control"
	"flubber/internal/operator/libvirt"
)

// caps gives the key of an SLO, and its unit, for each limit of an <iotune> that has one.
var caps = map[string]struct{ key, unit string }{
	"total_iops_sec": {"max_iops", ""}, "total_bytes_sec": {"max_bandwidth", "B/s"},
	"read_iops_sec": {"max_read_iops", ""}, "read_bytes_sec": {"max_read_bandwidth", "B/s"},
	"write_iops_sec": {"max_write_iops", ""}, "write_bytes_sec": {"max_write_bandwidth", "B/s"},
}

// keepCaps turns a disk's <iotune> into its VM's caps. Those cover all of a
// VM's volumes together, so they mean the same only for a new VM's only disk.
func (p *Plan) keepCaps(k libvirt.Disk, only bool) error {
	var slo blk.SLO
	var keys, settings []string
	for _, limit := range k.FindElements("iotune/*") {
		as, known := caps[limit.Tag]
		if !known || !only || slices.ContainsFunc(p.status.VMs, func(vm control.VM) bool { return vm.Name == p.VM }) {
			return errors.New(`its <iotune> cannot be kept as it is: remove that with virsh edit, and cap the VM afterwards with "flubberctl slo set"`)
		}
		for _, key := range config.SLOKeys() {
			if key.Name != as.key {
				continue
			}
			if err := key.Set(&slo, limit.Text()+as.unit); err != nil {
				return err
			}
		}
		keys, settings = append(keys, as.key), append(settings, as.key+" = "+limit.Text()+as.unit)
	}
	if len(keys) == 0 {
		return nil
	}
	p.change("Turn the <iotune> of %s into the VM's caps: %s", k.Target(), strings.Join(settings, ", "))
	set := func(ctx context.Context) error {
		_, err := p.host.Flubber.SetSLO(ctx, p.VM, control.NewSLOPatch(slo, func(key string) bool { return slices.Contains(keys, key) }))
		return err
	}
	p.steps = append(p.steps, step{set, nothing}) // an SLO goes with its VM's last volume
	return nil
}
