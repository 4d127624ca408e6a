package cases

import (
	"fmt"
	"path/filepath"
	"strings"

	"flubber/test/internal/rig"
)

// Config returns flubberd's tables for the case, with the volumes as slices of
// image. It sets the targets and nothing else. If disk is not empty, it
// holds the keys of the disk's table.
func (c Case) Config(image, disk string) string {
	var config strings.Builder
	for _, vm := range c.VMs {
		fmt.Fprintf(&config, "[vm.%s]\n", vm.Name)
		if vm.IOPS > 0 {
			fmt.Fprintf(&config, "iops = %g\n", vm.IOPS)
		}
		if vm.Latency > 0 {
			fmt.Fprintf(&config, "latency = %q\n", vm.Latency)
		}
		if vm.P99 > 0 {
			fmt.Fprintf(&config, "p99_latency = %q\n", vm.P99)
		}
		fmt.Fprintf(&config, "[volume.%s]\npath = %q\noffset = %d\nsize = %d\n", vm.Name, image, vm.Offset, vm.Size)
		if disk != "" {
			config.WriteString("disk = 'sata'\n")
		}
	}
	if disk != "" {
		config.WriteString("[disk.sata]\n" + disk)
	}
	return config.String()
}

// SparseDisk makes an empty image of DiskSize, to back a modelled disk.
func SparseDisk(t rig.T) string {
	t.Helper()
	return rig.Image(t, filepath.Join(rig.Dir(t), "disk.img"), int64(DiskSize))
}
