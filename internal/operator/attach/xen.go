package attach

import (
	"fmt"
	"path/filepath"
	"strings"
)

// defaultNBDDir is where block-flubber looks for a volume that is given by name.
const defaultNBDDir = "/run/flubber/nbd"

var xlString = strings.NewReplacer(`\`, `\\`, `'`, `\'`)

func xen(g Guest) (Snippet, error) {
	var disks []string
	for n, v := range g.Volumes {
		access, target := "", v.NBDSocket
		if v.ReadOnly {
			access = "access=ro,"
		}
		if filepath.Dir(target) == defaultNBDDir {
			target = v.Name
		}
		// The target comes last, since xl takes all that follows it, commas too.
		disks = append(disks, fmt.Sprintf("'vdev=xvd%s,%sscript=block-flubber,target=%s'", letters(n), access, xlString.Replace(target)))
	}
	return Snippet{
		Text:  "disk = [" + strings.Join(disks, ", ") + "]\n",
		Notes: []string{"Put this in the guest's xl.cfg. It needs /etc/xen/scripts/block-flubber, and for an HVM guest dom0's nbd module."},
	}, nil
}
