package attach

import (
	"errors"
	"fmt"
	"html"
	"strings"
)

// The snippet is a whole domain, because shared memory is set outside <disk>,
// and so that it can be validated and defined as it stands.
const (
	libvirtDomain = `<domain type='%s'>
  <name>%s</name>
  <memory unit='MiB'>%d</memory>
  <memoryBacking>
    <source type='memfd'/>
    <access mode='shared'/>
  </memoryBacking>
%s  <features>
    <acpi/>
  </features>
  <devices>
%s    <console type='pty'/>
  </devices>
</domain>
`
	libvirtPC = `  <os>
    <type>hvm</type>
  </os>
`
	// An Arm machine has no firmware of its own, and its default processor is a 32-bit one.
	// libvirt would choose firmware that boots only signed kernels.
	libvirtArm = `  <os firmware='efi'>
    <type arch='aarch64' machine='virt'>hvm</type>
    <firmware>
      <feature enabled='no' name='secure-boot'/>
    </firmware>
  </os>
  <cpu mode='maximum'/>
`
	// libvirt refuses <readonly/> and <serial> here: the guest learns both from the daemon.
	libvirtDisk = `<disk type='vhostuser' device='disk' snapshot='no'>
  <driver name='qemu' type='raw'/>
  <source type='unix' path='%s'>
    <reconnect enabled='yes' timeout='1'/>
  </source>
  <target dev='%s' bus='virtio'/>
</disk>
`
)

func libvirt(g Guest) (Snippet, error) {
	kind, machine := "qemu", libvirtPC
	notes := []string{"Define this domain. For one that exists, see 'flubberctl adopt' and --for libvirt-disk."}
	if g.Host.KVM {
		kind = "kvm"
	} else {
		notes = append(notes, "This host has no KVM, so the guest is emulated, which is slow.")
	}
	if g.Host.Arch == "arm64" {
		machine = libvirtArm
		notes = append(notes, "It boots through UEFI, which is in qemu-efi-aarch64 (Debian) or edk2-aarch64 (Fedora).")
	}
	var disks strings.Builder
	for n, target := range g.targets() {
		for line := range strings.Lines(fmt.Sprintf(libvirtDisk, html.EscapeString(g.Volumes[n].VhostSocket), target)) {
			disks.WriteString("    " + line)
		}
	}
	return Snippet{
		Text:  fmt.Sprintf(libvirtDomain, kind, html.EscapeString(g.Volumes[0].VM), g.memoryMiB(), machine, disks.String()),
		Notes: notes,
	}, nil
}

func libvirtDevice(g Guest) (Snippet, error) {
	if len(g.Volumes) > 1 {
		return Snippet{}, errors.New("virsh attach-device takes one disk at a time: name one volume")
	}
	return Snippet{
		Text: fmt.Sprintf(libvirtDisk, html.EscapeString(g.Volumes[0].VhostSocket), g.targets()[0]),
		Notes: []string{
			"Give this to 'virsh attach-device DOMAIN FILE --config'. The domain's memory must be shared.",
			"warning: with --live, libvirt 9.0 leaves <reconnect> out, and the disk hangs when flubberd is next restarted or upgraded. " +
				"Shut the guest down and start it again before that.",
		},
	}, nil
}
