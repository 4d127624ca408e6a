package attach

import (
	"context"
	"fmt"
	"os/exec"
	"runtime"
	"strings"
)

// QEMUVersion is a release of QEMU. The zero value is older than any.
type QEMUVersion struct{ major, minor int }

// InstalledQEMU asks this host's QEMU for its version. Without one it returns zero.
func InstalledQEMU(ctx context.Context) QEMUVersion {
	system := map[string]string{"amd64": "qemu-system-x86_64", "arm64": "qemu-system-aarch64"}[runtime.GOARCH]
	for _, program := range []string{system, "qemu-kvm", "/usr/libexec/qemu-kvm"} {
		banner, err := exec.CommandContext(ctx, program, "--version").Output()
		if err != nil {
			continue
		}
		var v QEMUVersion
		if _, err := fmt.Sscanf(string(banner), "QEMU emulator version %d.%d", &v.major, &v.minor); err == nil {
			return v
		}
	}
	return QEMUVersion{}
}

// reconnect has no spelling that suits every QEMU: 9.2 brought reconnect-ms, and
// 10.2 dropped the older option.
func (v QEMUVersion) reconnect() string {
	if v.major > 9 || v.major == 9 && v.minor >= 2 {
		return "reconnect-ms=250"
	}
	return "reconnect=1"
}

// A PCI bus has 32 slots, and the machine's own devices take some, so further disks go behind bridges.
const (
	rootSlots, bridgeSlots = 24, 31
	firstChassis           = 200 // clear of the numbers that people choose
)

func qemu(g Guest) (Snippet, error) {
	memory := fmt.Sprintf("%dM", g.memoryMiB())
	args := []string{
		"-m", memory,
		"-object", "memory-backend-memfd,id=flubber-ram,size=" + memory + ",share=on",
		"-machine", "memory-backend=flubber-ram",
	}
	for n, id := range g.ids() {
		socket := strings.ReplaceAll(g.Volumes[n].VhostSocket, ",", ",,")
		device := "vhost-user-blk-pci,chardev=" + id
		if beyond := n - rootSlots; beyond >= 0 {
			bridge := 1 + beyond/bridgeSlots
			if beyond%bridgeSlots == 0 {
				args = append(args, "-device", fmt.Sprintf("pci-bridge,id=flubber-bridge%d,chassis_nr=%d", bridge, firstChassis+bridge))
			}
			device += fmt.Sprintf(",bus=flubber-bridge%d,addr=%x", bridge, 1+beyond%bridgeSlots)
		}
		args = append(args,
			"-chardev", fmt.Sprintf("socket,id=%s,path=%s,%s", id, socket, g.QEMU.reconnect()),
			"-device", device)
	}
	notes := []string{"Add these to QEMU's command line in place of its own -m; --memory sets the size."}
	if g.QEMU == (QEMUVersion{}) {
		notes = append(notes, "No QEMU was found here. From QEMU 9.2 on, write reconnect-ms=250 for reconnect=1.")
	}
	return commandLine(args, notes...), nil
}
